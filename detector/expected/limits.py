"""How far a sensor may be from its expected value, from the errors on left-out rows."""

from dataclasses import dataclass

import numpy as np

from detector.sensors.traits import ACCURACY
from detector.support.arrays import Bools, Floats
from detector.support.averages import running_mean, slow_share

SPANS = (4, 16, 64)
"""Rows that the error is averaged over: a large one shows soon, and a small one later."""

SMALLEST_LIMIT = 0.3
"""In deviations. A change that is small beside the sensor's everyday swing does not matter."""

UNEXPLAINED = 0.5
"""In deviations. A sensor whose error is usually larger is as good as the weather."""

_STEADY_LIMIT = 3  # For a sensor that never moved, whose scale is 1% of its value.
_MARGIN = 1.5  # Over the left-out errors, since new months are never quite like the old.
_EXPLAINED, _UNMEASURED = 0.35, 3
"""An error that is usually over a third of a deviation, and is no white noise, has a cause that is
not measured, such as the weather. Training understates how far that goes, so the limit grows with
the error's size, to three times for a sensor that nothing explains."""
_WHITE = 6  # Deviations of a mean of white noise: about the limit that it gets.
_QUANTILE = 0.995  # Not the maximum, so that a short fault in training does not set the limit.
_BLOCKS, _BLOCK_QUANTILE = 40, 0.85  # Peaks that come in more than 15% of the blocks are habits.
_FEW_ROWS = 3  # Times the relative error of a quantile from so few independent averages.
_SHORT, _CREEPING = 400, 10_000  # Rows at which limits double, if errors are white or all slow.
_RARE = 0.05  # Of the rows.
_DRIFT_BLOCKS, _DRIFT_MARGIN = 20, 3  # Drift may be thrice any block's mean error, or the noise.

NEVER = 1e9
"""A limit that nothing reaches."""


@dataclass(frozen=True)
class Limits:
    """In each sensor's deviations.

    Attributes:
        averages: (span, sensor), the mean error that gives a score of 1.
        noise: The usual size of the error on one row.
        drift: The most slow drift that is taken for a change of season.
    """

    averages: Floats
    noise: Floats
    drift: Floats

    @classmethod
    def unset(cls, sensors: int) -> "Limits":
        ones = np.ones(sensors, np.float32)
        return cls(np.full((len(SPANS), sensors), NEVER, np.float32), ones, 0 * ones)


def smallest(mean: Floats, scale: Floats, varies: Bools) -> Floats:
    """The smallest change that matters, however well the sensor is predicted."""
    least = np.maximum(SMALLEST_LIMIT, ACCURACY * np.abs(mean) / scale)
    return np.where(varies, least, _STEADY_LIMIT)


def calibrate(
    errors: Floats, variances: Floats, floor: Floats, every: int, is_brief: bool
) -> Limits:
    """Both are (row, sensor), for one row in `every`. An error is NaN where there is none.

    A rare condition, such as the only stop, is new to the fit that left it out. Its errors would
    set the limit for all conditions, so they do not count.
    """
    uncertain = variances > floor**2
    errors = np.where(uncertain & (uncertain.mean(axis=0) <= _RARE), np.nan, errors)
    found = [_of_sensor(own[np.isfinite(own)], every, is_brief) for own in errors.T]
    *averages, noise, drift = np.array(found, np.float32).T
    return Limits(
        np.ascontiguousarray(np.maximum(averages, floor), np.float32), noise.copy(), drift.copy()
    )


def _of_sensor(errors: Floats, every: int, is_brief: bool) -> list[float]:
    if len(errors) < _BLOCKS:
        return [NEVER] * len(SPANS) + [1, 0]
    spans = np.array([max(1, span // every) for span in SPANS])
    seen = np.array([_MARGIN * _habitual_peak(errors, span) for span in spans.tolist()])
    seen *= 1 + _FEW_ROWS * np.sqrt(spans / len(errors))
    # An error that only crept along, as that of a machine that is still warming up does, has shown
    # nothing of how far it goes.
    unseen = (_SHORT + _CREEPING * slow_share(errors, 10) ** 2) / len(errors)
    noise = np.sqrt(np.mean(np.minimum(np.abs(errors), seen[0] * (1 + unseen)) ** 2)) + 0.01
    slow = 1 - _WHITE * noise / np.sqrt(2 * spans) / (seen + 1e-9)
    unmeasured = _UNMEASURED * (np.clip(noise, _EXPLAINED, 1) - _EXPLAINED) * slow
    limits = seen * (1 + np.maximum(unseen, 0 if is_brief else unmeasured))
    drift = max(abs(block.mean()) for block in np.array_split(errors, _DRIFT_BLOCKS))
    return [*limits, noise, _DRIFT_MARGIN * max(drift, noise)]


def _habitual_peak(errors: Floats, span: int) -> float:
    sizes = np.abs(running_mean(errors, span))
    peaks = [block.max() for block in np.array_split(sizes, _BLOCKS)]
    return float(max(np.quantile(sizes, _QUANTILE), np.quantile(peaks, _BLOCK_QUANTILE)))
