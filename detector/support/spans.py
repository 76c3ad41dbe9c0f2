"""The usual range of each sensor's values, and the spans of rows that are marked."""

import warnings

import numpy as np

from detector.support.arrays import Bools, Floats

LONGEST_GLITCH = 3
"""In rows. No machine changes and changes back as fast as that, in the terms of its sampling."""

_FEW = 3  # What comes more often is a habit.


def bulk(signal: Floats) -> tuple[Floats, Floats]:
    """The range of all but each sensor's outer 2% of values."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        low, high = np.transpose([np.nanquantile(column, [0.02, 0.98]) for column in signal.T])
    return low, high


def spans_of(marked: Bools) -> list[list[int]]:
    """The start and stop of each run of True."""
    spans: list[list[int]] = (
        np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2).tolist()
    )
    return spans


def outlying(spans: list[list[int]]) -> list[list[int]]:
    """The few spans that are more than three times as long as all the rest."""
    ranked = sorted(spans, key=lambda span: span[0] - span[1])[: _FEW + 1]
    lengths = [*(stop - start for start, stop in ranked), 0][: _FEW + 1]
    apart = [k for k in range(1, len(lengths)) if lengths[k - 1] > 3 * lengths[k]]
    return ranked[: max(apart, default=0)]
