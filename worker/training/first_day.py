"""An own part that began with a few hours is learned once more, from its asset's first day."""

import math
import zlib

import numpy as np
from msgspec import Struct, structs

from detector import DataError
from detector.streaming import DAY_S
from worker.rows.stretch import Stretch
from worker.times import SECOND
from worker.training import calibration as parts
from worker.training.calibration import Part
from worker.training.model import Release

_ROWS = 500  # One in three minutes follows a day's loads and weather, and adds little to the state.
_DAY = DAY_S * SECOND
_SMALL_MARGIN = 0.25  # With less, another day would add little.
_STAGGER = _DAY // 10  # Assets that began together are not all due in one batch.


class FirstDay(Struct):
    """An overview of the healthy rows: one in `every`, which is one in each `step` microseconds.
    It is looked at from the time `due` on."""

    overview: Stretch
    every: int
    step: int
    due: int

    @classmethod
    def begun(cls, asset: str, part: Part, start: int, release: Release) -> "FirstDay | None":
        """None if the part needs no more rows."""
        if part.values["margin"][0] < _SMALL_MARGIN:
            return None
        due = start + _DAY + zlib.crc32(asset.encode()) * 1_009 % _STAGGER
        period = release.model.sampling.period
        every = math.ceil(_DAY / period / _ROWS)
        return cls(Stretch.empty(len(part.sensors)), every, round(every * period), due)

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

    def review(self, part: Part, release: Release) -> tuple[Part, "FirstDay | None"]:
        """The part to go on with, and this overview if the asset has yet to run for a day."""
        if len(self.overview) < (1 - _SMALL_MARGIN) * _ROWS:
            return part, structs.replace(self, due=self.due + _DAY)
        rows = self.overview.with_gaps(self.step)
        try:
            return parts.learned(rows, part.service, release, self.every), None
        except DataError:
            return part, None
