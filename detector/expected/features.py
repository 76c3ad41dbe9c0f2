"""What a sensor offers to the expected values of the others. All are in its deviations.

the value itself
its running means over LAGS spans, less the value: a temperature follows its load with a lag
HINGES hinge functions of the value, which bend a straight line into a curve
the same running means of its square, since heat grows with the square of a current
"""

import numpy as np

from detector.support.arrays import Floats, Ints
from detector.support.jit import compiled, inlined

INPUT, EXPECTED = 0, 1  # An asset keeps running means of each input, and of its expected value.

LAGS, HINGES = 4, 4
FIRST_LAG, FIRST_HINGE, FIRST_SQUARE = 1, 1 + LAGS, 1 + LAGS + HINGES
USED = FIRST_SQUARE + LAGS
FEATURES = 16
"""USED, padded with zeros to whole vector registers."""

_LARGEST_SQUARED = np.float32(3)
"""Beyond three deviations the square stays level, or it would rule every extrapolation."""


@inlined
def start_means(means: Floats, sensor: int, value: float) -> None:
    """`means` is (sensor, 2 * LAGS): those of the value, then those of its square."""
    for lag in range(LAGS):
        means[sensor, lag], means[sensor, LAGS + lag] = value, square(value)


@inlined
def update_means(means: Floats, rates: Floats, sensor: int, value: float) -> None:
    squared = square(value)
    for lag in range(LAGS):
        means[sensor, lag] += rates[lag] * (value - means[sensor, lag])
        means[sensor, LAGS + lag] += rates[lag] * (squared - means[sensor, LAGS + lag])


@inlined
def fill(features: Floats, means: Floats, knots: Floats, sensor: int, value: float) -> None:
    """`means` are those of the rows before this one."""
    squared, zero = square(value), np.float32(0)
    features[sensor, 0] = value
    for lag in range(LAGS):
        features[sensor, FIRST_LAG + lag] = means[sensor, lag] - value
        features[sensor, FIRST_SQUARE + lag] = means[sensor, LAGS + lag] - squared
    for k in range(HINGES):  # Each points away from the middle, and is zero there.
        beyond = knots[sensor, k] - value if k < HINGES // 2 else value - knots[sensor, k]
        features[sensor, FIRST_HINGE + k] = beyond if beyond > zero else zero


@inlined
def slope(features: Floats, partner: int, weights: Floats, sensor: int, place: int) -> float:
    """How far a sensor's expected value moves with a lasting change in one of its partners."""
    total = weights[sensor, place, 0]
    for k in range(HINGES):
        if features[partner, FIRST_HINGE + k] > 0:
            weight = weights[sensor, place, FIRST_HINGE + k]
            total += -weight if k < HINGES // 2 else weight
    return total  # type: ignore[no-any-return]


@inlined
def square(value: float) -> float:
    size = abs(value) if abs(value) < _LARGEST_SQUARED else _LARGEST_SQUARED
    return size * size * np.float32(0.5)  # type: ignore[return-value]


def at_rows(values: Floats, picks: Ints, rates: Floats, knots: Floats) -> Floats:
    """The features of the picked rows, as (row, sensor, feature). No value may be missing."""
    found = np.zeros((len(picks), values.shape[1], FEATURES), np.float32)
    _collect(values, picks, rates, knots, np.zeros((values.shape[1], 2 * LAGS), np.float32), found)
    return found


@compiled
def _collect(
    values: Floats, picks: Ints, rates: Floats, knots: Floats, means: Floats, found: Floats
) -> None:
    for sensor in range(values.shape[1]):
        start_means(means, sensor, values[0, sensor])
    k = 0
    for n in range(picks[-1] + 1):
        for sensor in range(values.shape[1]):
            if n == picks[k]:
                fill(found[k], means, knots, sensor, values[n, sensor])
            update_means(means, rates, sensor, values[n, sensor])
        k += n == picks[k]
