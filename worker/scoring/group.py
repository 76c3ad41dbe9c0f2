"""The assets that share a model version: their grids, their scoring state and their episodes."""

import logging

import numpy as np
from msgspec import Struct

from detector.streaming import Snapshot, Tracker, rescore
from detector.support.arrays import Floats
from worker.config import condition
from worker.config.schema import AssetClass, Config
from worker.intake.samples import UNTIL_DEATH, Latest
from worker.messages import Status
from worker.outlook.watch import Outlook
from worker.rows.grid import Grid, standing_values
from worker.scoring.alarms import Alarms
from worker.scoring.episode import Episode
from worker.scoring.results import Results
from worker.scoring.unwatched import REASONS
from worker.times import SECOND
from worker.training.calibration import Calibration
from worker.training.model import Release, Tuning

_QUIET_ROWS = 400  # Twice what a window needs to fill, and a plain fault to alarm.
_RUNNING_SHARE = 0.9  # The rest allows for lost messages.

log = logging.getLogger(__name__)


class Window(Struct):
    """All that a group knows of one asset, and which model it holds for. `stamp` is the time of
    its last row. `answers` are the verdicts on it that this model holds, and `drift` is the slow
    change that it has been allowed on the fits of this `lineage`."""

    digest: str
    sensors: tuple[str, ...]
    period: float
    stamp: int
    grid: bytes
    tracker: bytes
    episode: Episode | None
    answers: tuple[str, ...] = ()
    lineage: int = 0
    drift: Floats | None = None
    outlook: Outlook | None = None

    @property
    def standing(self) -> Latest:
        return standing_values(self.grid, self.sensors)


class Group:
    """`unknown` names sensors that its assets send and its model lacks."""

    def __init__(self, release: Release, config: Config, asset_class: AssetClass) -> None:
        self.release, self.asset_class = release, asset_class
        detector = release.model.tuned(Tuning.of(config, asset_class))
        self.sensors, sampling = detector.sensors, release.model.sampling
        warm_up = detector.settings.warm_up
        rules = sampling.rules(self.sensors, asset_class, config.stream.grace_s, opening=warm_up)
        self.grid = Grid(rules)
        self.tracker = Tracker(detector)
        self.assets: dict[int, str] = {}
        self.alarms = Alarms(release, self.tracker, config, asset_class)
        self.episodes = self.alarms.episodes
        self.differs: dict[int, list[str]] = {}
        self.unknown: frozenset[str] = frozenset()
        self._free = [0]
        if asset_class.off and (
            absent := condition.parse(asset_class.off).sensors.difference(self.sensors)
        ):
            log.warning("`off` names %s, which model %s lacks", ", ".join(absent), release.name)
        if doubt := release.model.origin.misread_under(config.input):
            log.warning("model %s %s", release.name, doubt)

    def add(
        self, asset: str, window: Window | None, calibration: Calibration, results: Results
    ) -> int:
        """Give an asset a slot. Its window may come from any version of any model."""
        if not self._free:
            self._grow()
        slot = self._free.pop()
        self.assets[slot] = asset
        try:
            self.grid.reset(slot)
            self.calibrate(slot, calibration)
            self.alarms.resume(
                slot, *((window.episode, window.outlook) if window else (None, None))
            )
            if window:
                self._restore(slot, window)
                self.alarms.follow_model(slot, window.stamp, results)
        except Exception:
            self.remove(slot)
            raise
        return slot

    def calibrate(self, slot: int, calibration: Calibration) -> None:
        self.tracker.adopt(slot, calibration.values_for(self.sensors))
        self.differs.pop(slot, None)
        if far := calibration.far:
            self.differs[slot] = [found.sensor for found in far]

    def remove(self, slot: int) -> None:
        self.differs.pop(slot, None)
        del self.assets[slot]
        self.alarms.forget(slot)
        self.tracker.reset(slot)
        self._free.append(slot)

    def save(self, slot: int) -> Window:
        return Window(
            self.release.digest,
            self.sensors,
            self.grid.rules.period,
            self.grid.stamp(slot),
            self.grid.save(slot),
            self.tracker.snapshot(slot).to_bytes(),
            self.episodes.get(slot),
            tuple(answer.id for answer in self.release.model.answers_to(self.assets[slot])),
            self.release.model.lineage,
            self.tracker.drift(slot),
            self.alarms.outlooks.get(slot),
        )

    def is_off(self, slot: int) -> bool:
        return bool(self.asset_class.off) and self.tracker.is_stopped(slot)

    def may_be_silent(self, slot: int) -> bool:
        """A stopped machine has no changes to send, and this source would have told its death."""
        return self.grid.source(slot) == UNTIL_DEATH and self.is_off(slot)

    def is_seen_healthy(self, slot: int, now: int) -> bool:
        """A stop or a silence hides a fault, so the rows that it keeps must be of a machine that
        has run until `now`."""
        if slot in self.episodes or self.tracker.quiet_rows(slot) < _QUIET_ROWS:
            return False
        stamps, rows = self.tracker.recent(slot)
        if now - stamps[0] > 2 * len(stamps) * self.grid.rules.period:
            return False
        stopped = self.release.model.standstill.truth(
            lambda name: rows[:, self.sensors.index(name)]
        )
        return bool((np.isfinite(rows).any(axis=1) & (stopped < 1)).mean() > _RUNNING_SHARE)

    def status(self, slot: int) -> Status:
        return status(self.is_off(slot), slot in self.episodes, self.tracker.ready(slot))

    def why_unscored(self, slot: int) -> tuple[str, str]:
        """If an asset's readings give no scored rows: the reason, and a sentence on it."""
        reason, wait = self.grid.fate(slot)
        if reason == "too_slow":
            sent, fitted = (f"{span / SECOND:g} s" for span in (wait, self.grid.rules.period))
            return reason, f"its rows come every {sent}, and its model's came every {fitted}"
        return reason, REASONS[reason]

    def _restore(self, slot: int, window: Window) -> None:
        if window.sensors == self.sensors and window.period == self.grid.rules.period:
            self.grid.restore(slot, window.grid)
            snapshot = Snapshot.from_bytes(window.tracker)
            if window.digest == self.release.digest:
                self.tracker.restore(slot, snapshot)
            else:
                is_later_fit = window.lineage == self.release.model.lineage
                rescore(self.tracker, slot, snapshot, window.drift if is_later_fit else None)
                self._follow_answers(slot, window)
        else:
            self.grid.hold(slot, window.standing, self.sensors)

    def _follow_answers(self, slot: int, window: Window) -> None:
        answers, episode = self.release.model.answers_to(self.assets[slot]), window.episode
        if set(window.answers).difference(answer.id for answer in answers):
            self.tracker.revoke(slot)
        for answer in answers:
            if episode and answer.id not in window.answers and episode.told_at <= answer.at:
                self.alarms.accept(slot, bool(answer.gauges_only))

    def _grow(self) -> None:
        old = len(self.tracker.records)
        new = old + max(1, old // 4)
        self.grid.slots.resize(new)
        self.tracker.slots.resize(new)
        self._free += reversed(range(old, new))


def status(off: bool, in_alarm: bool, ready: bool) -> Status:
    return "off" if off else "alarm" if in_alarm else "ok" if ready else "warming"
