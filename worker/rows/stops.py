"""Which rows and readings are those of a stopped machine.

While a missing value leaves the `off` condition open, the machine stays as it was.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from detector.support.arrays import Bools, Floats, Ints
from worker.config.condition import Condition
from worker.intake.samples import Samples
from worker.rows.splitting import split_by

_NEAR_ZERO = 0.05  # Of a sensor's usual reading. A gauge at rest seldom reads exactly zero.
_STOPPED_SHARE = 0.25  # Of the sensors. The rest, such as temperatures, never go to zero.


class Standstill(NamedTuple):
    """A stop as the readings show it, for a class with no `off`: a quarter of the sensors, and at
    least two, are near zero although they usually are not."""

    sensors: dict[str, float]  # The reading under which each of those is near zero.
    needed: float

    @classmethod
    def of(cls, sensors: Sequence[str], healthy: Floats) -> "Standstill":
        limits = {}
        for name, column in zip(sensors, healthy.T, strict=True):
            known = column[np.isfinite(column)]
            if len(known) and (usual := abs(float(np.median(known)))) > known.std() / 2:
                limits[name] = _NEAR_ZERO * usual
        return cls(limits, max(2, _STOPPED_SHARE * len(sensors)))

    def truth(self, column: Callable[[str], Floats]) -> Floats:
        """As `Condition.truth`. A missing value is not near zero."""
        near = sum(np.abs(column(name)) < limit for name, limit in self.sensors.items())
        return np.asarray(near >= self.needed, np.float64)


def stopped_rows(
    condition: Condition,
    sensors: Sequence[str],
    rows: Floats,
    owners: Ints,
    was_off: Callable[[int], bool],
) -> Bools:
    """`was_off` tells an owner's state before these rows."""

    def column(name: str) -> Floats:
        return rows[:, sensors.index(name)] if name in sensors else np.full(len(rows), np.nan)

    truth = condition.truth(column)
    if (open_rows := truth == 0.5).any():
        truth[open_rows] = np.nan
        for owner, picks in split_by(owners, np.flatnonzero(np.isin(owners, owners[open_rows]))):
            truth[picks] = _held(truth[picks], float(was_off(owner)))
    return np.asarray(truth == 1)


def stopped_readings(
    condition: Condition | Standstill, samples: Samples, latest: dict[str, float]
) -> Bools:
    """Whether one asset stood still before its readings, and then after each.

    `latest` holds the last value of each sensor in the condition, and is brought up to date.
    """
    columns = {}
    for name in condition.sensors:
        values, (readings, sent) = np.full(len(samples) + 1, np.nan), samples.column(name)
        values[readings + 1] = sent
        columns[name] = _held(values, latest.get(name, np.nan))
        latest[name] = float(columns[name][-1])
    return np.broadcast_to(condition.truth(columns.__getitem__) == 1, len(samples) + 1)


def _held(values: Floats, before: float) -> Floats:
    last = np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))))
    return np.where(last < 0, before, values[last])
