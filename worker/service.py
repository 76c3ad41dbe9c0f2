"""The worker process: the scoring loop on the main thread, everything else beside it."""

import contextlib
import ctypes
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from functools import partial

from worker import web
from worker.config.schema import Config
from worker.errors import UserError
from worker.kafka import clients
from worker.kafka.cluster import Cluster
from worker.learning import cores
from worker.learning.learner import Learner
from worker.learning.offload import FIT_NICENESS, Offload
from worker.store.alarms import Alarms
from worker.store.catalog import Catalog
from worker.store.connection import Store, StoreDown
from worker.store.models import Models
from worker.stream.assignment import Assignment
from worker.stream.health import Endpoints
from worker.stream.loop import Loop
from worker.stream.partition import Shared
from worker.stream.router import Router
from worker.stream.warmup import warm_up
from worker.tickets import webhook

_PROBE_S = 2.0
_SHUTDOWN_S = 5.0
_M_ARENA_MAX = -8

log = logging.getLogger(__name__)


def run(config: Config) -> int:
    """Blocks until SIGTERM or SIGINT. If a thread or a client fails, the process exits with 1."""
    stop, failed = threading.Event(), threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    sys.setswitchinterval(0.001)  # A scrape hands the GIL back to the loop sooner.
    _share_one_heap()

    store = Store(config.redis)
    shared = Shared(config, store, Catalog(store), Offload(FIT_NICENESS, cores.for_fits()))
    loop, verdicts = Loop(shared), Offload()  # So that no verdict waits behind a fit.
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

    cluster = Cluster(config)
    while not (stop.is_set() or _may_join(cluster, loop.assignment, config.kafka.group)):
        loop.beat()
        stop.wait(_PROBE_S)
    jobs: dict[str, Callable[[threading.Event], None]] = {
        "catalog": shared.catalog.watch,
        "probe": partial(_probe, cluster, loop.assignment),
        "housekeeping": partial(_tidy, shared, verdicts),
        "learner": Learner(config, store, shared.catalog, verdicts, shared.unheeded).run,
    }
    if config.topics.keyed:
        jobs["router"] = Router(shared).run
    threads = [_start(name, job, stop, failed) for name, job in jobs.items()]
    gc.freeze()  # The collector need not look through what start-up made, or look so often.
    gc.set_threshold(50_000)
    try:
        loop.run(stop)
    except clients.Fatal as error:
        log.error("%s; the worker stops", error)
        failed.set()
    finally:
        stop.set()
        shared.offload.stop()
        verdicts.stop()
        for thread in threads:
            thread.join(_SHUTDOWN_S)
    log.info("stopped")
    if failed.is_set():  # A client that has failed may never let the interpreter end.
        logging.shutdown()
        os._exit(1)
    return 0


def _share_one_heap() -> None:
    """glibc else gives each thread its own, and each keeps as much as a scrape once took."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)


def _topics_made(config: Config) -> bool:
    try:
        clients.create_topics(config, config.topics.all)
    except UserError as error:
        log.warning("%s; trying again", error)
        return False
    return True


def _may_join(cluster: Cluster, assignment: Assignment, group: str) -> bool:
    """Under the consumer protocol a denied group is fatal, and no metric would name the cause."""
    assignment.view = cluster.view(assignment.view, ())
    if assignment.view.answers and (trouble := cluster.group(group)):
        assignment.note_trouble(trouble)
        log.error("cannot read from Kafka: %s", trouble.text)
        return False
    return True


def _probe(cluster: Cluster, assignment: Assignment, stop: threading.Event) -> None:
    while not stop.wait(_PROBE_S):
        assignment.view = cluster.view(assignment.view, list(assignment.claimed.copy()))
        if trouble := assignment.trouble:
            log.error("cannot read from Kafka: %s", trouble.text)


def _tidy(shared: Shared, verdicts: Offload, stop: threading.Event) -> None:
    """Keep alarm records, models and the learning processes in bounds."""
    alarms = Alarms(shared.store, shared.config.evidence)
    while not stop.wait(_PROBE_S):
        shared.offload.close_if_idle()
        verdicts.close_if_idle()
        with contextlib.suppress(StoreDown):
            if shared.store.up:
                alarms.trim()
                Models(shared.store).prune_left()


def _start(
    name: str,
    job: Callable[[threading.Event], None],
    stop: threading.Event,
    failed: threading.Event,
) -> threading.Thread:
    def guarded() -> None:
        try:
            job(stop)
        except Exception as error:
            is_known = isinstance(error, clients.Fatal)
            log.error("the %s failed, so the worker stops: %s", name, error, exc_info=not is_known)
            failed.set()
            stop.set()

    thread = threading.Thread(target=guarded, name=name, daemon=True)
    thread.start()
    return thread
