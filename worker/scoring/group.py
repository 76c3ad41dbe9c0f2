"""The assets that share a model version: their grids, their scoring state and their episodes."""

import logging

from msgspec import Struct

from detector.streaming import Snapshot, Tracker, rescore, unchanged
from worker.config import condition
from worker.config.schema import AssetClass, Config
from worker.messages import Status
from worker.rows.grid import Grid
from worker.scoring.episode import Episode, Reason
from worker.scoring.results import Results
from worker.scoring.unwatched import REASONS
from worker.times import SECOND
from worker.training.calibration import Part
from worker.training.model import Release

log = logging.getLogger(__name__)


class Saved(Struct):
    """All that a group knows of one asset, and which model it holds for. `stamp` is the time of
    its last row."""

    digest: str
    sensors: tuple[str, ...]
    period: float
    stamp: int
    grid: bytes
    tracker: bytes
    episode: Episode | None


class Group:
    """`unknown` names sensors that its assets send and its model lacks."""

    def __init__(self, release: Release, config: Config, kind: AssetClass) -> None:
        self.release, self.kind = release, kind
        detector = release.model.tuned(config, kind)
        rules = release.model.sampling.rules(
            config.stream.grace_s, kind.hold_s, opening=detector.settings.warm_up
        )
        self.sensors = detector.sensors
        self.grid = Grid(len(self.sensors), rules)
        self.tracker = Tracker(detector, compact=True)
        self.assets: dict[int, str] = {}
        self.episodes: dict[int, Episode] = {}
        self.differs: dict[int, list[str]] = {}
        self.unknown: frozenset[str] = frozenset()
        self._free = [0]
        if kind.off and (absent := condition.parse(kind.off).sensors.difference(self.sensors)):
            log.warning("`off` names %s, which model %s lacks", ", ".join(absent), release.name)

    def add(self, asset: str, saved: Saved | None, part: Part | None, results: Results) -> int:
        """Give an asset a slot. Its saved state may come from any version of any model."""
        if not self._free:
            self._grow()
        slot = self._free.pop()
        self.assets[slot] = asset
        self.grid.reset(slot)
        self.set_part(slot, part)
        if saved:
            self._restore(slot, saved, results)
        return slot

    def set_part(self, slot: int, part: Part | None) -> None:
        self.tracker.adopt(slot, part.values if part else unchanged(len(self.sensors)))
        self.differs.pop(slot, None)
        if part and part.far:
            self.differs[slot] = [found.sensor for found in part.far]

    def remove(self, slot: int) -> None:
        self.differs.pop(slot, None)
        del self.assets[slot]
        self.episodes.pop(slot, None)
        self.tracker.reset(slot)
        self._free.append(slot)

    def save(self, slot: int) -> Saved:
        return Saved(
            self.release.digest,
            self.sensors,
            self.grid.rules.period,
            self.grid.stamp(slot),
            self.grid.save(slot),
            self.tracker.snapshot(slot).to_bytes(),
            self.episodes.get(slot),
        )

    def is_off(self, slot: int) -> bool:
        return bool(self.kind.off) and self.tracker.is_stopped(slot)

    def status(self, slot: int) -> Status:
        return status(self.is_off(slot), slot in self.episodes, self.tracker.ready(slot))

    def why_unscored(self, slot: int) -> tuple[str, str]:
        """If an asset's readings give no scored rows: the reason, and a sentence on it."""
        reason, wait = self.grid.fate(slot)
        if reason == "too_slow":
            sent, fitted = (f"{span / SECOND:g} s" for span in (wait, self.grid.rules.period))
            return reason, f"its rows come every {sent}, and its model's came every {fitted}"
        return reason, REASONS[reason]

    def raise_alarm(self, slot: int, stamp: int, results: Results) -> Episode:
        episode = Episode.raised(self.assets[slot], stamp, self.release, self.tracker, slot)
        self.episodes[slot] = episode
        results.evidence += episode.pin(*self.tracker.recent(slot))
        results.events.append((episode.last, episode.sensors))
        return episode

    def update_alarm(self, slot: int, stamp: int, finding: bool, results: Results) -> None:
        episode = self.episodes[slot]
        if episode.update(stamp, self.release, self.tracker, slot, finding):
            results.events.append((episode.last, episode.sensors))

    def clear_alarm(self, slot: int, stamp: int, reason: Reason, results: Results) -> None:
        episode = self.episodes.pop(slot)
        score = self.tracker.score(slot) if self.tracker.ready(slot) else None
        episode.clear(stamp, self.release, score, reason)
        results.events.append((episode.last, episode.sensors))

    def _restore(self, slot: int, saved: Saved, results: Results) -> None:
        if saved.episode:
            self.episodes[slot] = saved.episode
        if saved.sensors == self.sensors and saved.period == self.grid.rules.period:
            self.grid.restore(slot, saved.grid)
            snapshot = Snapshot.from_bytes(saved.tracker)
            if saved.digest == self.release.digest:
                self.tracker.restore(slot, snapshot)
            else:
                rescore(self.tracker, slot, snapshot)
        if saved.episode and not self.tracker.severity(slot):
            self.clear_alarm(slot, saved.stamp, "model", results)

    def _grow(self) -> None:
        old = len(self.tracker.records)
        new = old + max(1, old // 4)
        self.grid.slots.resize(new)
        self.tracker.slots.resize(new)
        self._free += reversed(range(old, new))


def status(off: bool, in_alarm: bool, ready: bool) -> Status:
    return "off" if off else "alarm" if in_alarm else "ok" if ready else "warming"
