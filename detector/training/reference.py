"""The bounded sample of rows that a model keeps of each regime."""

import numpy as np

from detector.support.arrays import Floats

_MOST_ROWS = 21_000  # Two weeks at one row a minute.
_FEWEST_ROWS = 1_000  # Ten windows, however many sensors there are.
_MOST_VALUES = 160_000  # 1.3 MB for each regime.
_BLOCK = 1_000  # Long beside the warm-up that each block costs.


def most_rows(sensors: int) -> int:
    return int(np.clip(_MOST_VALUES // sensors, _FEWEST_ROWS, _MOST_ROWS))


def bounded_sample(rows: Floats) -> Floats:
    """As much of the rows as a model keeps of its training data, or of one lesson."""
    return sample(rows, most_rows(rows.shape[1]))


def sample(rows: Floats, most: int, block: int = _BLOCK) -> Floats:
    """All rows if they are few enough, and else evenly spaced blocks with a gap after each."""
    if len(rows) <= most:
        return rows
    blocks = max(2, most // block)
    length = most // blocks - 1
    starts = np.linspace(0, len(rows) - length, blocks).astype(int)
    return joined([rows[start : start + length] for start in starts])


def joined(runs: list[Floats]) -> Floats:
    """The runs one after another, with a row of NaN between them."""
    gap = np.full((1, runs[0].shape[1]), np.nan)
    return np.concatenate([part for run in runs for part in (gap, run)][1:])
