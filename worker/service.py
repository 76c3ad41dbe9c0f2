"""The worker process: the scoring loop on the main thread, everything else beside it."""

import contextlib
import gc
import logging
import signal
import sys
import threading
from collections.abc import Callable
from functools import partial

from worker import kafka, web
from worker.config.schema import Config
from worker.errors import UserError
from worker.learning.learner import Learner
from worker.learning.offload import Offload
from worker.store.alarms import Alarms
from worker.store.catalog import Catalog
from worker.store.connection import Store, StoreDown
from worker.stream.health import Endpoints
from worker.stream.loop import Loop
from worker.stream.partition import Shared
from worker.stream.router import Router
from worker.stream.warmup import warm_up
from worker.tickets import webhook

_PROBE_S = 2.0
_SHUTDOWN_S = 5.0

log = logging.getLogger(__name__)


def run(config: Config) -> int:
    """Blocks until SIGTERM or SIGINT. Returns 1 if a thread failed, which stops the rest."""
    stop, failed = threading.Event(), threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    sys.setswitchinterval(0.001)  # A scrape hands the GIL back to the loop sooner.

    store = Store(config.redis)
    shared = Shared(config, store, Catalog(store), Offload())
    loop = Loop(shared)
    routes = "/metrics, /healthz and /readyz"
    web.serve(Endpoints(shared, loop), config.http.listen, routes, max_request_body_size=1_024)
    if config.tickets.listen:
        webhook.serve(config, config.tickets.listen)
    warm_up()
    with contextlib.suppress(StoreDown):
        shared.catalog.refresh()
    while not (stop.is_set() or _topics_made(config)):
        loop.beat()
        stop.wait(_PROBE_S)

    jobs: dict[str, Callable[[threading.Event], None]] = {
        "catalog": shared.catalog.watch,
        "probe": partial(_probe, shared, loop),
        "learner": Learner(config, shared.catalog, shared.offload).run,
    }
    if config.topics.keyed:
        jobs["router"] = Router(config).run
    threads = [_start(name, job, stop, failed) for name, job in jobs.items()]
    gc.freeze()  # The collector need not look through what start-up made, or look so often.
    gc.set_threshold(50_000)
    try:
        loop.run(stop)
    finally:
        stop.set()
        for thread in threads:
            thread.join(_SHUTDOWN_S)
        shared.offload.close()
    log.info("stopped")
    return int(failed.is_set())


def _topics_made(config: Config) -> bool:
    try:
        kafka.create_topics(config, config.topics.all)
    except UserError as error:
        log.warning("%s; trying again", error)
        return False
    return True


def _probe(shared: Shared, loop: Loop, stop: threading.Event) -> None:
    """Ask Kafka for a sign of life, and keep alarm records and the learning process in bounds."""
    alarms, answers = Alarms(shared.store, shared.config.evidence), kafka.prober(shared.config)
    while True:
        loop.assignment.kafka_up = answers()
        shared.offload.close_if_idle()
        with contextlib.suppress(StoreDown):
            if shared.store.up:
                alarms.trim()
        if stop.wait(_PROBE_S):
            return


def _start(
    name: str,
    job: Callable[[threading.Event], None],
    stop: threading.Event,
    failed: threading.Event,
) -> threading.Thread:
    def guarded() -> None:
        try:
            job(stop)
        except Exception:
            log.exception("the %s failed, so the worker stops", name)
            failed.set()
            stop.set()

    thread = threading.Thread(target=guarded, name=name, daemon=True)
    thread.start()
    return thread
