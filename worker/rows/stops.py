"""Which rows and readings are those of a stopped machine.

While a missing value leaves the `off` condition open, the machine stays as it was.
"""

from collections.abc import Callable, Sequence

import numpy as np

from detector.support.arrays import Bools, Floats, Ints
from worker.config.condition import Condition
from worker.intake.samples import Samples
from worker.rows.splitting import split_by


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


def while_running(condition: Condition, samples: Samples, latest: dict[str, float]) -> Samples:
    """One asset's readings, without those after the first of each stop.

    `latest` holds the last value of each sensor in the condition, and is brought up to date.
    """
    columns = {}
    for name in condition.sensors:
        values, (readings, sent) = np.full(len(samples) + 1, np.nan), samples.column(name)
        values[readings + 1] = sent
        columns[name] = _held(values, latest.get(name, np.nan))
        latest[name] = float(columns[name][-1])
    off = condition.truth(columns.__getitem__) == 1
    return samples.take(np.flatnonzero(~(off[1:] & off[:-1])))


def _held(values: Floats, before: float) -> Floats:
    last = np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))))
    return np.where(last < 0, before, values[last])
