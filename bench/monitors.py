"""Two usual ways to watch a plant, PCA and gradient-boosted expected values, set up with care.

Both are given what makes the most difference on long records. Their errors are averaged over 4, 16
and 64 rows, and judged by limits from rows that the fit has not seen. No limit is under 0.3
deviations or 0.3% of the reading. A gap resets nothing. Each sensor has its own alarm with
hysteresis, and sensors that alarm close together are told as one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
import polars as pl
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingRegressor

from detector.support.arrays import Bools, Floats
from detector.support.averages import running_mean

Errors = Callable[[Floats], Floats]
"""From standardised rows with no missing value to each sensor's error."""

_SPANS = (4, 16, 64)
_MOST_ROWS = 10_000


class Watched(NamedTuple):
    ready: Bools
    alarm: Bools
    raised: Bools
    by_sensor: Floats


def pca(rows: Floats, fitted: Bools) -> Errors:
    """Each sensor's part in Q, with the components that hold 90% of the variance."""
    shares = PCA().fit(rows[fitted]).explained_variance_ratio_.cumsum()
    model = PCA(min(int((shares < 0.9).sum()) + 1, rows.shape[1] - 1)).fit(rows[fitted])
    return lambda new: np.asarray(new - model.inverse_transform(model.transform(new)))


def boosted(rows: Floats, fitted: Bools) -> Errors:
    """Each sensor from the others' values and their running means."""
    sensors, picks = range(rows.shape[1]), np.flatnonzero(fitted)
    picks = picks[:: 1 + len(picks) // _MOST_ROWS]

    def inputs(new: Floats) -> Floats:
        lagged = [new[0] + _means(new - new[0], span) for span in (16, 128)]
        return np.stack([new, *lagged], axis=2)

    def others(features: Floats, sensor: int) -> Floats:
        return np.delete(features, sensor, axis=1).reshape(len(features), -1)

    known = inputs(rows)[picks]
    settings = {"max_iter": 50, "learning_rate": 0.2, "max_bins": 127, "early_stopping": False}
    models = [
        HistGradientBoostingRegressor(**settings).fit(others(known, k), rows[picks, k])
        for k in sensors
    ]

    def errors(new: Floats) -> Floats:
        features = inputs(new)
        return new - np.transpose([models[k].predict(others(features, k)) for k in sensors])

    return errors


class Monitor:
    """Fitted on all rows. Its limits come from two more fits, each on alternate eighths."""

    def __init__(self, method: Callable[[Floats, Bools], Errors], train: Floats) -> None:
        self._mean, deviation = np.nanmean(train, axis=0), np.nanstd(train, axis=0)
        steady = deviation <= 1e-9 * np.abs(self._mean)
        self._scale = np.where(steady, np.abs(self._mean) / 100 + 0.01, deviation)
        rows = self._standardised(train)
        odd = np.arange(len(rows)) * 8 // len(rows) % 2 == 1
        errors = np.where(odd[:, None], method(rows, ~odd)(rows), method(rows, odd)(rows))
        self._peaks = [np.quantile(np.abs(_means(errors, span)), 0.995, axis=0) for span in _SPANS]
        self._floor = np.maximum(0.3, 0.003 * np.abs(self._mean) / self._scale)
        self._errors = method(rows, np.ones(len(rows), np.bool_))
        self._cache: dict[int, Floats] = {}

    def score(self, test: Floats, margin: float) -> Watched:
        """Each limit is `margin` times the 99.5th percentile of the left-out errors."""
        present = ~np.isnan(test).all(axis=1)
        if (key := hash(test.tobytes())) not in self._cache:
            self._cache[key] = self._errors(self._standardised(test)).astype(np.float32)
        sizes = [self._cache[key] / np.maximum(margin * peak, self._floor) for peak in self._peaks]
        parts = np.zeros(test.shape)
        parts[present] = np.max(
            [np.abs(_capped_means(*pair)) for pair in zip(sizes, _SPANS, strict=True)], axis=0
        )
        alarm, raised = _alarms(parts, present)
        by_sensor = np.zeros(test.shape)
        by_sensor[present] = np.abs(_means(sizes[1], _SPANS[1]))
        return Watched(present, alarm, raised, by_sensor)

    def _standardised(self, rows: Floats) -> Floats:
        scaled = pl.DataFrame(
            (rows[~np.isnan(rows).all(axis=1)] - self._mean) / self._scale, orient="row"
        )
        held = scaled.fill_nan(None).fill_null(strategy="forward").fill_null(0)
        return held.to_numpy().clip(-1e3, 1e3)


def _means(values: Floats, span: int) -> Floats:
    return np.transpose([running_mean(np.ascontiguousarray(column), span) for column in values.T])


@numba.njit
def _capped_means(sizes: Floats, span: int) -> Floats:
    """Held to 1.3 limits, so that they fall back as soon as a fault has ended."""
    means, mean = np.zeros(sizes.shape), np.zeros(sizes.shape[1])
    for n in range(len(sizes)):
        means[n] = mean = np.clip(mean + (sizes[n] - mean) / span, -1.3, 1.3)
    return means


@numba.njit
def _alarms(parts: Floats, present: Bools) -> tuple[Bools, Bools]:
    alarm, raised = np.zeros(len(parts), np.bool_), np.zeros(len(parts), np.bool_)
    above, told = np.zeros(parts.shape[1]), np.zeros(parts.shape[1], np.bool_)
    active, quiet_rows = told.copy(), 0
    for n in range(len(parts)):
        if present[n]:
            was_open, quiet_rows = active.any(), quiet_rows + 1
            above = (above + 1) * (parts[n] >= 1)
            active = (above >= 3) | (active & (parts[n] >= 0.7))
            if (active & ~told).any() and (not was_open or quiet_rows > 32):
                raised[n], quiet_rows = True, 0
            told = (told | active) & active.any()
        alarm[n] = active.any()
    return alarm, raised
