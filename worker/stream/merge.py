"""Several partitions as one stream, in the order in which their messages were sent."""

import heapq
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from confluent_kafka import KafkaError, Message

from worker.intake.reading import Reading
from worker.kafka import clients

_SETTLING_S = 0.3  # For the messages of other partitions that were sent at the same time.
_CLOCK_SLACK_S = 2
_MOST_WAITING = 20_000

Key = tuple[str, int]
Content = list[Reading] | str | int
"""A message's readings, the reason for its dead letter, or its time if it is yet to be read."""


class Waiting(NamedTuple):
    order: tuple[int, int]
    arrived: float
    message: Message
    content: Content


class Merge:
    """A queue for each partition. A message leaves once no other partition can hold an earlier."""

    def __init__(self, keys: list[Key]) -> None:
        self._queues: dict[Key, deque[Waiting]] = {key: deque() for key in keys}
        self._at_end: set[Key] = set()
        self._last_sent: dict[Key, int] = {}

    def add(self, message: Message, content: Content | None) -> None:
        key = str(message.topic()), message.partition() or 0
        if content is not None:
            stamp = content if isinstance(content, int) else 0
            stamp = content[0].stamp if content and isinstance(content, list) else stamp
            # A message's timestamp is its producer's clock. One from the future must not wait.
            sent, queue = message.timestamp()[1], self._queues[key]
            if sent > (time.time() + _CLOCK_SLACK_S) * 1_000:
                sent = self._last_sent.get(key, 0)
            if queue and queue[-1].order[0] > sent + _CLOCK_SLACK_S * 1_000:
                queue[-1] = queue[-1]._replace(order=(sent, queue[-1].order[1]))
            self._last_sent[key] = sent
            queue.append(Waiting((sent, stamp), time.monotonic(), message, content))
            self._at_end.discard(key)
        elif (error := message.error()) and error.code() == KafkaError._PARTITION_EOF:
            self._at_end.add(key)
        elif error:
            clients.report(error)

    def ready(self) -> Iterator[Waiting]:
        heads = [(queue[0].order, key) for key, queue in self._queues.items() if queue]
        heapq.heapify(heads)
        settled = time.monotonic() - _SETTLING_S
        behind = any(not queue and key not in self._at_end for key, queue in self._queues.items())
        while heads and not behind:
            _, key = heapq.heappop(heads)
            queue = self._queues[key]
            if len(heads) + 1 < len(self._queues) and queue[0].arrived > settled:
                return
            yield queue.popleft()
            if queue:
                heapq.heappush(heads, (queue[0].order, key))
            else:
                behind = key not in self._at_end

    def full(self, paused: set[Key]) -> set[Key]:
        sizes = {key: len(queue) for key, queue in self._queues.items()}
        return {
            key for key, size in sizes.items() if size > _MOST_WAITING // (1 + 3 * (key in paused))
        }
