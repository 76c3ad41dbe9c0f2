"""The bounded history that an asset keeps of its healthy rows: while its model matures, and later
for a spell of a week, when it meets new conditions or its open alarm is called normal.

It has an overview of one row in so many, and excerpts with every row. Half of the excerpts are
evenly spaced, and half hold the largest jumps, which are the starts and stops. A feed that is slow
enough has every row in its overview, and no excerpts. Rows in alarm are left out, with those
just before and after them.

It is stored in named pieces, each of which is written once.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from detector.streaming import DAY_S
from detector.support.arrays import Bools, Floats, Ints, Records
from worker.config.schema import Commissioning
from worker.rows.stretch import Stretch
from worker.times import SECOND
from worker.training.model import Model

FEWEST_SPANS = 4
"""A mature model has seen at least this many times the rows of its first fit."""

SPELL_S, FEWEST_SPELL_ROWS = 7 * DAY_S, 200
"""A week shows the days and nights of a new condition, and the weekend."""

_MOST_VALUES = 170_000  # Of an overview: two weeks of eight sensors at one row a minute.
_PIECE = 500  # Rows. Long beside the 40 that `law` needs to start, and cheap to save while open.
_EXCERPTS = 16  # Of each of the two kinds.
_FLANK_ROWS, _FLANK_S, _FLANK_SHARE = 100, 3_600, 0.05
"""A fault begins before its alarm and lingers after it, for up to an hour if it is one of heat.
While the history is short, that is cut to a share of it."""
_PAUSE = 6  # Flanks. An alarm that is back so soon has only paused, as it does for a stop.
_MOST_ALARMS = 100
_OVERVIEW, _EXCERPT = "overview ", "excerpt "


def overview_room(sensors: int, config: Commissioning) -> int:
    """The most rows that a fit is made on."""
    return max(_MOST_VALUES // sensors, FEWEST_SPANS * config.rows)


def overview_every(sensors: int, period: float, config: Commissioning) -> int:
    """One row in so many covers the commissioning span within that."""
    days = config.days or Commissioning().days
    return max(1, math.ceil(days * DAY_S * SECOND / period / overview_room(sensors, config)))


class SpellOf(Struct):
    """The mature model that a spell is for, and its asset's calibration on that."""

    lineage: int
    calibration: Records


class HistoryProgress(Struct):
    """How much of an asset's history is in its pieces.

    Attributes:
        service: The asset's last service, after which its history begins.
        every: The overview holds one row in so many.
        rows: Healthy rows that the pieces stand for.
        seconds: The time that they span, less that in alarm.
        alarms: The first and last time of each alarm.
        fitted_rows: Those of the last fit that its asset has had.
    """

    service: str
    sensors: tuple[str, ...]
    period: float
    every: int
    rows: int = 0
    seconds: float = 0
    alarms: list[tuple[int, int]] = []
    fitted_rows: int = 0
    spell: SpellOf | None = None

    @property
    def spell_rows(self) -> int:
        return max(FEWEST_SPELL_ROWS, round(SPELL_S * SECOND / self.period))

    def is_complete(self, config: Commissioning) -> bool:
        return self.rows >= self.spell_rows if self.spell else self.maturity(config) >= 1

    def maturity(self, config: Commissioning) -> float:
        if not config.days:
            return 1.0
        by_time = self.seconds / (config.days * DAY_S)
        return min(1.0, by_time, self.rows / (FEWEST_SPANS * config.rows))

    def suits(self, model: Model) -> bool:
        """False too after a rollback, or these rows would bring back the fit that it undid."""
        is_alike = (self.sensors, self.period) == (model.detector.sensors, model.sampling.period)
        if self.spell or model.is_mature:
            return is_alike and bool(self.spell and self.spell.lineage == model.lineage)
        return is_alike and self.fitted_rows <= model.origin.rows

    def due_at(self, model: Model, config: Commissioning) -> int | None:
        """The rows at which the next fit fell due: twice those of the last, or at maturity."""
        if not self.spell and self.rows >= 2 * model.origin.rows:
            return 2 * model.origin.rows
        return self.rows if self.is_complete(config) else None


class History(Struct):
    """`open` holds the rows that are in no piece yet, and `waiting` those for the next piece of the
    overview. `jumps` has the largest jump of each excerpt, by its number."""

    model: str
    progress: HistoryProgress
    open: Stretch
    waiting: Stretch
    jumps: dict[int, float] = {}
    closed: int = 0
    last: int = 0  # The time of the last row that is in a piece.
    alarm_rows: int = 0  # Since then.

    @classmethod
    def begun(cls, name: str, model: Model, service: str, config: Commissioning) -> "History":
        sensors, period = model.detector.sensors, model.sampling.period
        every = overview_every(len(sensors), period, config)
        empty = Stretch.empty(len(sensors))
        return cls(name, HistoryProgress(service, sensors, period, every), empty, empty)

    def add(
        self, stamps: Ints, rows: Floats, alarm: Bools, scales: Floats, config: Commissioning
    ) -> dict[str, Stretch | None]:
        """Take the next rows. Returns the pieces to store, and None for each one to remove."""
        changes: dict[str, Stretch | None] = {}
        edges = np.flatnonzero(np.diff(alarm, prepend=~alarm[:1], append=~alarm[-1:])).tolist()
        for start, stop in pairwise(edges):
            if self.progress.is_complete(config):
                break
            if alarm[start]:
                self._note_alarm(int(stamps[start]), int(stamps[stop - 1]))
                self.alarm_rows += stop - start
                continue
            picks = start + np.flatnonzero(np.isfinite(rows[start:stop]).any(axis=1))
            self.open = Stretch.joined([self.open, Stretch(stamps, rows)[picks]])
            while len(self.open) >= (size := self._piece_rows) > 0:
                if self.progress.is_complete(config):
                    break
                piece, self.open = self.open[:size], self.open[size:]
                changes |= self._close(piece, scales, config)
        if self.progress.is_complete(config):
            self.open = Stretch.empty(rows.shape[1])
        return changes

    @property
    def _piece_rows(self) -> int:
        progress = self.progress
        return min(_PIECE, progress.spell_rows - progress.rows) if progress.spell else _PIECE

    def _note_alarm(self, first: int, last: int) -> None:
        alarms = self.progress.alarms
        if alarms and 0 <= first - alarms[-1][1] < _FLANK_ROWS * self.progress.period:
            first = alarms.pop()[0]
        self.progress.alarms = [*alarms, (first, last)][-_MOST_ALARMS:]

    def _close(
        self, piece: Stretch, scales: Floats, config: Commissioning
    ) -> dict[str, Stretch | None]:
        progress, changes = self.progress, dict[str, Stretch | None]()
        waits = np.diff(piece.stamps, prepend=self.last or piece.stamps[0]).clip(0, DAY_S * SECOND)
        progress.seconds += max(0, int(waits.sum()) - self.alarm_rows * progress.period) / SECOND
        progress.rows += len(piece)
        step = progress.every * progress.period
        picked = piece.thinned(step, self.last) if progress.every > 1 else piece
        self.waiting = Stretch.joined([self.waiting, picked])
        if len(self.waiting) >= _PIECE // 10 or progress.is_complete(config):
            changes[f"{_OVERVIEW}{self.closed}"] = self.waiting
            self.waiting = Stretch.empty(len(scales))
        if progress.every > 1:
            changes[f"{_EXCERPT}{self.closed}"] = piece
            steps = np.nan_to_num(np.abs(np.diff(piece.rows, axis=0)) / scales)
            self.jumps[self.closed] = float(steps.mean(axis=1).max())
            for number in self._surplus():
                changes[f"{_EXCERPT}{number}"] = None
                del self.jumps[number]
        self.closed, self.last, self.alarm_rows = self.closed + 1, int(piece.stamps[-1]), 0
        return changes

    def _surplus(self) -> list[int]:
        """The spacing doubles as the history grows. A jump goes only to make room for a larger."""
        if len(self.jumps) <= 2 * _EXCERPTS:
            return []
        spacing = 1 << (self.closed // _EXCERPTS).bit_length()
        return [
            min((number for number in self.jumps if number % spacing), key=self.jumps.__getitem__)
        ]


class TrainingRows(NamedTuple):
    """What a fit takes of one asset. `excerpts` has every row, unless `is_thinned`."""

    excerpts: Floats
    overview: Floats
    is_thinned: bool

    @classmethod
    def of(cls, progress: HistoryProgress, pieces: dict[str, Stretch]) -> "TrainingRows":
        def joined(kind: str) -> Stretch:
            names = sorted((len(name), name) for name in pieces if name.startswith(kind))
            parts = [pieces[name] for _, name in names]
            return Stretch.joined([Stretch.empty(len(progress.sensors)), *parts])

        def healthy(stretch: Stretch) -> Stretch:
            flank_s = min(_FLANK_S, _FLANK_SHARE * progress.seconds)
            flank_rows = min(_FLANK_ROWS, _FLANK_SHARE * progress.rows)
            flank, kept = max(flank_rows * progress.period, flank_s * SECOND), stretch.stamps >= 0
            for (first, last), (following, _) in pairwise([*progress.alarms, (0, 0)]):
                end = following if 0 < following - last < _PAUSE * flank else last + flank
                kept &= (stretch.stamps < first - flank) | (stretch.stamps > end)
            return stretch[np.flatnonzero(kept)]

        overview = joined(_OVERVIEW)
        excerpts = joined(_EXCERPT) if progress.every > 1 else overview
        return cls(
            healthy(excerpts).with_gaps(progress.period),
            healthy(overview).with_gaps(progress.every * progress.period),
            progress.every > 1 and len(excerpts) < progress.rows,
        )
