"""Sending results without ever blocking the loop, and knowing when Kafka has them all."""

import logging
from collections import deque

import msgspec
from confluent_kafka import KafkaError, KafkaException, Message

from worker import metrics
from worker.config.schema import Config
from worker.kafka import clients
from worker.kafka.dead_letters import DeadLetters
from worker.scoring.results import Results

_FLUSH_S = 0.5

log = logging.getLogger(__name__)


class Publisher:
    """`failed` is set when Kafka refuses a message for good. What led to it must be redone."""

    def __init__(self, config: Config) -> None:
        self.failed = False
        self._topics, self.dead_letters = config.topics, DeadLetters(config)
        self._encode = msgspec.json.Encoder().encode
        self._waiting: deque[tuple[str, bytes, bytes]] = deque()
        self._producer = clients.producer(
            config,
            **{"delivery.report.only.error": True},
            on_delivery=self._refused,
        )

    @property
    def congested(self) -> bool:
        """True while the client's queue is full. The loop then stops reading."""
        return bool(self._waiting) or self.dead_letters.congested

    def publish(self, results: Results) -> None:
        for event, _ in results.events:
            self.send(self._topics.alarms, event.asset.encode(), self._encode(event))
            metrics.ALARM_EVENTS.labels(event.event).inc()
        for record in results.residuals:
            self.send(self._topics.residuals, record.asset.encode(), self._encode(record))
        if results.failures:
            metrics.ERRORS.labels("calibration").inc(results.failures)
        for kind, count in results.counted.items():
            metrics.IRREGULAR.labels(kind).inc(count)

    def send(self, topic: str, key: bytes, value: bytes) -> None:
        if self._waiting or not self._offer(topic, key, value):
            self._waiting.append((topic, key, value))

    def poll(self) -> None:
        self._producer.poll(0)
        self.dead_letters.poll()
        while self._waiting and self._offer(*self._waiting[0]):
            self._waiting.popleft()

    def flush(self, timeout_s: float = _FLUSH_S) -> bool:
        """True only if Kafka has acknowledged everything that was sent."""
        self.poll()
        sent = self._producer.flush(timeout_s) == 0 and self.dead_letters.flush(timeout_s)
        return sent and not self._waiting and not self.failed

    def _offer(self, topic: str, key: bytes, value: bytes) -> bool:
        try:
            self._producer.produce(topic, value, key)
        except BufferError:
            return False
        except KafkaException as error:
            self._fail(topic, error.args[0])
        return True

    def _refused(self, error: KafkaError | None, message: Message) -> None:
        if error:
            self._fail(str(message.topic()), error)

    def _fail(self, topic: str, error: KafkaError) -> None:
        log.error("Kafka refused a message for %s: %s", topic, error.str())
        metrics.ERRORS.labels("delivery").inc()
        # Sent again it would be as large, and hold up all others for good.
        self.failed |= error.code() != KafkaError.MSG_SIZE_TOO_LARGE or topic == self._topics.alarms
