"""One claimed partition: its assets, its place in the log, and its checkpoint."""

import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from worker import metrics
from worker.assets.asset import Asset, SavedAsset
from worker.assets.roster import Fleet
from worker.config.schema import Config
from worker.intake.decoder import Decoded
from worker.intake.reading import Unavailable
from worker.intake.samples import Samples
from worker.learning.offload import Offload
from worker.learning.unheeded import Unheeded
from worker.messages import Status
from worker.scoring.results import Results
from worker.scoring.unwatched import REASONS
from worker.store import histories, parts
from worker.store.alarms import Alarms
from worker.store.catalog import Catalog
from worker.store.checkpoints import Checkpoints, Position, Segment, Stale
from worker.store.connection import Store, StoreDown
from worker.store.models import Models
from worker.stream.journal import Journal
from worker.stream.model_switch import ModelSwitch
from worker.times import SECOND

T = TypeVar("T")

_SEGMENT_MESSAGES = 20_000
_SHORTEST_SILENCE_S = 60.0
_LEARNING_SILENCE_S = 3_600.0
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
        self.fleet = Fleet(shared.config, Models(shared.store).find)
        self.model_switch = ModelSwitch(self.fleet, shared.catalog, shared.store, self.checkpoints)
        alarms = Alarms(shared.store, shared.config.evidence)
        self._journal = Journal(self.checkpoints, alarms, found.announced)
        self._segment: Segment | None = None
        self._forgotten: dict[str, Asset] = {}
        self._arrived: list[str] = []
        self._pending = Results()
        self._settled = time.monotonic()
        self._said_unwatched: dict[str, str] = {}
        self.is_of_new_topic = position.topic_id not in (None, self.topic_id)
        for name, saved in found.assets.items():
            asset = self.fleet.admit(name, saved)
            if saved.model != asset.model:
                asset.drop_history()
                if asset.model not in shared.catalog:
                    self.model_switch.relearn(asset, self._pending)
            self.model_switch.attach(asset, self._pending)

    def start_new_topic(self) -> None:
        log.warning(
            "the topic %s was made anew: reading [%d] from its start", self.topic, self.number
        )
        metrics.ERRORS.labels("log_reset").inc()
        self.offset, self.fingerprint, self.reread_to = 0, None, 0
        self.touch()

    def score(self, decoded: Decoded, first: int, end: int, room: Callable[[], int]) -> Results:
        """Take offsets `first` to `end` - 1. `room` says how many more assets fit."""
        results, samples = self._take_pending(), decoded.samples
        try:
            numbers = self.fleet.numbers(decoded.assets)
        except KeyError:
            samples, names = self._admit(decoded, room(), results)
            numbers = self.fleet.numbers(names)
        if first < self.reread_to:
            self.fleet.settle(results)
            samples, numbers = self.fleet.not_yet_taken(samples, numbers)
        self.fleet.collecting = not self._catalog.wiped
        self.fleet.feed(samples, numbers, time.time(), results)
        self._index(samples, first, end)
        self.offset = end
        self.touch()
        return results

    def maintain(self, deadline: float) -> Results:
        """Follow new model versions, and close episodes that a crash left open."""
        results, patience_s = self._take_pending(), self._config.stream.no_data_s
        if time.monotonic() - self._settled > (patience_s or _SHORTEST_SILENCE_S) * _SETTLING_SHARE:
            self._settled = time.monotonic()
            self.fleet.settle(results)
        self.model_switch.follow(deadline, results)
        if self._journal.has_inherited and not self.model_switch.busy and not results.events:
            assets = self.fleet.assets.values()
            unscored = {a.name for a in assets if not a.attachment and a.model in self._catalog}
            episodes = (asset.episode for asset in assets)
            still_open = {episode.last.alarm_id for episode in episodes if episode}
            read_to = np.inf if self.caught_up else self.offset or 0
            self._journal.close_orphans(read_to, still_open, unscored, results)
        if results.events or results.residuals or self.fleet.has_changes:
            self.touch()
        return results

    def settle(self) -> Results:
        """Take in the rows that were put aside. That gives no alarm events."""
        results, self._settled = Results(), time.monotonic()
        self.fleet.settle(results)
        return results

    def record(self, results: Results) -> None:
        """Store episodes ahead of their events. Raises Fenced; without Redis it goes on."""
        self._journal.add(results, self.offset or 0)
        if self._store.up:
            try:
                self._retrying(self._store_parts)
                self._retrying(self._journal.store)
            except StoreDown as error:
                log.warning("publishing alarms that are not stored yet: %s", error)

    def checkpoint(self) -> int:
        """Call only once Kafka has all results, those of `settle` too. Returns the bytes written.

        Raises Fenced or StoreDown.
        """
        self._retrying(lambda: self._journal.store(everything=True))
        self._retrying(self._store_parts)
        self._register_assets()
        written: int = self._retrying(self._write)
        metrics.CHECKPOINT_BYTES.inc(written)
        return written

    def touch(self) -> None:
        self.unsaved_since = self.unsaved_since or time.monotonic()

    def status(self, asset: Asset) -> Status:
        """Safe to call from another thread."""
        attachment, silence_s, idle_s = asset.attachment, _LEARNING_SILENCE_S, _SHORTEST_SILENCE_S
        if attachment:
            rules = attachment[0].grid.rules
            silence_s = max(_SHORTEST_SILENCE_S, (rules.silence + 1) * rules.period / SECOND)
            idle_s = max(_SHORTEST_SILENCE_S, (rules.grace + 2) * rules.period / SECOND)
        configured = self._config.stream.no_data_s
        if self.silence_s(asset) > (configured or silence_s):
            return "no_data"
        if self.is_unread or self.fleet.idle_s(asset) > (configured or idle_s):
            return "unwatched"
        return attachment[0].status(attachment[1]) if attachment else "learning"

    @property
    def is_unread(self) -> bool:
        since, patience_s = self.unread_since, self._config.stream.no_data_s or _SHORTEST_SILENCE_S
        return since is not None and time.monotonic() - since > patience_s

    def why_unwatched(self, asset: Asset) -> tuple[str, str]:
        return ("not_read", REASONS["not_read"]) if self.is_unread else asset.why_unwatched()

    def log_unwatched(self) -> None:
        """Once for each asset and reason."""
        said, self._said_unwatched = self._said_unwatched, {}
        for asset in self.fleet.assets.values() if self.is_unread else self.fleet.idle():
            if self.status(asset) == "unwatched":
                reason, sentence = self.why_unwatched(asset)
                self._said_unwatched[asset.name] = reason
                if said.get(asset.name) != reason:
                    line = "%s is unwatched (%s): %s"
                    log.warning(line, asset.name, reason, sentence, extra={"kind": reason})

    def silence_s(self, asset: Asset) -> float:
        return self.caught_up - self.fleet.last_seen(asset)

    def forget_silent(self, crowded: bool) -> None:
        """Drop assets that are long gone, and at the cap silent ones that never had a model."""
        forget_s = self._config.stream.forget_s
        for asset in self.fleet.silent_since(self.caught_up - (0 if crowded else forget_s)):
            unproven = crowded and not (asset.attachment or asset.suspended)
            gone = self.silence_s(asset) > forget_s
            if not asset.episode and (gone or (unproven and self.status(asset) == "no_data")):
                self.model_switch.drop_samples(asset)
                self.fleet.forget(asset)
                asset.drop_history()
                asset.learned.parts, self._forgotten[asset.name] = [], asset
                self.touch()

    def relearn(self, asset: Asset) -> None:
        self.model_switch.relearn(asset, self._pending)

    def _take_pending(self) -> Results:
        results, self._pending = self._pending, Results()
        return results

    def _admit(self, decoded: Decoded, room: int, results: Results) -> tuple[Samples, list[str]]:
        assets, cap = self.fleet.assets, self._config.limits.assets
        new = [name for name in dict.fromkeys(decoded.assets) if name not in assets]
        for name in new[: max(0, room)]:
            self.model_switch.attach(self.fleet.admit(name), results)
            self._arrived.append(name)
        if len(new) <= room:
            return decoded.samples, decoded.assets
        known = [k for k, name in enumerate(decoded.assets) if name in assets]
        for name, origin in zip(decoded.assets, decoded.origins, strict=True):
            if name not in assets:
                decoded.refused[origin] = f"more assets than limits.assets ({cap})"
        return decoded.samples.take(np.array(known, np.int64)), [decoded.assets[k] for k in known]

    def _register_assets(self) -> None:
        for asset, other in self.checkpoints.register(self._arrived, list(self._forgotten)).items():
            metrics.IRREGULAR.labels("split").inc()
            log.warning(
                "%s is on %s and on %s[%d], and each is scored apart: key the messages by asset, "
                "or set topics.keyed",
                *(asset, other, self.topic, self.number),
            )
        self._arrived.clear()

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
            self.fleet.mark(changed=True)
            self.touch()
            return write()

    def _store_parts(self) -> None:
        """Ahead of any alarm, so that feedback on it finds them."""
        if self.fleet.new_parts:
            with self.checkpoints.transaction() as pipe:
                for asset in self.fleet.new_parts:
                    parts.write(pipe, asset)
            self.fleet.new_parts.clear()

    def _write(self) -> int:
        changed = self.fleet.changed()
        collected = {a: a.next_piece() for a in changed if a.collection and a.fresh}
        samples: dict[tuple[str, int], Samples | None] = dict.fromkeys(self.model_switch.dropped)
        samples |= {(a.name, whole.pieces - 1): piece for a, (whole, piece) in collected.items()}

        def assets() -> Iterator[tuple[str, SavedAsset | None]]:
            yield from ((name, None) for name in self._forgotten)
            for asset in changed:
                saved = self.fleet.save(asset)
                if asset in collected:
                    saved.collection = collected[asset][0]
                yield asset.name, saved

        closed, segment = self._journal.closed, self._segment
        position = Position(self.offset, 0, self.topic_id, self.fingerprint, self.reread_to)

        def also(pipe: Any) -> int:
            gone = list(self._forgotten.values())
            for asset in gone:
                if asset.name not in self.fleet.assets:
                    parts.write(pipe, asset)
            news = [asset for asset in gone + changed if asset.pieces or asset.history_dropped]
            return sum(histories.write(pipe, asset) for asset in news)

        written = self.checkpoints.write(position, assets(), samples, closed, segment, also)
        for asset in changed:
            asset.note_history_stored()
        for asset, stored in collected.items():
            asset.note_piece_stored(*stored)
        self.fleet.mark(changed=False)
        for done in (self._forgotten, self.model_switch.dropped, closed):
            done.clear()
        if segment and segment.end - segment.first >= _SEGMENT_MESSAGES:
            self._segment = None
        self.unsaved_since = None
        return written
