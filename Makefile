# Each target does its own set-up, in .venv and .cache.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST_FLAGS ?=

.PHONY: demo up test test-all lowest faults bench lint prepare kernels kafka releases lock

demo: .venv/.demo
	$(BIN)/plantwatch demo

# Needs Docker. Leave out the simulated fleet with `make up PROFILE=`.
PROFILE ?= --profile demo
up: deploy/compose/.env
	docker compose --file deploy/compose/compose.yaml $(PROFILE) up --build --detach
	@echo "Grafana is at http://127.0.0.1:3000. The password of admin is in $<."

deploy/compose/.env:
	umask 077 && for name in REDIS GRAFANA; do \
		echo "$${name}_PASSWORD=$$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')"; done > $@

# Three processes keep two cores busy, since the tests on servers often wait.
PYTEST := $(BIN)/pytest -n 3 --dist worksteal $(PYTEST_FLAGS)
# `make test` leaves out the suites that run many workers, but for the one of the main job.
SLOW := tests/faults tests/upgrade tests/deploy/test_alerting.py \
	$(filter-out %/test_main_job.py,$(wildcard tests/system/test_*.py))

test: kernels kafka
	$(PYTEST) $(addprefix --ignore ,$(SLOW))

test-all: kernels kafka releases
	$(PYTEST)

# All that the tests wait for. It is for `make -j`.
prepare: kernels releases kafka .cache/lowest/.installed

# Once, and not in each process of the tests.
kernels: .venv/.dev
	$(BIN)/python -m compileall -q detector worker
	$(BIN)/python -c "from worker.stream.warmup import warm_up; warm_up()"

# The readers, at the lowest versions that pyproject.toml allows. They need no kernel compiled.
LOWEST_TESTS ?= tests/config tests/files tests/intake --ignore tests/intake/test_avro.py
lowest: .cache/lowest/.installed
	NUMBA_CACHE_DIR=.cache/lowest/numba .cache/lowest/bin/pytest -n 2 $(PYTEST_FLAGS) $(LOWEST_TESTS)

faults: .venv/.dev kafka
	$(BIN)/python -m tests.faults.campaign

# Speed only. The benchmarks of detection need public data: see docs/detection.md.
bench: .venv/.dev .cache/peers/.installed kafka
	$(BIN)/python -m bench.throughput --peers .cache/peers/bin/python

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

kafka:
	@if command -v java >/dev/null && command -v mvn >/dev/null; then \
		$(MAKE) --no-print-directory --silent .cache/kafka/.fetched .cache/apicurio/.fetched; \
	else echo "Java and Maven were not both found: the tests on Kafka and Apicurio will be skipped."; fi

# The upgrade tests run each release in tests/upgrade/releases.txt, from the repository's history.
releases:
	@for commit in $$(cat tests/upgrade/releases.txt); do \
		if git cat-file -e $$commit 2>/dev/null; then \
			$(MAKE) --no-print-directory --silent .cache/releases/$$commit/.installed || exit; \
		else echo "This clone lacks commit $$commit: its upgrade tests will be skipped."; fi; done

# Needs uv. The files hold names and versions only.
LOCK := uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate
EXTRAS := --extra avro --extra sparkplug --extra demo
lock:
	$(LOCK) pyproject.toml $(EXTRAS) --group dev -o requirements/dev.txt
	$(LOCK) pyproject.toml --extra avro --extra sparkplug --extra no-avx \
		-c requirements/dev.txt -o requirements/runtime.txt
	$(LOCK) pyproject.toml $(EXTRAS) --resolution lowest-direct -o requirements/lowest.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed")'
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml requirements/dev.txt | $(BIN)/python
	$(PIP) -c requirements/dev.txt -e ".[demo]"
	@touch $@

.venv/.dev: pyproject.toml requirements/dev.txt | $(BIN)/python
	$(PIP) -r requirements/dev.txt -e .
	@touch $@ .venv/.demo

.cache/lowest/.installed: pyproject.toml requirements/lowest.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --no-compile -r requirements/lowest.txt \
		-e . hypothesis pytest pytest-timeout pytest-xdist xlsxwriter
	@touch $@

.cache/peers/.installed:
	$(PYTHON) -m venv .cache/peers
	.cache/peers/bin/pip install --quiet bytewax==0.21.1 quixstreams==3.28.1 msgspec
	@touch $@

.cache/kafka/.fetched: tests/servers/pom.xml
	rm -rf .cache/kafka
	mvn -q -B -f $< dependency:copy-dependencies -DoutputDirectory="$(CURDIR)/.cache/kafka"
	@touch $@

.cache/apicurio/.fetched:
	rm -rf $(@D)
	mvn -q -B -f tests/servers/pom.xml dependency:copy -DoutputDirectory="$(CURDIR)/$(@D)" \
		-Dartifact=io.apicurio:apicurio-registry-app:2.3.1.Final:tar.gz:all
	cd $(@D) && tar -xzf *.tar.gz && rm *.tar.gz
	@touch $@

# With the dependencies that it was released with, and its kernels compiled.
.cache/releases/%/.installed:
	rm -rf $(@D) && mkdir -p $(@D)/source
	git archive $* | tar -x -C $(@D)/source
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check \
		-c $(@D)/source/requirements/runtime.txt $(@D)/source
	$(@D)/bin/python -P -c "from worker.stream.warmup import warm_up; warm_up()"
	rm -r $(@D)/source
	@touch $@
