"""What a sensor offers to the expected values of the others. All are in its deviations.

the value itself
its running means over LAGS spans, less the value: a temperature follows its load with a lag
HINGES hinge functions of the value, which bend a straight line into a curve
the same running means of its square, since heat grows with the square of a current
"""

import numpy as np

from detector.memory.tables import ExpectedTables
from detector.support.arrays import Floats, Ints
from detector.support.blocks import Block
from detector.support.jit import compiled, inlined
from detector.support.lanes import Lanes, squared, zeros

INPUT, EXPECTED = 0, 1  # An asset keeps running means of each input, and of its expected value.

PARTNERS = 6
"""The most sensors that one reads. More did no better on plants of 40 sensors, and spread one
sensor's fault over more others."""

LAGS, HINGES = 4, 4
FIRST_LAG, FIRST_HINGE, FIRST_SQUARE = 1, 1 + LAGS, 1 + LAGS + HINGES
USED = FIRST_SQUARE + LAGS
FEATURES = 16
"""USED, padded with zeros to whole vector registers."""

_LARGEST_SQUARED = np.float32(3)
"""Beyond three deviations the square stays level, or it would rule every extrapolation."""
_ZERO, _HALF = np.float32(0), np.float32(0.5)


@inlined
def start_means(means: Floats, sensors: Block, value: Lanes) -> None:
    """`means` is (2 * LAGS, sensor): those of the value, then those of its square."""
    for lag in range(LAGS):
        means[lag, sensors], means[LAGS + lag, sensors] = value, square(value)


@inlined
def update_means(means: Floats, rates: Floats, sensors: Block, value: Lanes) -> None:
    heat = square(value)
    for lag in range(LAGS):
        means[lag, sensors] += rates[lag] * (value - means[lag, sensors])
        means[LAGS + lag, sensors] += rates[lag] * (heat - means[LAGS + lag, sensors])


@inlined
def fill(features: Floats, means: Floats, knots: Floats, sensors: Block, value: Lanes) -> None:
    """Each array's last axis is the sensor. `means` are those of the rows before this one."""
    heat = square(value)
    features[0, sensors] = value
    for lag in range(LAGS):
        features[FIRST_LAG + lag, sensors] = means[lag, sensors] - value
        features[FIRST_SQUARE + lag, sensors] = means[LAGS + lag, sensors] - heat
    for k in range(HINGES):  # Each points away from the middle, and is zero there.
        beyond = knots[k, sensors] - value if k < HINGES // 2 else value - knots[k, sensors]
        features[FIRST_HINGE + k, sensors] = max(_ZERO, beyond)


@inlined
def weighted(offers: Floats, tables: ExpectedTables, sensor: int, part: Block) -> Lanes:
    """What each of these features adds to a sensor's expected value, over all its partners."""
    terms = zeros()
    for k in range(PARTNERS):
        terms += offers[tables.partners[k, sensor], part] * tables.weights[sensor, k, part]
    return terms


@inlined
def slope(features: Floats, partner: int, weights: Floats, sensor: int, place: int) -> float:
    """How far a sensor's expected value moves with a lasting change in one of its partners."""
    found = weights[sensor, place, 0]
    for k in range(HINGES):
        weight = weights[sensor, place, FIRST_HINGE + k] * (features[FIRST_HINGE + k, partner] > 0)
        found += -weight if k < HINGES // 2 else weight
    return found  # type: ignore[no-any-return]


@inlined
def square(value: Lanes) -> Lanes:
    return squared(min(_LARGEST_SQUARED, abs(value))) * _HALF


def at_rows(values: Floats, picks: Ints, rates: Floats, knots: Floats) -> Floats:
    """The features of the picked rows, as (row, sensor, feature). No value may be missing."""
    found = np.zeros((len(picks), values.shape[1], FEATURES), np.float32)
    means = np.zeros((2 * LAGS, values.shape[1]), np.float32)
    _collect(values, picks, rates, knots.T.copy(), means, found)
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
                fill(found[k].T, means, knots, sensor, values[n, sensor])
            update_means(means, rates, sensor, values[n, sensor])
        k += n == picks[k]
