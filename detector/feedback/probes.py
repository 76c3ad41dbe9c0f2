"""Faults of our own making, which show how sharp a model is before and after a change."""

from typing import NamedTuple

import numpy as np

from detector.expected.limits import NEVER
from detector.paper.transitions import run_lengths
from detector.parameters import Parameters
from detector.scoring.tracker import Tracker
from detector.support.arrays import Bools, Floats
from detector.support.numbers import rounded

STILL_FOUND = 0.9
"""Of as many probes as a model found before a change. The rest is the chance of where they fall."""

_LIMITS, _LEAST = 2, 1
"""A probe is a step of two limits, or of one deviation if that is more: a plain fault."""
_LEAD, _LENGTH = 150, 150  # Rows. The longest average of an error takes 64.
_PLACES = 2  # For each sensor and direction.
_MOST_SENSORS = 24  # The sharpest. More would only take time.


class Probe(NamedTuple):
    """A step of `size`, in the sensor's own units, in the rows from `start` on."""

    sensor: int
    size: float
    start: int

    def in_words(self, model: Parameters) -> str:
        size = rounded(abs(self.size), abs(self.size) / 5)
        return f"{model.sensors[self.sensor]} {size} too {'high' if self.size > 0 else 'low'}"


def made_for(model: Parameters, rows: Floats) -> list[Probe]:
    """Spread over these healthy rows, of which those with a value count."""
    count = int((run_lengths(rows) > 0).sum())
    if model.expected is None or count < _LEAD + _LENGTH:
        return []
    limits, scale = model.expected.limits.averages[-1], model.expected.regression.scale
    is_judged = (limits < NEVER) & ~model.traits.context & ~model.traits.kinds.stepped
    sensors = [k for k in np.argsort(limits, kind="stable").tolist() if is_judged[k]]
    steps = [
        (sensor, sign * max(_LIMITS * limits[sensor], _LEAST) * scale[sensor])
        for _ in range(_PLACES)
        for sensor in sensors[:_MOST_SENSORS]
        for sign in (1, -1)
    ]
    starts = np.linspace(0, count - _LEAD - _LENGTH, len(steps)).astype(int).tolist()
    return [Probe(k, float(size), start) for (k, size), start in zip(steps, starts, strict=True)]


def found(model: Parameters, rows: Floats, probes: list[Probe]) -> Bools:
    """Which of them the model is in alarm for, on most of their second half."""
    present, tracker = np.flatnonzero(run_lengths(rows) > 0), Tracker(model)
    results = []
    for sensor, size, start in probes:
        picks = present[start : start + _LEAD + _LENGTH]
        part = rows[picks]
        part[_LEAD:, sensor] += size
        part = np.insert(part, np.flatnonzero(np.diff(picks) > 1) + 1, np.nan, axis=0)
        slots = np.zeros(len(part), np.int64)
        tracker.reset(0)
        results.append(tracker.advance(slots, slots, part).alarm[-_LENGTH // 2 :].mean() > 0.5)
    return np.array(results, np.bool_)
