"""Sending results without ever blocking the loop, and knowing when Kafka has them all."""

import logging
from collections import deque
from typing import Any

import msgspec
from confluent_kafka import KafkaError, KafkaException, Message

from worker import kafka, metrics
from worker.config.schema import Config
from worker.pipeline.results import Results

_FLUSH_S = 0.5

log = logging.getLogger(__name__)


class Publisher:
    """`failed` is set when Kafka refuses a message for good. What led to it must be redone."""

    def __init__(self, config: Config) -> None:
        self.failed = False
        self._topics = config.topics
        self._encode = msgspec.json.Encoder().encode
        self._waiting: deque[tuple[str, bytes | None, bytes | None, Any]] = deque()
        self._producer = kafka.producer(
            config,
            **{"delivery.report.only.error": True},
            on_delivery=self._refused,
            error_cb=self._error,
        )

    @property
    def congested(self) -> bool:
        """True while the client's queue is full. The loop then stops reading."""
        return bool(self._waiting)

    def publish(self, results: Results) -> None:
        for event, _ in results.events:
            self.send(self._topics.alarms, event.asset.encode(), self._encode(event))
            metrics.ALARM_EVENTS.labels(event.event).inc()
        for record in results.residuals:
            self.send(self._topics.residuals, record.asset.encode(), self._encode(record))

    def dead_letter(self, message: Message, reason: str) -> None:
        where = message.topic(), message.partition(), message.offset()
        log.warning("dead letter from %s[%s] at offset %s: %s", *where, reason)
        metrics.DEAD_LETTERS.inc()
        self.send(self._topics.dead_letters, *kafka.dead_letter(message, reason))

    def send(self, topic: str, key: bytes | None, value: bytes | None, headers: Any = None) -> None:
        if self._waiting or not self._offer(topic, key, value, headers):
            self._waiting.append((topic, key, value, headers))

    def poll(self) -> None:
        self._producer.poll(0)
        while self._waiting and self._offer(*self._waiting[0]):
            self._waiting.popleft()

    def flush(self, timeout_s: float = _FLUSH_S) -> bool:
        """True only if Kafka has acknowledged everything that was sent."""
        self.poll()
        return self._producer.flush(timeout_s) == 0 and not self._waiting and not self.failed

    def _offer(self, topic: str, key: bytes | None, value: bytes | None, headers: Any) -> bool:
        try:
            self._producer.produce(topic, value, key, headers=headers)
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
        self.failed = True

    def _error(self, error: KafkaError) -> None:
        if error.fatal():
            raise KafkaException(error)
        kafka.log_error(error)
