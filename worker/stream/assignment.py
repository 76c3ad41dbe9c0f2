"""The partitions that Kafka has assigned to this worker, and their hand-over."""

import logging
import time
from collections.abc import Iterator
from itertools import groupby

from confluent_kafka import (
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from worker import metrics
from worker.intake.reading import Unavailable
from worker.kafka import clients
from worker.kafka.cluster import Trouble, View, trouble_of
from worker.store.checkpoints import Fenced
from worker.store.connection import StoreDown
from worker.store.generations import MixedReleases
from worker.stream.continuity import following_on, start_of
from worker.stream.partition import Partition, Shared
from worker.stream.publisher import Publisher

_BATCH = 5_000
_IDLE_S = 0.1
_GATHER_S = 0.05
"""Added to an alarm's delay at most. A batch costs as much as a hundred messages, so it is worth
waiting for a few hundred of each partition."""
_RECLAIM_S = 3.0
_HAND_OVER_S = 5.0
_PUT_OFF_S = 0.5
_TROUBLE_S = 4.0  # The client tries again, and fails again, every two seconds.

_Key = tuple[str, int]

log = logging.getLogger(__name__)


class Assignment:
    """An assigned partition is either claimed, or paused and waiting for its turn to be.

    `joined` is true once the group has given this worker its share, be that nothing. `view` is
    kept fresh by another thread.
    """

    def __init__(self, shared: Shared, publisher: Publisher) -> None:
        self.claimed: dict[_Key, Partition] = {}
        self.waiting: dict[_Key, float] = {}
        self.joined = False
        self.view = View()
        self._last_trouble: tuple[Trouble | None, float] = None, 0
        self._doubted: dict[_Key, float] = {}
        self._positions: dict[_Key, int] = {}
        self._shared, self._publisher = shared, publisher
        self._paused: set[_Key] = set()
        self._ends: dict[_Key, tuple[int, float]] = {}
        self._consumer = clients.consumer(shared.config, on_commit=self._committed)

    @property
    def trouble(self) -> Trouble | None:
        """What keeps the worker from reading. Not all brokers tell rights but by an error."""
        found, when = self._last_trouble
        return self.view.trouble or (found if time.monotonic() - when < _TROUBLE_S else None)

    @property
    def kafka_up(self) -> bool:
        """True if Kafka answers, and lets the worker read."""
        return self.view.answers and not self.trouble

    def note_trouble(self, trouble: Trouble | None) -> None:
        if trouble:
            self._last_trouble = trouble, time.monotonic()

    def subscribe(self) -> None:
        self._consumer.subscribe(
            self._shared.config.topics.scored,
            on_assign=self._on_assign,
            on_revoke=self._on_revoke,
            on_lost=self._on_lost,
        )

    def poll(self, wait: bool) -> Iterator[tuple[Partition, list[Message]]]:
        """The next batch by partition, without the messages of any that has left meanwhile."""
        before = dict(self.claimed)
        messages = self._consumer.consume(1, _IDLE_S * wait)
        messages += self._consumer.consume(_BATCH, _GATHER_S * wait) if messages else []
        if any(map(Message.error, messages)):
            for error in filter(None, map(Message.error, messages)):
                clients.report(error)
                self.note_trouble(trouble_of(error, "a topic or group that the worker reads"))
            messages = [message for message in messages if not message.error()]
        batches: dict[_Key, list[Message]] = {}
        topics = self._shared.config.topics.scored
        by_topic = groupby(messages, Message.topic) if topics[1:] else [(topics[0], messages)]
        for topic, of_topic in by_topic:
            for number, run in groupby(of_topic, Message.partition):
                batches.setdefault((str(topic), number or 0), []).extend(run)
        for key, batch in batches.items():
            partition = self.claimed.get(key)
            if partition and before.get(key, partition) is not partition:
                self._seek(partition)  # It left and came back within this one call.
            elif partition and (fresh := following_on(partition, batch, self._consumer)) is None:
                self._seek(partition)
            elif partition and fresh:
                yield partition, fresh

    def notice_new_topics(self) -> None:
        """Start again from the checkpoint of a partition whose topic has been made anew."""
        for partition in list(self.claimed.values()):
            topic = self.view.topics.get(partition.topic)
            if topic and topic.id and partition.topic_id is None:
                partition.topic_id = topic.id
            elif topic and topic.id not in (None, partition.topic_id):
                self.drop(partition)

    def claim_waiting(self) -> None:
        for key, due in list(self.waiting.items()):
            if time.monotonic() >= due and (partition := self._claim(key)):
                self._seek(partition)

    def drop(self, partition: Partition) -> None:
        """Forget a partition's unsaved state. If it stays assigned, it resumes from Redis."""
        key = partition.topic, partition.number
        del self.claimed[key]
        self.waiting[key] = time.monotonic() + _RECLAIM_S

    def fenced(self, partition: Partition) -> None:
        log.warning("another worker has claimed %s[%d]", partition.topic, partition.number)
        metrics.ERRORS.labels("fenced").inc()
        self.drop(partition)

    def put_off(self, partition: Partition, offset: int, error: Unavailable) -> None:
        """Read from `offset` again in a moment."""
        if error.service:
            log.error("%s[%d] waits: %s", partition.topic, partition.number, error)
        partition.waits_for, partition.put_off_until = error, time.monotonic() + _PUT_OFF_S
        if partition.offset is None:
            partition.offset = offset
        self._seek(partition)

    def pause(self, held: set[_Key]) -> None:
        """Read every claimed partition but these."""
        wanted = held | set(self.waiting)
        if stop := wanted - self._paused:
            self._consumer.pause([TopicPartition(*key) for key in stop])
        if go := self._paused - wanted:
            self._consumer.resume([TopicPartition(*key) for key in go])
        if stop or go:
            self._paused = wanted
            metrics.PARTITIONS_PAUSED.set(len(wanted))

    def checkpoint(self, partition: Partition, flush_s: float = 0.5) -> int:
        """Save a partition if that is safe now. Returns the bytes written."""
        if not self._shared.store.up:
            return 0
        # 1. Kafka acknowledges every result. A crash before step 2 only repeats them.
        self._publisher.publish(partition.settle())
        if not self._publisher.flush(flush_s):
            return 0
        # 2. Offset and state go to Redis together, unless another worker owns the partition.
        try:
            written = partition.checkpoint()
        except Fenced:
            self.fenced(partition)
            return 0
        except StoreDown as error:
            log.warning("no checkpoint for %s[%d]: %s", partition.topic, partition.number, error)
            metrics.ERRORS.labels("checkpoint").inc()
            return 0
        # 3. The offset goes to Kafka too, for lag monitors and to reveal a wiped Redis.
        if partition.offset is not None:
            place = TopicPartition(partition.topic, partition.number, partition.offset)
            self._consumer.commit(offsets=[place], asynchronous=True)
        return written

    def measure_lag(self) -> None:
        """A partition is caught up to the last call if it has read what was there then."""
        now = time.time()
        places = [TopicPartition(*key) for key in self.claimed]
        for place in self._consumer.position(places) if places else []:
            key = place.topic, place.partition
            partition = self.claimed[key]
            _, end = self._consumer.get_watermark_offsets(place, cached=True)
            fetched = 0 if partition.waits_for else place.offset
            position = max(fetched, partition.offset or 0, self.view.starts.get(key, 0))
            self._note_if_unread(partition, position)
            if (end := max(end, self.view.ends.get(key, -1))) < 0:
                continue
            partition.lag = max(0, end - position)
            earlier_end, then = self._ends.get(key, (end, 0.0))
            if position >= earlier_end and self.kafka_up and key not in self._paused:
                partition.caught_up = max(partition.caught_up, then)
            self._ends[key] = end, now

    def close(self) -> None:
        self._hand_over(list(self.claimed))
        if self.view.answers:  # Leaving the group would block for as long as Kafka is down.
            self._consumer.close()

    def _claim(self, key: _Key) -> Partition | None:
        shared = self._shared
        self.waiting[key] = time.monotonic() + _RECLAIM_S / 3
        topic = self.view.topics.get(key[0])
        if not (shared.store.up and shared.catalog.generation):
            return None
        try:
            partition = Partition(*key, topic.id if topic else None, shared)
            # Another worker may know of a new topic before this one does.
            if partition.is_of_new_topic:
                if self.view.taken < self._doubted.setdefault(key, time.monotonic()):
                    return None
                partition.start_new_topic()
            self._doubted.pop(key, None)
            if partition.offset is None:
                [committed] = self._consumer.committed([TopicPartition(*key)], clients.TIMEOUT_S)
                if committed.offset >= 0:
                    partition.offset = committed.offset
                    shared.catalog.report_loss(f"{key[0]}[{key[1]}] has offsets but no checkpoint")
        except (StoreDown, MixedReleases, KafkaException) as error:
            log.warning("%s[%d] waits for its checkpoint: %s", *key, error)
            return None
        del self.waiting[key]
        self.claimed[key] = partition
        self._ends.pop(key, None)
        self._positions.pop(key, None)
        return partition

    def _seek(self, partition: Partition) -> None:
        try:
            self._consumer.seek(start_of(partition))
        except KafkaException as error:
            log.warning("cannot resume %s[%d] yet: %s", partition.topic, partition.number, error)
            self.drop(partition)

    def _note_if_unread(self, partition: Partition, position: int) -> None:
        """The last offset may be a transaction's marker, which is never read."""
        key = partition.topic, partition.number
        waiting = self.view.ends.get(key, 0) > position + 1
        moved = self._positions.get(key) != position
        self._positions[key] = position
        if moved or not (waiting or self.trouble or partition.waits_for):
            partition.unread_since = None
        elif partition.unread_since is None:
            partition.unread_since = time.monotonic()

    def _on_assign(self, _: object, places: list[TopicPartition]) -> None:
        starts = []
        for place in places:
            partition = self._claim((place.topic, place.partition))
            starts.append(start_of(partition) if partition else place)
        if self._is_eager():
            self._consumer.assign(starts)
        else:
            self._consumer.incremental_assign(starts)
        self._consumer.resume(places)  # A pause outlives a reassignment.
        self.joined = True
        if places:
            log.info("assigned %s", _named(places))

    def _on_revoke(self, _: object, places: list[TopicPartition]) -> None:
        self._hand_over([(place.topic, place.partition) for place in places])
        if places:
            log.info("handed over %s", _named(places))

    def _on_lost(self, _: object, places: list[TopicPartition]) -> None:
        """Another worker may own them already, so nothing is saved."""
        self._release([(place.topic, place.partition) for place in places])
        self.joined = False
        log.warning("lost %s", _named(places))

    def _hand_over(self, keys: list[_Key]) -> None:
        if keys and self._publisher.flush(_HAND_OVER_S):
            for key in keys:
                if (partition := self.claimed.get(key)) and partition.unsaved_since:
                    self.checkpoint(partition)
        self._release(keys)

    def _release(self, keys: list[_Key]) -> None:
        for key in keys:
            self.claimed.pop(key, None)
            self.waiting.pop(key, None)
            self._paused.discard(key)
            self._doubted.pop(key, None)
        metrics.PARTITIONS_PAUSED.set(len(self._paused))

    def _committed(self, error: KafkaError | None, _: list[TopicPartition]) -> None:
        if error and error.code() != KafkaError._NO_OFFSET:
            level = logging.WARNING if "AUTHORIZATION" in error.name() else logging.INFO
            log.log(level, "offsets not committed to Kafka, the checkpoint stands: %s", error.str())
            if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
                self.note_trouble(trouble_of(error, f"the group {self._shared.config.kafka.group}"))

    def _is_eager(self) -> bool:
        strategy = self._shared.config.kafka.client.get("partition.assignment.strategy")
        return strategy not in (None, "cooperative-sticky")


def _named(places: list[TopicPartition]) -> str:
    return ", ".join(f"{place.topic}[{place.partition}]" for place in places)
