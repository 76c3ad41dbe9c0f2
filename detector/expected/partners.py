"""Choosing the few other sensors that a sensor's expected value is computed from."""

import numpy as np

from detector.expected.features import FIRST_LAG, PARTNERS
from detector.support.arrays import Bools, Floats, Ints

_NOISE = 1e-3  # The variance that no partner is taken to explain.
_SMALLEST_GAIN = 0.01  # Of the variance that is left.


def choose(features: Floats, varies: Bools, offered: Bools) -> Ints:
    """(sensor, PARTNERS). Spare places, at the end, name the sensor itself."""
    sensors = len(varies)
    chosen = np.repeat(np.arange(sensors, dtype=np.int32)[:, None], PARTNERS, axis=1)
    values = features[:, :, 0]
    lagged = [values + features[:, :, FIRST_LAG + lag] for lag in (1, 2)]
    covariance = np.cov(np.hstack([values, *lagged, np.abs(values)]).T)
    for sensor in np.flatnonzero(varies).tolist():
        others = offered & (np.arange(sensors) != sensor)
        few = others.sum() <= PARTNERS
        found = np.flatnonzero(others).tolist() if few else _forward(covariance, sensor, others)
        chosen[sensor, : len(found)] = found
    return chosen


def _forward(covariance: Floats, sensor: int, others: Bools) -> list[int]:
    """The owners of the terms that forward selection picks (a pivoted Cholesky factorisation)."""
    owners = np.arange(len(covariance)) % len(others)
    left, shared = covariance.diagonal() + _NOISE, covariance[sensor].copy()
    factors, offered = np.zeros((len(covariance), 0)), others[owners]
    found: dict[int, None] = {}
    while len(found) < PARTNERS and factors.shape[1] < 2 * PARTNERS:
        gains = np.where(offered, shared**2 / left, 0)
        term = int(gains.argmax())
        if gains[term] < _SMALLEST_GAIN * left[sensor]:
            break
        column = (covariance[term] - factors @ factors[term]) / np.sqrt(left[term])
        shared -= column * column[sensor]
        left = np.maximum(left - column**2, _NOISE)
        factors, offered[term] = np.c_[factors, column], False
        found[int(owners[term])] = None
    return list(found)
