"""The scoring loop: decode, grid, score, alarm state, publish, checkpoint."""

import threading
import time

from confluent_kafka import Message

from worker import metrics
from worker.intake.decoder import Decoder
from worker.intake.reading import Unavailable
from worker.kafka import clients
from worker.kafka.registry import Registry
from worker.scoring.results import Results
from worker.store.births import StoredBirths
from worker.store.checkpoints import Fenced
from worker.stream.assignment import Assignment
from worker.stream.commissioning import Commissioning
from worker.stream.continuity import fingerprint
from worker.stream.partition import Partition, Shared
from worker.stream.progress import ProgressLog
from worker.stream.publisher import Publisher

_UPKEEP_S = 0.2
_SWITCHING_S = 0.05
_TIDY_S = 10.0
_CHECKPOINT_BYTES_PER_S, _LONGEST_ROUND_S = 3_000_000, 60
"""A large fleet is saved less often, so that this takes 3% of a core. But each partition has its
turn within a minute, since a crash replays all that came after it."""


class Loop:
    """`heartbeat` is when the loop last came round, by the monotonic clock. `is_waiting` is set
    while it waits for messages."""

    def __init__(self, shared: Shared) -> None:
        self.heartbeat, self.is_waiting = time.monotonic(), threading.Event()
        self.is_waiting.set()
        self._shared = shared
        births = StoredBirths(shared.store, shared.config, writes=True, waits=True)
        self._decoder = Decoder(shared.config, births, Registry.of(shared.config))
        self._publisher = Publisher(shared.config)
        self._commissioning = Commissioning(shared)
        self._progress = ProgressLog()
        self.assignment = Assignment(shared, self._publisher)
        self._next_upkeep = self._next_checkpoint = self._next_tidy = 0.0
        self._switching = False

    def run(self, stop: threading.Event) -> None:
        """Blocks until `stop` is set, then flushes, checkpoints and leaves the group."""
        self.assignment.subscribe()
        while not stop.is_set():
            self.beat()
            for partition, messages in self.assignment.poll(wait=not self._switching):
                self.is_waiting.clear()
                with metrics.BATCH_SECONDS.time():
                    self._take(partition, messages)
            self._publisher.poll()
            if self.heartbeat >= self._next_upkeep or self._publisher.congested:
                self.is_waiting.clear()
                self._upkeep()
            self.is_waiting.set()
        self._commissioning.close()
        self.assignment.close()

    def beat(self) -> None:
        self.heartbeat = time.monotonic()

    def age_s(self) -> float:
        return time.monotonic() - self.heartbeat

    def _take(self, partition: Partition, messages: list[Message]) -> None:
        first, last = messages[0].offset() or 0, messages[-1].offset() or 0
        try:
            decoded = self._decoder.decode(*clients.parts(messages))
        except Unavailable as error:
            self.assignment.put_off(partition, first, error)
            self._next_upkeep = 0
            return
        partition.waits_for = None
        sent_at = messages[-1].timestamp()[1] / 1_000
        results = partition.score(decoded, range(first, last + 1), sent_at, self._room)
        partition.fingerprint = fingerprint(messages[-1])
        if self._emit(partition, results):
            for place, reason in decoded.refused.items():
                self._publisher.dead_letters.send(messages[place], reason)
            metrics.MESSAGES.inc(len(messages))
        if self._commissioning.must_wait(partition) or partition.is_urgent:
            self._next_upkeep = 0

    def _emit(self, partition: Partition, results: Results) -> bool:
        """Store episodes, then publish. False if the partition is no longer ours."""
        try:
            partition.record(results)
        except Fenced:
            self.assignment.fenced(partition)
            return False
        self._publisher.publish(results)
        return True

    def _upkeep(self) -> None:
        assignment, now = self.assignment, time.monotonic()
        if self._publisher.failed:  # Results were lost: go back to the checkpoints.
            for partition in self._partitions():
                assignment.drop(partition)
            self._publisher.failed = False
        assignment.notice_new_topics()
        assignment.claim_waiting()
        assignment.measure_lag()
        if not self._publisher.congested:
            for partition in self._partitions():
                self._emit(partition, partition.maintain(now + _SWITCHING_S))
            self._checkpoint(now)
        self._commissioning.advance(self._partitions())
        assignment.pause(
            {
                key
                for key, partition in assignment.claimed.items()
                if self._publisher.congested
                or now < partition.put_off_until
                or self._commissioning.must_wait(partition)
            }
        )
        if now >= self._next_tidy:
            self._next_tidy = now + min(_TIDY_S, self._shared.config.stream.no_data_s or _TIDY_S)
            self._tidy()
        busy = any(partition.is_following for partition in self._partitions())
        self._switching = busy and not self._publisher.congested
        self._next_upkeep = 0 if busy else time.monotonic() + _UPKEEP_S

    def _checkpoint(self, now: float) -> None:
        unsaved = [partition for partition in self._partitions() if partition.unsaved_since]
        for partition in sorted(unsaved, key=lambda partition: partition.unsaved_since or 0):
            age = now - (partition.unsaved_since or now)
            due = age >= self._shared.config.stream.checkpoint_s and now >= self._next_checkpoint
            if due or partition.is_urgent or self._commissioning.wants_checkpoint(partition):
                written = self.assignment.checkpoint(partition)
                if partition.unsaved_since:
                    return  # Kafka or Redis is not ready for it, and will not be for the rest.
                self._next_checkpoint = max(self._next_checkpoint, now - _UPKEEP_S)
                longest_s = _LONGEST_ROUND_S / len(unsaved)
                self._next_checkpoint += min(written / _CHECKPOINT_BYTES_PER_S, longest_s)

    def _tidy(self) -> None:
        crowded = self._room() <= 0
        in_use: set[str] = set()
        for partition in self._partitions():
            partition.tidy(crowded)
            in_use |= {a.release.name for a in partition.roster.assets.values() if a.release}
        self._shared.catalog.retain(in_use)
        self._progress.say(self._partitions(), time.monotonic())

    def _room(self) -> int:
        owned = sum(len(partition.roster.assets) for partition in self._partitions())
        return self._shared.config.limits.assets - owned

    def _partitions(self) -> list[Partition]:
        return list(self.assignment.claimed.values())
