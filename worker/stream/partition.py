"""One claimed partition: its assets, its place in the log, and its checkpoint."""

import contextlib
import logging
import time
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from worker import metrics
from worker.assets import states
from worker.assets.asset import Asset
from worker.assets.lifecycle import Lifecycle
from worker.assets.roster import Roster
from worker.assets.states import State
from worker.config.schema import Config
from worker.intake.decoder import Decoded
from worker.intake.reading import Unavailable
from worker.intake.samples import Samples
from worker.learning.offload import Offload
from worker.learning.unheeded import Unheeded
from worker.messages import Status
from worker.scoring.results import Results
from worker.scoring.unwatched import REASONS
from worker.store.alarms import Alarms
from worker.store.catalog import Catalog
from worker.store.checkpoints import Checkpoints, Position, Segment, Stale
from worker.store.connection import Store, StoreDown
from worker.store.records import Records, Summary
from worker.store.source import StoredSource
from worker.stream.journal import Journal
from worker.stream.saving import Saver
from worker.times import SECOND

T = TypeVar("T")

_SEGMENT_MESSAGES = 20_000
_SHORTEST_SILENCE_S = 60.0
_LEARNING_SILENCE_S = 3_600.0
_SILENT_STOP_S = 4 * 86_400.0  # A long weekend. A death is never told if the bridge to Kafka dies.
_SETTLING_SHARE = 1 / 3  # Of the time after which rows that were put aside would look unwatched.

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Shared:
    """What all of a worker's partitions use."""

    config: Config
    store: Store
    catalog: Catalog
    offload: Offload
    unheeded: Unheeded = field(default_factory=Unheeded)
    router_waits_for: list[Unavailable] = field(default_factory=list)


class Partition:
    """Making one claims it, which raises StoreDown without Redis.

    `offset` is the next message to read. `caught_up` is the last wall time up to which every
    message had been read: silence is measured against it, so that lag is not taken for silence.
    `unread_since` is when the worker stopped getting on with messages that wait, or lost its right
    to them. The rest of its place in the log is as in `Position`.
    """

    def __init__(self, topic: str, number: int, topic_id: str | None, shared: Shared) -> None:
        self.topic, self.number = topic, number
        self._config, self._store, self._catalog = shared.config, shared.store, shared.catalog
        self.checkpoints = Checkpoints(shared.store, shared.config.kafka.group, topic, number)
        found = self.checkpoints.claim()
        position = found.position or Position(None)
        self.offset, self.fingerprint = position.offset, position.fingerprint
        self.topic_id, self.reread_to = topic_id or position.topic_id, position.reread_to
        self.verifying = False  # The next message should be the one before `offset`.
        self.unread_since: float | None = None
        self.waits_for: Unavailable | None = None  # Without which its next message is unreadable.
        self.put_off_until = 0.0
        self.is_new = found.position is None
        self.unsaved_since = time.monotonic() if self.is_new else None
        self.caught_up = 0.0
        self.lag = 0
        self.roster, records = (
            Roster(shared.config),
            Records(shared.store, shared.config.kafka.group),
        )
        source = StoredSource(shared.store, shared.catalog, records, self.checkpoints)
        self._lifecycle, self._generation = (
            Lifecycle(self.roster, source),
            shared.catalog.generation,
        )
        self._saver = Saver(self.roster, self.checkpoints, records, (topic, number), self._summary)
        self._to_follow: deque[Asset] = deque()
        self.is_urgent = False  # Someone waits for what the next checkpoint writes.
        alarms = Alarms(shared.store, shared.config.evidence)
        self._journal = Journal(self.checkpoints, alarms, found.announced)
        self._segment: Segment | None = None
        self._pending = Results()
        self._settled = time.monotonic()
        self._said_unwatched: dict[str, str] = {}
        self._silent: set[Asset] = set()
        self.is_of_new_topic = position.topic_id not in (None, self.topic_id)
        self._lifecycle.admit(found.assets, self._pending)

    def start_new_topic(self) -> None:
        log.warning(
            "the topic %s was made anew: reading [%d] from its start", self.topic, self.number
        )
        metrics.ERRORS.labels("log_reset").inc()
        self.offset, self.fingerprint, self.reread_to = 0, None, 0
        self.touch()

    def score(
        self, decoded: Decoded, offsets: range, sent_at: float, room: Callable[[], int]
    ) -> Results:
        """`sent_at` is Kafka's time of the last message. `room` says how many more assets fit."""
        results, samples, assets = self._take_pending(), decoded.samples, self.roster.assets
        if decoded.repeated:
            self.roster.settle(results)
            decoded.settle_times(lambda name: assets[name].newest if name in assets else 0)
        try:
            numbers = self.roster.numbers(decoded.assets)
        except KeyError:
            samples, names = self._admit(decoded, sent_at, room(), results)
            numbers = self.roster.numbers(names)
        if offsets.start < self.reread_to:
            self.roster.settle(results)
            newest = {n: self.roster.by_number[n].newest for n in np.unique(numbers).tolist()}
            picks = np.flatnonzero(samples.stamps > [newest[n] for n in numbers.tolist()])
            samples, numbers = samples.take(picks), numbers[picks]
        self.roster.collecting = not self._catalog.wiped
        self._lifecycle.feed(samples, numbers, time.time(), results)
        self._index(samples, offsets.start, offsets.stop)
        self.offset = offsets.stop
        self.touch()
        return results

    def maintain(self, deadline: float) -> Results:
        """Follow new versions and services, and close episodes that a crash left open."""
        results, patience_s = self._take_pending(), self._config.stream.no_data_s
        if time.monotonic() - self._settled > (patience_s or _SHORTEST_SILENCE_S) * _SETTLING_SHARE:
            self._settled = time.monotonic()
            self.roster.settle(results)
        self._follow(deadline, results)
        if self._journal.has_inherited and not self.is_following and not results.events:
            assets = self.roster.assets.values()
            unscored = {a.name for a in assets if not a.place and a.model in self._catalog}
            episodes = (asset.episode for asset in assets)
            still_open = {episode.last.alarm_id for episode in episodes if episode}
            read_to = np.inf if self.caught_up else self.offset or 0
            self._journal.close_orphans(read_to, still_open, unscored, results)
        if results.events or results.residuals or self.roster.has_changes:
            self.touch()
        return results

    @property
    def is_following(self) -> bool:
        """True while assets have yet to be brought up to date."""
        return bool(self._to_follow)

    def settle(self) -> Results:
        """Take in the rows that were put aside. That gives no alarm events."""
        results, self._settled = Results(), time.monotonic()
        self.roster.settle(results)
        return results

    def record(self, results: Results) -> None:
        """Store episodes ahead of their events. Raises Fenced; without Redis it goes on."""
        self._journal.add(results, self.offset or 0)
        for event, _ in results.events:  # Feedback on an alarm needs its asset's calibration.
            asset = self.roster.assets.get(event.asset)
            if asset and asset.record is not asset.stored_record and asset.record.calibration:
                self.is_urgent |= asset.record.calibration.learned_at > 0
        self.is_urgent |= any(asset.state is State.REMOVED for asset in self.roster.gone)
        if self._store.up:
            try:
                self._retrying(self._journal.store)
            except StoreDown as error:
                log.warning("publishing alarms that are not stored yet: %s", error)

    def checkpoint(self) -> int:
        """Call only once Kafka has all results, those of `settle` too. Returns the bytes written.

        Raises Fenced or StoreDown.
        """
        self._retrying(lambda: self._journal.store(everything=True))
        written: int = self._retrying(self._write)
        metrics.CHECKPOINT_BYTES.inc(written)
        return written

    def touch(self) -> None:
        self.unsaved_since = self.unsaved_since or time.monotonic()

    def status(self, asset: Asset) -> Status:
        """Safe to call from another thread."""
        place, silence_s, idle_s = asset.place, self.silence_s(asset), self.roster.idle_s(asset)
        patience_s = (self._config.stream.no_data_s or _SHORTEST_SILENCE_S,) * 2
        if max(silence_s, idle_s) > patience_s[0]:  # Its own is no shorter, and slow to work out.
            patience_s = self._patience_s(asset)
        if silence_s > patience_s[0]:
            return "no_data"
        if self.is_unread or idle_s > patience_s[1]:
            return "unwatched"
        return place[0].status(place[1]) if place else "learning"

    @property
    def is_unread(self) -> bool:
        since, patience_s = self.unread_since, self._config.stream.no_data_s or _SHORTEST_SILENCE_S
        return since is not None and time.monotonic() - since > patience_s

    def why_unwatched(self, asset: Asset) -> tuple[str, str]:
        return ("not_read", REASONS["not_read"]) if self.is_unread else asset.why_unwatched()

    def _log_unwatched(self) -> None:
        """Once for each asset and reason."""
        said, self._said_unwatched = self._said_unwatched, {}
        for asset in self.roster.assets.values() if self.is_unread else self.roster.idle():
            if self.status(asset) == "unwatched":
                reason, sentence = self.why_unwatched(asset)
                self._said_unwatched[asset.name] = reason
                if said.get(asset.name) != reason:
                    line = "%s is unwatched (%s): %s"
                    log.warning(line, asset.name, reason, sentence, extra={"kind": reason})

    def silence_s(self, asset: Asset) -> float:
        return self.caught_up - self.roster.last_seen(asset)

    def tidy(self, crowded: bool) -> None:
        """Let go of silent assets that are on another partition now, or have been silent for long
        with no alarm, and at the cap of those that never had a model."""
        self._log_unwatched()
        shortest_s = self._config.stream.no_data_s or _SHORTEST_SILENCE_S
        candidates = self.roster.silent_since(self.caught_up - shortest_s)
        silent = [asset for asset in candidates if self.status(asset) == "no_data"]
        self.roster.mark([asset for asset in silent if asset not in self._silent])
        self._silent = set(silent)
        elsewhere: Collection[str] = ()
        with contextlib.suppress(StoreDown):
            elsewhere = self._saver.elsewhere(silent) if self._store.up else ()
        gone = self.roster.silent_since(self.caught_up - self._config.stream.forget_s)
        for asset in {*silent, *gone}:
            if asset.name in elsewhere:
                self.roster.move(asset, states.LEAVE, self._pending)
            elif not asset.episode and (
                self.silence_s(asset) > self._config.stream.forget_s
                or (crowded and not asset.record.latest)
            ):
                self.roster.move(asset, states.FORGET, self._pending)

    def collect_anew(self, asset: Asset) -> None:
        self._lifecycle.collect_anew(asset, self._pending)

    def end_spell(self, asset: Asset) -> None:
        if self.roster.assets.get(asset.name) is asset:
            self._lifecycle.end_spell(asset, self._pending)

    def _follow(self, deadline: float, results: Results) -> None:
        """Until the deadline, so that a large fleet stalls nothing."""
        if not self._to_follow and self._generation != self._catalog.generation:
            self._generation = self._catalog.generation
            self._to_follow.extend(self.roster.assets.values())
        if not self._to_follow and self._store.up:
            self._to_follow.extend(a for a in self.roster.ready if a.state is State.CALIBRATING)
        while self._to_follow and time.monotonic() < deadline:
            asset = self._to_follow.popleft()
            if self.roster.assets.get(asset.name) is asset:
                self._lifecycle.follow(asset, results)
        self._lifecycle.service_silent(self.caught_up, results)

    def _patience_s(self, asset: Asset) -> tuple[float, float]:
        """With silence, and with messages that are of no use."""
        configured = self._config.stream.no_data_s
        if not (place := asset.place):
            return configured or _LEARNING_SILENCE_S, configured or _SHORTEST_SILENCE_S
        (group, slot), rules = place, place[0].grid.rules
        silence, idle = (
            configured or max(_SHORTEST_SILENCE_S, ticks * rules.period / SECOND)
            for ticks in (rules.silence + 1, rules.grace + 2)
        )
        if group.may_be_silent(slot):
            return max(silence, _SILENT_STOP_S), max(idle, _SILENT_STOP_S)
        return silence, idle

    def _summary(self, asset: Asset) -> Summary:
        is_held, event = asset.state is not State.DORMANT, asset.episode and asset.episode.last
        status, detail = self.status(asset) if is_held else "no_data", ""
        if status == "unwatched":
            detail = self.why_unwatched(asset)[1]
        elif asset.episode:
            detail = asset.episode.words
        elif asset.collection:
            detail = f"{asset.collection.tally.rows:,} of {self._config.commissioning.rows:,} rows"
        return Summary(
            *(self.topic, self.number, asset.state, status, detail),
            self.roster.last_seen(asset),
            self._patience_s(asset)[0],
            asset.release.version if asset.release else None,
            event.alarm_id if event else None,
            event.severity if event else None,
            asset.need(status),
        )

    def _take_pending(self) -> Results:
        results, self._pending = self._pending, Results()
        return results

    def _admit(
        self, decoded: Decoded, sent_at: float, room: int, results: Results
    ) -> tuple[Samples, list[str]]:
        assets, cap = self.roster.assets, self._config.limits.assets
        # What a removed asset had sent before must not bring it back.
        removals, now = self._catalog.removals, max(sent_at, self.caught_up)
        names = dict.fromkeys(decoded.assets)
        new = [name for name in names if name not in assets and removals.get(name, 0) <= now]
        self._lifecycle.admit(dict.fromkeys(new[: max(0, room)]), results)
        over = set(new[max(0, room) :])
        known = [k for k, name in enumerate(decoded.assets) if name in assets]
        for name, origin in zip(decoded.assets, decoded.origins, strict=True):
            if name in over:
                decoded.refused[origin] = f"more assets than limits.assets ({cap})"
        return decoded.samples.take(np.array(known, np.int64)), [decoded.assets[k] for k in known]

    def _index(self, samples: Samples, first: int, end: int) -> None:
        if self._segment is None or first < self._segment.first:
            self._segment = Segment(first, end, 2**62, 0)
        segment = self._segment
        segment.end = end
        if len(samples):
            segment.earliest = min(segment.earliest, int(samples.stamps.min()))
            segment.latest = max(segment.latest, int(samples.stamps.max()))

    def _retrying(self, write: Callable[[], T]) -> T:
        try:
            return write()
        except Stale:
            log.warning("Redis lost checkpoints of %s[%d]", self.topic, self.number)
            self._saver.forget_stored()
            self.touch()
            return write()

    def _write(self) -> int:
        closed, segment = self._journal.closed, self._segment
        position = Position(self.offset, 0, self.topic_id, self.fingerprint, self.reread_to)
        written = self._saver.write(position, closed, segment)
        closed.clear()
        if segment and segment.end - segment.first >= _SEGMENT_MESSAGES:
            self._segment = None
        self.unsaved_since, self.is_urgent = None, False
        return written
