"""Completing a calibration while its asset is scored, from a day of healthy running.

One that began with a few hours is learned once more as a whole. One that lacks some sensors gets
those alone, so that nothing which has happened to the others since is taken in.
"""

import math
import zlib

import numpy as np
from msgspec import Struct, structs

from detector.streaming import DAY_S
from worker.rows.stretch import Stretch
from worker.times import SECOND
from worker.training.calibration import Calibration, learned
from worker.training.model import Release

_ROWS = 500  # One in three minutes follows a day's loads and weather, and adds little to the state.
_DAY = DAY_S * SECOND
_SMALL_MARGIN = 0.25  # With less, another day would add little.
_STAGGER = _DAY // 10  # Assets that began together are not all due in one batch.


class Refinement(Struct):
    """An overview of the healthy rows: one in `every`, which is one in each `step` microseconds.
    It is looked at from the time `due` on."""

    overview: Stretch
    sensors: tuple[str, ...]
    every: int
    step: int
    due: int
    is_whole: bool = True

    @classmethod
    def begun(
        cls, asset: str, calibration: Calibration, start: int, release: Release, is_new: bool
    ) -> "Refinement | None":
        """None if the calibration needs no more rows. One that is not new is never learned again
        as a whole: the machine may have changed meanwhile."""
        is_whole = is_new and bool(calibration.values["margin"].max() >= _SMALL_MARGIN)
        if not (is_whole or calibration.pending):
            return None
        due = start + _DAY + zlib.crc32(asset.encode()) * 1_009 % _STAGGER
        period, sensors = release.model.sampling.period, calibration.sensors
        every = math.ceil(_DAY / period / _ROWS)
        return cls(
            Stretch.empty(len(sensors)), sensors, every, round(every * period), due, is_whole
        )

    def suits(self, calibration: Calibration, release: Release) -> bool:
        """False too once a fit has brought a calibration that leaves nothing to learn."""
        step = round(self.every * release.model.sampling.period)
        is_needed = calibration.pending or (self.is_whole and calibration.learned_at)
        return bool(is_needed) and (self.sensors, self.step) == (calibration.sensors, step)

    @property
    def wanted_from(self) -> int:
        """The time from which a row would be added."""
        if len(self.overview) == _ROWS:
            return np.iinfo(np.int64).max
        last = int(self.overview.stamps[-1]) if len(self.overview) else 0
        return last - (last - self._phase) % self.step + self.step

    @property
    def _phase(self) -> int:
        """Each asset's steps begin at times of their own, unless every row is taken."""
        return self.due % self.step if self.every > 1 else 0

    def add(self, healthy: Stretch) -> None:
        reached = np.maximum.accumulate(np.r_[self.wanted_from - 1, healthy.stamps] - self._phase)
        picks = np.flatnonzero(np.diff(reached // self.step))[: _ROWS - len(self.overview)]
        self.overview = Stretch.joined([self.overview, healthy[picks]])

    def review(
        self, old: Calibration, release: Release, now: int
    ) -> tuple[Calibration, "Refinement | None"]:
        """The calibration to go on with, and what is still to be learned. Raises DataError."""
        rows, wanted = self.overview.rows, self.is_whole | np.isin(self.sensors, old.pending)
        stopped = release.model.standstill.truth(lambda name: rows[:, self.sensors.index(name)])
        useful = np.flatnonzero(np.isfinite(rows[:, wanted]).any(axis=1) & (stopped < 1))
        if len(useful) < (1 - _SMALL_MARGIN) * _ROWS:
            return old, structs.replace(self, overview=self.overview[useful], due=now + _DAY)
        at = int(self.overview.stamps[-1])
        new = learned(self.overview.with_gaps(self.step), at, old.service, release, self.every)
        taken = wanted & ~np.isin(self.sensors, new.pending)
        pending = tuple(name for name in old.pending if name in new.pending)
        values = np.where(taken, new.values, old.values)
        new = Calibration.of(values, old.service, release, pending=pending, learned_at=at)
        return new, structs.replace(self.emptied(now), is_whole=False) if pending else None

    def emptied(self, now: int) -> "Refinement":
        return structs.replace(self, overview=self.overview[:0], due=now + _DAY)
