"""The endpoint that ticketing systems call. It answers 2xx only once Kafka has the feedback."""

import hmac
import logging
from collections.abc import Iterable
from http import HTTPStatus
from wsgiref.types import StartResponse, WSGIEnvironment

import msgspec

from worker import metrics, web
from worker.config.schema import Config
from worker.errors import UserError
from worker.intake.reading import Unreadable, parse_json
from worker.kafka import clients
from worker.tickets.mapping import Ignored, Mapping

_KAFKA_TIMEOUT_S = 4  # PagerDuty gives up after five.

log = logging.getLogger(__name__)


def serve(config: Config, listen: str) -> None:
    limits = {"max_request_body_size": config.tickets.body_bytes + 1, "channel_timeout": 30}
    web.serve(_Webhook(config), listen, "POST /tickets", **limits)


class _Webhook:
    def __init__(self, config: Config) -> None:
        self._config, self._mapping = config, Mapping(config.tickets)
        self._secret = (config.tickets.secret or "").encode()
        self._producer = clients.producer(
            config, error_cb=clients.log_error, **{"message.timeout.ms": _KAFKA_TIMEOUT_S * 1000}
        )

    def __call__(self, request: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
        if request["PATH_INFO"] != "/tickets":
            return web.answer(respond, HTTPStatus.NOT_FOUND, "try POST /tickets")
        if request["REQUEST_METHOD"] != "POST":
            return web.answer(respond, HTTPStatus.METHOD_NOT_ALLOWED, "use POST")
        outcome, status, text = self._take(request, request["wsgi.input"].read())
        metrics.TICKETS.labels(outcome).inc()
        if status >= HTTPStatus.BAD_REQUEST:
            log.warning("ticket event from %s: %s", request.get("REMOTE_ADDR"), text)
        return web.answer(respond, status, text)

    def _take(self, request: WSGIEnvironment, body: bytes) -> tuple[str, HTTPStatus, str]:
        if not self._is_authentic(request, body):
            return "rejected", HTTPStatus.UNAUTHORIZED, "no valid signature or token"
        try:
            feedback = self._mapping.feedback(parse_json(body, self._config.limits.nesting))
            key, value = str(feedback.ticket).encode(), msgspec.json.encode(feedback)
            topic = self._config.topics.feedback
            clients.send(self._producer, topic, key, value, timeout_s=_KAFKA_TIMEOUT_S + 0.5)
        except Unreadable as error:
            return "rejected", HTTPStatus.BAD_REQUEST, str(error)
        except Ignored as reason:
            return "ignored", HTTPStatus.OK, f"ignored: {reason}"
        except UserError as error:
            log.warning("%s", error)
            return "failed", HTTPStatus.SERVICE_UNAVAILABLE, "Kafka did not take it: try again"
        if feedback.verdict == "retract" and feedback.label:
            text = f"{feedback.label!r} is not in tickets.verdicts: any earlier one is taken back"
            return "ignored", HTTPStatus.OK, f"ignored: {text}"
        return "accepted", HTTPStatus.ACCEPTED, f"sent as feedback {feedback.id}"

    def _is_authentic(self, request: WSGIEnvironment, body: bytes) -> bool:
        signature = hmac.digest(self._secret, body, "sha256").hex().encode()
        proofs = [
            (request.get("HTTP_AUTHORIZATION", ""), b"Bearer " + self._secret),
            (request.get("HTTP_X_HUB_SIGNATURE", ""), b"sha256=" + signature),
        ]
        signatures = request.get("HTTP_X_PAGERDUTY_SIGNATURE", "").split(",")
        proofs += [(each, b"v1=" + signature) for each in signatures]
        return any(hmac.compare_digest(sent.strip().encode("latin-1"), due) for sent, due in proofs)
