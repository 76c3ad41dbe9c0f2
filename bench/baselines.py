"""The four baselines of Alamir and Dion's paper, PCA, and River's half-space trees.

Each takes scaled healthy rows and a number of lags, and returns a function from scaled rows to
one raw score for each.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from river.anomaly import HalfSpaceTrees
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoLars
from sklearn.neighbors import LocalOutlierFactor
from sklearn.neural_network import MLPRegressor

from detector.support.arrays import Floats

Scorer = Callable[[Floats], Floats]
Baseline = Callable[[Floats, int], Scorer]


def lagged(rows: Floats, lags: int) -> Floats:
    """Each row, then the `lags` rows before it. The first row stands in for earlier ones."""
    return np.hstack([rows[(np.arange(len(rows)) - lag).clip(0)] for lag in range(lags + 1)])


def _regression(make: Callable[[], Any]) -> Baseline:
    """Each sensor from its own past and all of the others' values, standardised."""

    def fit(healthy: Floats, lags: int) -> Scorer:
        known, sensors = lagged(healthy, lags), range(healthy.shape[1])
        models = [make().fit(np.delete(known, k, axis=1), known[:, k]) for k in sensors]

        def errors(frames: Floats) -> Floats:
            guesses = [models[k].predict(np.delete(frames, k, axis=1)) for k in sensors]
            return np.asarray(frames[:, sensors] - np.transpose(guesses))

        size = errors(known).std(axis=0) + 1e-9
        return lambda rows: np.sqrt(((errors(lagged(rows, lags)) / size) ** 2).mean(axis=1))

    return fit


def _lof(healthy: Floats, lags: int) -> Scorer:
    model = LocalOutlierFactor(20, novelty=True).fit(lagged(healthy, lags))
    return lambda rows: np.asarray(-model.score_samples(lagged(rows, lags)))


def _autoencoder(healthy: Floats, lags: int) -> Scorer:
    known = lagged(healthy, lags)
    layers = (64, int(np.clip(known.shape[1] // 3, 3, 16)), 64)
    model = MLPRegressor(
        hidden_layer_sizes=layers, activation="tanh", max_iter=100, tol=1e-6, random_state=0
    )
    with warnings.catch_warnings(action="ignore"):
        model.fit(known, known)
    return lambda rows: np.linalg.norm(
        model.predict(lagged(rows, lags)) - lagged(rows, lags), axis=1
    )


def _pca(statistic: str) -> Baseline:
    def fit(healthy: Floats, lags: int) -> Scorer:
        known = lagged(healthy, lags)
        shares = PCA().fit(known).explained_variance_ratio_.cumsum()
        model = PCA(min(int((shares < 0.95).sum()) + 1, known.shape[1] - 1)).fit(known)

        def score(rows: Floats) -> Floats:
            frames = lagged(rows, lags)
            inside = model.transform(frames)
            if statistic == "T²":
                return np.asarray((inside**2 / model.explained_variance_).sum(axis=1))
            return np.asarray(((frames - model.inverse_transform(inside)) ** 2).sum(axis=1))

        return score

    return fit


def _half_space_trees(healthy: Floats, lags: int) -> Scorer:
    """Trained on the healthy rows and then held still, or it would learn a lasting fault."""
    known = lagged(healthy, lags)
    limits = dict(enumerate(zip(known.min(axis=0), known.max(axis=0), strict=True)))
    model = HalfSpaceTrees(n_trees=10, height=10, window_size=len(known), limits=limits, seed=0)
    for frame in known.tolist():
        model.learn_one(dict(enumerate(frame)))
    return lambda rows: np.array(
        [model.score_one(dict(enumerate(frame))) for frame in lagged(rows, lags).tolist()]
    )


BASELINES: dict[str, Baseline] = {
    "Lasso LARS": _regression(lambda: LassoLars(alpha=1e-4)),
    "LOF": _lof,
    "Random forest": _regression(
        lambda: RandomForestRegressor(20, min_samples_leaf=3, max_features=0.3, random_state=0)
    ),
    "Auto-encoder": _autoencoder,
    "PCA T²": _pca("T²"),
    "PCA Q": _pca("Q"),
    "Half-space trees": _half_space_trees,
}
