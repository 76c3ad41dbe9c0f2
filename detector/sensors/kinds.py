"""Sensors whose values are not judged as they come: counters, angles that wrap, and rises."""

from dataclasses import dataclass

import numpy as np

from detector.sensors import codes as no_values
from detector.support.arrays import Bools, Floats, Ints

NO_BASE = -1

_TURNS = (360.0, 2 * np.pi)
_CONCENTRATED = 0.85
"""The mean resultant length above which an angle keeps to one direction, within some 30 degrees.
A prevailing wind reaches 0.7 for months, and then turns."""
_EXPLAINED = 0.2  # The share of a sensor's variance that taking off its base must remove.


@dataclass(frozen=True)
class Kinds:
    """One entry for each sensor.

    Attributes:
        counter: It only counts up, so its steps are watched.
        turn: A full turn, for an angle, and else 0.
        origin: The lowest value that the angle is written with: 0, or minus half a turn.
        direction: Its mean. It is unwrapped to within half a turn of that.
        circling: The angle points everywhere, so its steps are watched.
        base: The sensor that it rises above, as a bearing does over ambient, or NO_BASE.
        codes: (sensor, MOST_CODES), what it sends for no value, or NaN.
        code_rows: The most rows on end that it usually does so.
    """

    counter: Bools
    turn: Floats
    origin: Floats
    direction: Floats
    circling: Bools
    base: Ints
    codes: Floats
    code_rows: Ints

    @classmethod
    def plain(cls, sensors: int) -> "Kinds":
        no, zeros = np.zeros(sensors, np.bool_), np.zeros(sensors)
        bases, codes = (
            np.full(sensors, NO_BASE, np.int32),
            np.full((sensors, no_values.MOST_CODES), np.nan),
        )
        return cls(no, zeros, zeros, zeros, no, bases, codes, 0 * bases)

    @classmethod
    def of(cls, rows: Floats) -> "Kinds":
        codes = no_values.find(rows)
        rows = no_values.blanked(rows, *codes)
        turn, origin = np.array(
            [_turn(column[np.isfinite(column)]) for column in rows.T], float
        ).T.copy()
        mean = np.zeros(len(turn), complex)
        mean[turn > 0] = np.nanmean(np.exp(2j * np.pi * rows[:, turn > 0] / turn[turn > 0]), axis=0)
        circling = (turn > 0) & (np.abs(mean) < _CONCENTRATED)
        circling &= (
            np.isfinite(np.diff(rows, axis=0)).sum(axis=0) > np.isfinite(rows).sum(axis=0) / 4
        )
        direction = origin + (np.angle(mean) / (2 * np.pi) * turn - origin) % np.maximum(turn, 1)
        counter = counters(rows) & (turn == 0)
        return cls(
            counter, turn, origin, direction, circling, _bases(rows, ~counter & (turn == 0)), *codes
        )

    @property
    def stepped(self) -> Bools:
        return self.counter | self.circling

    def without_codes(self, rows: Floats) -> Floats:
        return no_values.blanked(rows, self.codes, self.code_rows)

    def watched(self, rows: Floats) -> Floats:
        """The rows as they are judged. A counter's reset is a missing value."""
        rows = self.without_codes(rows)
        signal, stepped, angle = rows.copy(), self.stepped, self.turn > 0
        before = np.roll(rows[:, stepped], 1, axis=0)
        before[:1] = np.nan
        reset = self.counter[stepped] & (rows[:, stepped] < np.minimum(before, before / 2))
        signal[:, stepped] = np.where(reset, np.nan, rows[:, stepped] - before)
        centre = np.where(self.circling, 0, self.direction)[angle]
        signal[:, angle] = centre + _wrapped(signal[:, angle] - centre, self.turn[angle])
        return signal


def counters(rows: Floats) -> Bools:
    steps = np.diff(rows, axis=0)
    rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    resets = ((steps < 0) & (rows[1:] < rows[:-1] / 2)).sum(axis=0)
    found: Bools = (rises >= 2) & (falls - resets <= rises // 200) & (resets <= rises // 20)
    return found


def _bases(rows: Floats, levels: Bools) -> Ints:
    """The lowest of the sensors that one stays above and moves with. A sensor that stops at zero
    needs none, and a base has none itself."""
    sample = rows[:: 1 + rows.size // 50_000]
    levels = levels & ((sample == 0).mean(axis=0) < 0.01)
    centred = np.nan_to_num(sample - np.nanmean(rows, axis=0))
    moments, means = centred.T @ centred, np.nanmean(rows, axis=0)
    bases = np.full(len(levels), NO_BASE, np.int32)
    for sensor in np.flatnonzero(levels):
        removed = 2 * moments[sensor] - moments.diagonal()
        fits = levels & (removed > _EXPLAINED * moments[sensor, sensor])
        fits[fits] = (sample[:, fits] >= sample[:, [sensor]]).mean(axis=0) < 0.05
        if (fits := fits & (means < means[sensor])).any():
            bases[sensor] = np.where(fits, means, np.inf).argmin()
    bases[bases[bases != NO_BASE]] = NO_BASE
    return bases


def _turn(values: Floats) -> tuple[float, float]:
    """An angle fills one turn, and its jumps from end to end are ordinary steps once wrapped.
    A machine that stops also jumps from end to end, but always to the same value."""
    steps = np.diff(values)
    for turn in _TURNS:
        origin = 0 if values.min() >= 0 else -turn / 2
        fills = origin - 1e-3 <= values.min() and values.max() <= origin + turn + 1e-3
        jumps = np.abs(steps) > 0.75 * turn
        if fills and np.ptp(values) > 0.97 * turn and jumps.any():
            sizes = np.abs(_wrapped(steps, turn))
            ordinary = np.median(sizes[jumps]) <= 3 * np.quantile(sizes, 0.99) < 1.5 * turn
            ends = (values < origin + turn / 8), (values > origin + turn * 7 / 8)
            if ordinary and all(len(np.unique(values[end])) > 3 for end in ends):
                return turn, origin
    return 0, 0


def _wrapped(angles: Floats, turn: Floats | float) -> Floats:
    return np.asarray(angles - turn * np.floor(angles / turn + 0.5))
