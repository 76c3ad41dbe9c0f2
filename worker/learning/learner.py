"""The feedback consumer: a group of its own, so any worker can take any feedback."""

import contextlib
import logging
import threading

import msgspec
from confluent_kafka import KafkaException, Message, TopicPartition
from msgspec import structs

from worker import metrics
from worker.config.schema import Config
from worker.errors import UserError
from worker.intake.reading import parse_json
from worker.kafka import clients
from worker.kafka.dead_letters import DeadLetters
from worker.learning.attempts import Busy, GivenUp, attempt
from worker.learning.feedback import FeedbackHandler
from worker.learning.offload import Offload
from worker.learning.unheeded import Unheeded
from worker.messages import Answer, Feedback, FeedbackResult
from worker.store.catalog import Catalog
from worker.store.connection import Store, StoreDown
from worker.store.generations import MixedReleases
from worker.store.models import Models
from worker.tickets.mapping import Ignored, Mapping

_RETRY_S = 1.0
_LONGEST_REASON = 2_000
_LONGEST_UPDATE_MS = 3_600_000

log = logging.getLogger(__name__)


class Learner:
    def __init__(
        self, config: Config, store: Store, catalog: Catalog, offload: Offload, unheeded: Unheeded
    ) -> None:
        self._config, self._topics = config, config.topics
        self._store, self._offload, self._unheeded = store, offload, unheeded
        self._mapping = Mapping(config.tickets)
        self._catalog, self._generation = catalog, 0
        self._copies: list[str] = []  # To look at, one between two messages.
        self._dead_letters = DeadLetters(config)
        self._producer = clients.producer(config, **{"topic.metadata.propagation.max.ms": 2_000})
        self._consumer = clients.consumer(
            config, "-learner", **{"max.poll.interval.ms": _LONGEST_UPDATE_MS}
        )

    def run(self, stop: threading.Event) -> None:
        """Blocks until `stop` is set. Feedback that cannot be decided now is held, not dropped."""
        self._consumer.subscribe(
            [*filter(None, (self._topics.feedback, self._topics.tickets))],
            on_revoke=lambda *_: metrics.FEEDBACK_HELD.set(0),
        )
        while not stop.is_set():
            self._follow_shared_models()
            message = self._consumer.poll(0 if self._copies else 0.25)
            if message is None:
                continue
            if error := message.error():
                clients.report(error)
                continue
            try:
                self._take(message)
            except UserError as error:
                log.warning("holding feedback: %s", error)
                metrics.FEEDBACK_HELD.set(1)
                self._rewind(message)
                stop.wait(_RETRY_S)
            else:
                metrics.FEEDBACK_HELD.set(0)
                self._consumer.commit(message=message, asynchronous=True)
        self._consumer.close()

    def _follow_shared_models(self) -> None:
        if not self._copies and (generation := self._catalog.generation) != self._generation:
            self._copies, self._generation = self._catalog.copies, generation
        if not self._copies:
            return
        name, models = self._copies.pop(), Models(self._store)
        try:
            own = models.current(name)
            if own and own.parent and models.number(own.parent[0]) not in (0, own.parent[1]):
                with attempt(self._store, f"model {name}"):
                    lost = self._offload.call(FeedbackHandler(self._config).rebase, name)
                metrics.ERRORS.labels("lesson").inc(lost)
        except (Busy, StoreDown, MixedReleases, ChildProcessError):
            self._copies, self._generation = [], 0  # All are looked at again.
        except Exception as error:
            log.error("model %s cannot follow its shared model: %s", name, error)
            metrics.ERRORS.labels("lesson").inc()

    def _take(self, message: Message) -> None:
        body = None
        try:
            body = self._parse(message)
            if message.topic() == self._topics.tickets:
                feedback = self._mapping.feedback(body)
                metrics.TICKETS.labels("accepted").inc()
            else:
                feedback = msgspec.convert(body, Feedback)
        except Ignored:
            metrics.TICKETS.labels("ignored").inc()
        except ValueError as error:
            self._dead_letter(message, f"not valid feedback: {error}")
            if isinstance(body, dict) and isinstance(name := body.get("id"), str):
                name = name[:500].encode(errors="replace").decode()
                self._answer(FeedbackResult(name, "refused", f"not valid feedback: {error}"))
        else:
            self._answer(self._decide(feedback), feedback)

    def _decide(self, feedback: Feedback) -> FeedbackResult:
        """Feedback that keeps ending the learning process must not block all that follows it."""
        try:
            with attempt(self._store, f"feedback {feedback.id}"):
                return self._offload.call(FeedbackHandler(self._config).answer, feedback)
        except ChildProcessError as error:
            raise UserError(str(error)) from None
        except GivenUp as error:
            return FeedbackResult(feedback.id, "refused", str(error))

    def _parse(self, message: Message) -> object:
        data, limits = message.value() or b"", self._config.limits
        if len(data) > limits.message_bytes:
            raise ValueError(f"larger than limits.message_bytes ({limits.message_bytes})")
        body = parse_json(data, limits.nesting)
        msgspec.json.encode(body)  # Raises on text that is not valid Unicode.
        return body

    def _answer(self, found: FeedbackResult, feedback: Feedback | None = None) -> None:
        """A reason may quote the message, so it is cut."""
        fields = structs.asdict(found) | {"reason": found.reason[:_LONGEST_REASON]}
        result = Answer(**fields, ticket=feedback.ticket if feedback else None)
        self._unheeded.note(result, feedback.alarm_id if feedback else None)
        encoded = msgspec.json.encode(result)
        try:
            clients.send(self._producer, self._topics.feedback_results, result.id.encode(), encoded)
        except clients.Refused as error:
            log.error("the result of feedback %s is only in this log: %s", result.id, error)
            metrics.ERRORS.labels("feedback_result").inc()
        metrics.FEEDBACK.labels(result.status).inc()
        log.info("feedback %s %s: %s", result.id, result.status, result.reason)

    def _dead_letter(self, message: Message, reason: str) -> None:
        self._dead_letters.send(message, reason)
        if not self._dead_letters.flush(clients.TIMEOUT_S):
            raise UserError("Kafka has not confirmed a dead letter")

    def _rewind(self, message: Message) -> None:
        place = TopicPartition(
            str(message.topic()), message.partition() or 0, message.offset() or 0
        )
        # If the partition has left, its next owner reads the message.
        with contextlib.suppress(KafkaException):
            self._consumer.seek(place)
