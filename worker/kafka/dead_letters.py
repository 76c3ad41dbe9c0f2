"""Setting unreadable messages aside, in such a way that none can hold up the ones behind it."""

import logging
from collections import deque
from functools import partial
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message

from worker import metrics
from worker.config.schema import Config
from worker.kafka import clients

_SIZES = (1_000_000, 100_000, 1_000)
"""What a letter is cut to at each try. Event Hubs drops a connection above 1,046,528 bytes."""
_LONGEST_KEY, _LONGEST_REASON = 1_000, 500
_SETTINGS = {
    "enable.idempotence": False,  # So that a refusal harms no other letter.
    "acks": "all",
    "delivery.report.only.error": True,
    "topic.metadata.propagation.max.ms": 2_000,  # How long a missing topic is waited for.
}

log = logging.getLogger(__name__)


class _Letter(NamedTuple):
    message: Message
    reason: str
    tries: int

    @property
    def place(self) -> str:
        return (
            f"{self.message.topic()}[{self.message.partition()}] at offset {self.message.offset()}"
        )


class DeadLetters:
    """A letter that is refused is tried again with a key and cut shorter. At last it is only logged
    and counted, and the message stays where it is in its own topic."""

    def __init__(self, config: Config) -> None:
        self._topic, self._producer = (
            config.topics.dead_letters,
            clients.producer(config, **_SETTINGS),
        )
        self._waiting: deque[_Letter] = deque()

    @property
    def congested(self) -> bool:
        return bool(self._waiting)

    def send(self, message: Message, reason: str) -> None:
        self._waiting.append(letter := _Letter(message, reason[:_LONGEST_REASON], 0))
        log.warning("dead letter from %s: %s", letter.place, letter.reason)
        metrics.DEAD_LETTERS.inc()
        self._offer()

    def poll(self) -> None:
        self._producer.poll(0)
        self._offer()

    def flush(self, timeout_s: float) -> bool:
        """True once each letter is either stored or given up."""
        for _ in _SIZES:
            self.poll()
            if self._producer.flush(timeout_s) or not self._waiting:
                break
        return not (self._waiting or len(self._producer))

    def _offer(self) -> None:
        while self._waiting:
            letter = self._waiting.popleft()
            key, value, headers = _contents(letter)
            try:
                done = partial(self._delivered, letter)
                self._producer.produce(self._topic, value, key, headers=headers, on_delivery=done)
            except BufferError:
                self._waiting.appendleft(letter)
                return
            except KafkaException as error:
                self._delivered(letter, error.args[0])

    def _delivered(self, letter: _Letter, error: KafkaError | None, _: object = None) -> None:
        if error and letter.tries + 1 < len(_SIZES):
            self._waiting.append(letter._replace(tries=letter.tries + 1))
        elif error:
            log.error("Kafka refused the dead letter of %s: %s", letter.place, error.str())
            metrics.ERRORS.labels("dead_letter").inc()


def _contents(
    letter: _Letter,
) -> tuple[bytes | None, bytes | None, list[tuple[str, str | bytes | None]]]:
    message, size = letter.message, _SIZES[letter.tries]
    key, value = message.key(), message.value()
    headers: list[tuple[str, str | bytes | None]] = [
        ("reason", letter.reason.encode(errors="replace")),
        ("topic", message.topic()),
        ("partition", str(message.partition())),
        ("offset", str(message.offset())),
    ]
    if len(key or b"") + len(value or b"") > size + _LONGEST_KEY:
        headers.append(("cut_from_bytes", str(len(value or b""))))
        key, value = key and key[:_LONGEST_KEY], value and value[:size]
    if letter.tries and key is None:  # A compacted topic takes nothing without one.
        key = letter.place.encode()
    return key, value, headers
