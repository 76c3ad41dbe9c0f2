"""A machine's calibration: how each of its sensors reads beside a typical machine of its kind.

    typical = value + shift + slope * (value - base)

That is a gain and an offset. The base is zero, or another sensor that this one rises above: one
bearing runs a tenth hotter than another over ambient, not over 0 °C. A reading of exactly zero is
that of a stopped machine, and is the same on all.

A calibration also widens limits, by two shares: all of them by `margin` if it was learned from less
than a day, and a sensor's by `misfit` if a gain and an offset do not describe it. Zeros change
nothing.
"""

import numpy as np

from detector.memory.state import CALIBRATION
from detector.sensors.kinds import NO_BASE, Kinds
from detector.support.arrays import Floats, Records
from detector.support.averages import held


def unchanged(sensors: int) -> Records:
    """The calibration of a typical machine."""
    return np.zeros(sensors, CALIBRATION)


def of(shift: Floats, slope: Floats) -> Records:
    calibration = np.zeros(shift.shape, CALIBRATION)
    calibration["shift"], calibration["slope"] = shift, slope
    return calibration


def difference(values: Floats, calibration: Records, kinds: Kinds) -> Floats:
    """What the calibration adds to values. Sensors are the last axis of both."""
    return np.asarray(
        calibration["shift"] + calibration["slope"] * (values - _bases(values, kinds))
    )


def to_typical(rows: Floats, calibration: Records, kinds: Kinds) -> Floats:
    """A machine's rows as a typical one would have read."""
    known = _filled(kinds.without_codes(rows))
    return _moved(rows, difference(known, calibration, kinds), kinds)


def to_own(rows: Floats, calibration: Records, kinds: Kinds) -> Floats:
    """A typical machine's rows as this one would have read."""
    typical = _filled(kinds.without_codes(rows))
    own = (typical - calibration["shift"]) / (1 + calibration["slope"])
    own += _bases(own, kinds) * calibration["slope"] / (1 + calibration["slope"])
    return _moved(rows, own - typical, kinds)


def _bases(values: Floats, kinds: Kinds) -> Floats:
    return np.where(kinds.base == NO_BASE, 0, values[..., kinds.base])


def _filled(rows: Floats) -> Floats:
    """A base that is missing counts at its last value, and before its first at that one."""
    return np.nan_to_num(held(held(rows)[::-1])[::-1])


def _moved(rows: Floats, moves: Floats, kinds: Kinds) -> Floats:
    same = (rows == 0) | (rows[..., None] == kinds.codes).any(axis=-1)
    moved, angle = np.where(same, rows, rows + moves), (kinds.turn > 0) & moves.any(axis=0)
    origin = kinds.origin[angle]
    moved[:, angle] = origin + (moved[:, angle] - origin) % kinds.turn[angle]
    return np.where(same, rows, moved)
