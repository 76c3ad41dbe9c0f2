"""Choosing the settings that the user left open, from the training rows alone."""

from dataclasses import asdict

import numpy as np

from detector.errors import DataError
from detector.paper.transitions import run_lengths
from detector.relations.law import LAGS
from detector.settings import Chosen, Settings
from detector.support.arrays import Bools, Floats

FEWEST_ROWS = 200

_ON_DELAY, _OFF_DELAY = 3, 16
"""Short, since all evidence is an average already."""

_LONGEST_DELTA = 20  # The paper's.
_ROWS_A_TRANSITION = 150  # With fewer, its box would be too tight.
_MOST_NUMBERS = 1_500_000
"""What NP2 and NP3 may hold. It bounds the model's size, and the time that a row takes."""


def choose(settings: Settings, rows: Floats, signal: Floats, varying: Bools) -> Chosen:
    """`varying` marks the sensors that show a time scale. Raises DataError if rows are too few."""
    runs = run_lengths(rows)
    count, sensors = int((runs > 0).sum()), rows.shape[1]
    longest = int(np.clip(min(count // 200, np.median(runs) // 5), 2, _LONGEST_DELTA))
    delta = settings.delta or _decorrelation(signal[:100_000, varying], longest)
    n_w = 4 if sensors <= 64 else 2
    affordable = _MOST_NUMBERS / (sensors * (delta - 1 + sensors) * (2 + n_w))
    window = settings.window or int(np.clip(count // 20, 20, 100))
    defaults = {
        "n_q": int(
            np.clip(np.sqrt(min(count / _ROWS_A_TRANSITION, affordable)), 2 + (affordable >= 9), 12)
        ),
        "delta": delta,
        "window": window,
        "step": max(1, window // 4),
        "on_delay": max(1, window // 5) if settings.published else _ON_DELAY,
        "off_delay": max(1, window // 2) if settings.published else _OFF_DELAY,
        "n_w": None if settings.published else n_w,
    }
    given = {name: value for name, value in asdict(settings).items() if value is not None}
    chosen = Chosen(**(defaults | given))
    needed = chosen.warm_up + 1 if settings.published else max(FEWEST_ROWS, 3 * chosen.warm_up)
    if count < needed:
        raise DataError(f"too little data: {count:,} rows, and at least {needed:,} are needed")
    # The published window holds one run's transitions. Ours goes on over a gap.
    before = chosen.warm_up if settings.published else max(2 * delta, (LAGS + 1) * chosen.stride)
    if (runs > before).sum() < (1 if settings.published else needed // 4):
        raise DataError(
            f"too many gaps: a run needs {before + 1:,} rows to give a score, and the "
            f"longest has {runs.max():,}; at least {needed:,} rows with few gaps are needed"
        )
    return chosen


def _decorrelation(signal: Floats, longest: int) -> int:
    """The lag at which the slower sensors' autocorrelation has fallen to one half."""
    if not signal.size:
        return 2
    centred = np.nan_to_num(
        signal - np.nansum(signal, axis=0) / np.isfinite(signal).sum(axis=0).clip(1)
    )
    half = (centred**2).sum(axis=0) / 2
    above = [
        np.einsum("ij,ij->j", centred[lag:], centred[:-lag]) > half for lag in range(1, longest)
    ]
    lags = 1 + np.cumprod(above, axis=0).sum(axis=0)
    return int(np.clip(np.quantile(lags, 0.6), 2, longest))
