"""NP2, the box that a transition's configurations stay in, and the distance behind r_bound."""

import warnings

import numpy as np

from detector.paper.quantizer import FARTHEST
from detector.support.arrays import Floats
from detector.support.blocks import blocks
from detector.support.halves import widened
from detector.support.jit import compiled, inlined
from detector.support.lanes import total, zeros

_NARROWEST = np.float32(1e-6)
"""Keeps a distance finite when ε is 0 and a bound has no width."""


def box(vectors: Floats, percentile: float) -> tuple[Floats, Floats]:
    """Lower and upper bounds. A component that was always missing is unbounded."""
    lower = np.full(vectors.shape[1], np.inf, np.float32)
    upper = -lower
    _stretch(vectors, lower, upper)
    unseen = lower > upper
    if percentile:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            lower[:], upper[:] = np.nanpercentile(vectors, [percentile, 100 - percentile], axis=0)
    lower[unseen], upper[unseen] = -FARTHEST, FARTHEST
    return lower, upper


@inlined
def distance(vector: Floats, rows: Floats, first: int, epsilon: float) -> float:
    """How far a configuration lies outside the box between rows[first] and the next, summed over
    its components. Missing ones add nothing."""
    found = zeros()
    for part in blocks(rows.shape[1]):
        low, high, value = widened(rows[first, part]), widened(rows[first + 1, part]), vector[part]
        found += max(0, max(low - value, value - high)) / max(_NARROWEST, high - low + epsilon)
    return total(found)  # type: ignore[no-any-return]


@compiled
def _stretch(vectors: Floats, lower: Floats, upper: Floats) -> None:
    for k in range(len(vectors)):
        for j in range(len(lower)):
            value = vectors[k, j]
            lower[j] = value if value < lower[j] else lower[j]
            upper[j] = value if value > upper[j] else upper[j]
