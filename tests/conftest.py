import os
from pathlib import Path

# As the command does. With several test processes on two cores, more threads make a fit ten times
# as slow.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from tests.servers import kafka
from tests.servers import registry as registries
from tests.servers.prometheus import Prometheus
from tests.servers.redis import Redis
from tests.servers.site import Site
from tests.servers.support import ROOT
from worker.demo.stage import embedded_kafka

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="treat a skipped test as a failure")


def pytest_collection_modifyitems(items):
    """The longest first, so that no process is left alone with one at the end."""
    items.sort(key=lambda item: item.path.parent.name not in ("faults", "upgrade", "system"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
        report.longrepr = f"skipped, with --no-skips: {report.longrepr}"
    if report.failed:
        for value in getattr(item, "funcargs", {}).values():
            for worker in value.workers if isinstance(value, Site) else []:
                report.sections.append((worker.log_file.name, worker.log[-4000:]))
    return report


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("PUBLIC_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are not here: set PUBLIC_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    if not kafka.available():
        pytest.skip("Apache Kafka needs Java and Maven: install them and run `make test`")
    server = kafka.Kafka(tmp_path_factory.mktemp("kafka")).start()
    yield server
    server.kill()


@pytest.fixture
def redis(tmp_path_factory):
    server = Redis(tmp_path_factory.mktemp("redis")).start()
    yield server
    server.kill()


@pytest.fixture(scope="session")
def apicurio(tmp_path_factory):
    if not registries.available():
        pytest.skip("Apicurio Registry needs Java and Maven: install them and run `make test`")
    server = registries.Apicurio(tmp_path_factory.mktemp("apicurio"))
    yield server
    server.kill()


@pytest.fixture
def registry(apicurio):
    server = registries.Registry(apicurio).start()
    yield server
    server.stop()


@pytest.fixture
def site(tmp_path, broker, redis):
    """Plantwatch on Apache Kafka."""
    site = Site(tmp_path, broker.address, redis)
    yield site
    site.close()


@pytest.fixture
def light_site(tmp_path, redis):
    """Plantwatch on the embedded broker."""
    with embedded_kafka() as address:
        site = Site(tmp_path, address, redis, real=False)
        yield site
        site.close()


@pytest.fixture
def prometheus(site):
    server = Prometheus(site)
    yield server
    server.kill()


@pytest.fixture(params=["light_site", "site"], ids=["embedded", "apache"])
def any_site(request):
    return request.getfixturevalue(request.param)
