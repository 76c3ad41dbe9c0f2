"""/metrics, /healthz and /readyz."""

from collections.abc import Iterable
from http import HTTPStatus
from itertools import chain
from wsgiref.types import StartResponse, WSGIEnvironment

from prometheus_client import generate_latest

from worker import metrics, web
from worker.stream.collector import OwnedAssets
from worker.stream.loop import Loop
from worker.stream.partition import Shared


class Endpoints:
    def __init__(self, shared: Shared, loop: Loop) -> None:
        self._stall_s, self._loop = shared.config.stream.stall_s, loop
        self._owned = OwnedAssets(shared, loop)
        metrics.LOOP_AGE.set_function(loop.age_s)
        metrics.KAFKA_UP.set_function(lambda: loop.assignment.kafka_up)
        metrics.REDIS_UP.set_function(lambda: shared.store.up)
        metrics.REDIS_WIPED.set_function(lambda: shared.catalog.wiped)
        metrics.MODELS_DAMAGED.set_function(lambda: len(shared.catalog.damaged))

    def __call__(self, request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        match request["PATH_INFO"]:
            case "/metrics":
                respond("200 OK", [("Content-Type", "text/plain; version=0.0.4; charset=utf-8")])
                light = request.get("QUERY_STRING") == "assets=false"
                return chain(
                    [generate_latest(metrics.REGISTRY)], () if light else self._owned.page()
                )
            case "/healthz":
                problem = self._stuck()
            case "/readyz":
                problem = self._stuck() or self._unready()
            case _:
                return web.answer(
                    respond, HTTPStatus.NOT_FOUND, "try /metrics, /healthz or /readyz"
                )
        status = HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK
        return web.answer(respond, status, problem or "ok")

    def _stuck(self) -> str | None:
        """An outage is not a reason to restart: only a loop that stands still is."""
        idle_s = self._loop.age_s()
        return f"the scoring loop is stuck for {idle_s:.0f} s" if idle_s > self._stall_s else None

    def _unready(self) -> str | None:
        assignment = self._loop.assignment
        if trouble := assignment.trouble:
            return trouble.text
        if not assignment.kafka_up:
            return "Kafka is out of reach"
        if not assignment.joined:
            return "not in the consumer group yet"
        if assignment.waiting:
            return f"{len(assignment.waiting)} partitions wait for their checkpoints in Redis"
        return None
