"""Fitting expected values: a ridge regression of each sensor on the features of a few others.

A sensor's own past is never an input. So a lasting fault cannot become its own expectation.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from detector.expected import features, partners
from detector.expected.features import (
    FEATURES,
    FIRST_HINGE,
    FIRST_LAG,
    FIRST_SQUARE,
    HINGES,
    LAGS,
    PARTNERS,
    USED,
)
from detector.paper.transitions import run_lengths
from detector.sensors.traits import is_flat
from detector.support.arrays import Bools, Floats, Ints
from detector.support.averages import held, slow_share

BINS = 18
"""Of a sensor's histogram: sixteen over its range in training, and one on either side."""

_MOST_ROWS, _MOST_VALUES = 20_000, 1_000_000  # Regressed on. More hardly move some 80 weights.
_RIDGES: tuple[float, ...] = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)
_WORTHWHILE = 1.02  # A richer model must cut the left-out error by 2%, or the simpler one stays.
_SHORTEST_LAG, _LONGEST_LAG = 4, 256  # In rows.
_THERMAL_LAG_S = 3_600  # On fast feeds the longest lag reaches this far, if training is long.
OUTLYING = 3  # Times the error that 80% of the rows stay under. Such a row counts a quarter.
_CALM = 0.98  # The share of the rows on which a sensor moves at its usual speed or less.
LAGS_IN_TRAINING = 20  # A running mean that training holds fewer times over is a mere trend.
_SETTLING = 2  # Time constants of the longest running mean.
_STRETCH = 2_000  # Rows, about as many as a machine's calibration is learned from.
_RARE = 0.005  # The share of the values on either side that lies outside a sensor's range.
_COLUMNS = np.arange(USED)
_FEATURE_SETS = (
    _COLUMNS[:FIRST_LAG],
    _COLUMNS[:FIRST_HINGE],
    np.r_[0, FIRST_HINGE : FIRST_HINGE + HINGES],
    _COLUMNS,
)


@dataclass(frozen=True)
class Regression:
    """Sensor s is expected at `intercepts[s]` plus `weights[s]` times its partners' features.

    Attributes:
        mean, scale: What standardises each sensor. All else is in those units.
        low, high: Its range in training.
        log_density: (sensor, BINS), of its values in training.
        rates: Of the running means.
        knots: (sensor, HINGES).
        partners: (sensor, PARTNERS), the most influential first. Spare places name the sensor.
        weights: (sensor, PARTNERS, FEATURES).
        influence: (sensor, PARTNERS), the deviation of each partner's part in the expected value.
        start_errors: (sensor, LAGS), the error while a running mean has no history to go by.
        usual_speed: How far a value ordinarily gets from its shortest running mean.
        slow_errors: The usual size of the error's mean over a long stretch.
    """

    mean: Floats
    scale: Floats
    low: Floats
    high: Floats
    log_density: Floats
    rates: Floats
    knots: Floats
    partners: Ints
    weights: Floats
    intercepts: Floats
    influence: Floats
    start_errors: Floats
    usual_speed: Floats
    slow_errors: Floats

    def end_slopes(self) -> Floats:
        """(sensor, PARTNERS): the steeper of the slopes at the two ends of each partner's range."""
        hinges = self.weights[:, :, FIRST_HINGE : FIRST_HINGE + HINGES]
        low, high = (side.sum(axis=2) for side in np.split(hinges, 2, axis=2))
        middle = self.weights[:, :, 0]
        return np.asarray(np.maximum(np.abs(middle - low), np.abs(middle + high)))

    def errors(self, signal: Floats) -> Floats:
        """Each value less its expected one, NaN where missing. A missing input is held."""
        present = np.flatnonzero(np.isfinite(signal).any(axis=1))
        measured = (signal[present] - self.mean) / self.scale
        values, found = filled(measured), np.full(signal.shape, np.nan, np.float32)
        chunks = -(-values.size // _MOST_VALUES)
        for picks in np.array_split(np.arange(len(values)), chunks) if chunks else []:
            inputs = features.at_rows(values, picks, self.rates, self.knots)
            for sensor, (read, weights) in enumerate(zip(self.partners, self.weights, strict=True)):
                expected = inputs[:, read].reshape(len(picks), -1) @ weights.ravel()
                found[present[picks], sensor] = measured[picks, sensor] - expected
        return found - self.intercepts


class _Solution(NamedTuple):
    columns: Ints
    coefficients: Floats  # (1 + folds, column): of all rows, then without each fold


def fit(
    signal: Floats,
    scale: Floats,
    varies: Bools,
    edges: list[int],
    period_s: float | None,
) -> list[Regression]:
    """The regression on all rows, then one without each fold. `edges` are the folds' bounds.

    A sensor that does not vary is expected at its mean. One that hardly does explains no other.
    """
    present = np.flatnonzero(np.isfinite(signal).any(axis=1))
    mean = np.nanmean(signal, axis=0)
    measured = ((signal[present] - mean) / scale).astype(np.float32)
    most = min(_MOST_ROWS, _MOST_VALUES // len(mean))
    picks = np.arange(0, len(present), 1 + len(present) // most)
    values, bounds = filled(measured), np.searchsorted(present[picks], edges).tolist()
    rates, knots = _rates(len(present), period_s), _knots(values[picks])
    inputs = features.at_rows(values, picks, rates, knots)
    for lag in np.flatnonzero(len(present) * rates < LAGS_IN_TRAINING):
        inputs[:, :, [FIRST_LAG + lag, FIRST_SQUARE + lag]] = 0
    read = partners.choose(inputs, varies, varies & ~is_flat(mean, scale))
    weights = np.zeros((len(bounds), len(mean), PARTNERS, FEATURES), np.float32)
    intercepts = np.zeros(weights.shape[:2], np.float32)
    slow_errors, stretches = np.ones(len(mean), np.float32), max(8, len(present) // _STRETCH)
    settled = ~unsettled(signal, rates)[present[picks]]
    for sensor in np.flatnonzero(varies & np.isfinite(measured[picks[settled]]).any(axis=0)):
        count = int((read[sensor] != sensor).sum())
        offered = inputs[:, read[sensor, :count], :USED].reshape(len(picks), -1)
        target = np.where(settled, measured[picks, sensor], np.nan)
        columns, found = _solve(offered, target, np.isfinite(target) * 1.0, bounds)
        errors = target - offered[:, columns[1:]] @ found[0, 1:] - found[0, 0]
        columns, found = _solve(offered, target, _trust(errors), bounds)
        errors = target - offered[:, columns[1:]] @ found[0, 1:] - found[0, 0]
        slow_errors[sensor] = _slow_size(errors[np.isfinite(errors)], stretches)
        weights[:, sensor, columns[1:] // USED, columns[1:] % USED] = found[:, 1:]
        intercepts[:, sensor] = found[:, 0]
    influence, start_errors = _sensitivities(inputs[:: 1 + len(inputs) // 2_000], read, weights[0])
    order = np.arange(len(mean))[:, None], np.argsort(-influence, axis=1, kind="stable")
    low, high = _range(values[picks])
    whole = Regression(
        *(mean, scale, low, high, _log_density(values[picks], low, high), rates, knots),
        *(read[order], weights[0][order], intercepts[0], influence[order], start_errors),
        np.quantile(np.abs(inputs[:, :, FIRST_LAG]), _CALM, axis=0).astype(np.float32),
        slow_errors,
    )
    fits = [whole]
    for fold, (start, stop) in enumerate(pairwise(bounds), 1):
        low, high = _range(np.delete(values[picks], slice(start, stop), axis=0))
        own = weights[fold][order], intercepts[fold]
        fits.append(replace(whole, low=low, high=high, weights=own[0], intercepts=own[1]))
    return fits


def unsettled(rows: Floats, rates: Floats) -> Bools:
    """The rows after a gap on which the running means still hold what came before it, such as
    another machine's. There are none if gaps are so frequent that most rows would be."""
    runs = run_lengths(rows)
    found = (np.cumsum(runs == 0) > 0) & (runs <= _SETTLING / rates[-1])
    return np.asarray(found & (2 * found[runs > 0].sum() < (runs > 0).sum()))


def _slow_size(errors: Floats, stretches: int) -> float:
    bound = OUTLYING * np.quantile(np.abs(errors), 0.8)
    bounded = errors.clip(-bound, bound)
    return float(np.sqrt(slow_share(bounded, min(stretches, len(errors))) * np.mean(bounded**2)))


def _trust(errors: Floats) -> Floats:
    """Less for the rows that the others contradict, such as an outage's."""
    outlying = errors / (OUTLYING * np.nanquantile(np.abs(errors), 0.8) + 1e-6)
    return np.asarray(np.nan_to_num(1 / (1 + outlying**2)), np.float64)


def _solve(offered: Floats, target: Floats, trust: Floats, bounds: list[int]) -> _Solution:
    """The features and the ridge that do best on left-out folds. Column -1 is the intercept."""
    table = np.c_[offered, np.nan_to_num(target), np.ones(len(target))] * trust[:, None]
    folds = np.array([table[start:stop].T @ table[start:stop] for start, stop in pairwise(bounds)])
    fitted = folds.sum(axis=0) - np.concatenate([np.zeros_like(folds[:1]), folds])
    firsts = np.arange(0, offered.shape[1], USED)[:, None]
    candidates = [(firsts[:0, 0], _RIDGES[:1])]
    candidates += [((firsts + used).ravel(), _RIDGES) for used in _FEATURE_SETS if len(firsts)]
    best, least = None, np.inf
    for chosen, ridges in candidates:
        columns = np.r_[-1, chosen]
        left_out, gram = folds[:, columns][:, :, columns], fitted[:, columns][:, :, columns]
        for ridge in ridges:
            penalty = np.diag(np.where(columns < 0, 1e-9, ridge) * max(1, (trust**2).sum()))
            found = np.linalg.solve(gram + penalty, fitted[:, columns, -2, None])[..., 0]
            squares = np.einsum("fi,fi->f", found[1:], (left_out @ found[1:, :, None])[..., 0])
            squares += folds[:, -2, -2] - 2 * (found[1:] * folds[:, columns, -2]).sum(axis=1)
            # The sum of roots, so that one odd fold does not decide.
            if (error := np.sqrt(squares.clip(0)).sum()) * _WORTHWHILE < least:
                best, least = _Solution(columns, found), error
    assert best
    return best


def _sensitivities(inputs: Floats, read: Ints, weights: Floats) -> tuple[Floats, Floats]:
    influence = np.zeros(read.shape, np.float32)
    start_errors = np.zeros((len(read), LAGS), np.float32)
    for sensor in range(len(read)):
        parts = inputs[:, read[sensor]] * weights[sensor]
        influence[sensor] = parts.sum(axis=2).std(axis=0)
        lagged = parts[:, :, FIRST_LAG:FIRST_HINGE] + parts[:, :, USED - LAGS : USED]
        start_errors[sensor] = lagged.sum(axis=1).std(axis=0)
    return influence, start_errors


def _rates(rows: int, period_s: float | None) -> Floats:
    longest = max(_LONGEST_LAG, min(_THERMAL_LAG_S / (period_s or np.inf), rows / LAGS_IN_TRAINING))
    return np.asarray(1 / np.geomspace(_SHORTEST_LAG, longest, LAGS), np.float32)


def _knots(values: Floats) -> Floats:
    """Halfway between even steps and quantiles, so that a sparse end of the range gets one too."""
    shares = np.arange(1, HINGES + 1) / (HINGES + 1)
    low, high = np.quantile(values, [0.01, 0.99], axis=0)
    even = low + (high - low) * shares[:, None]
    return np.ascontiguousarray((np.quantile(values, shares, axis=0) + even).T / 2, np.float32)


def _range(values: Floats) -> tuple[Floats, Floats]:
    low, high = np.quantile(values, [_RARE, 1 - _RARE], axis=0).astype(np.float32)
    return low, high


def _log_density(values: Floats, low: Floats, high: Floats) -> Floats:
    bins = ((values - low) / np.maximum(high - low, 1e-6) * (BINS - 3) + 1.5).clip(0, BINS - 1)
    counts = np.array([np.bincount(column, minlength=BINS) for column in bins.T.astype(int)])
    return np.asarray(np.log(counts / len(values) + 0.002), np.float32)


def filled(values: Floats) -> Floats:
    """With the last known value in place of each missing one, and the mean before the first."""
    return np.ascontiguousarray(np.nan_to_num(held(values)).clip(-1e3, 1e3), np.float32)
