"""The bounded sample of rows that a model keeps of each regime."""

import numpy as np

from detector.paper.transitions import run_lengths
from detector.support.arrays import Floats, Ints
from detector.support.packing import MOST_DECIMALS

_MOST_ROWS = 21_000  # Two weeks at one row a minute.
_FEWEST_ROWS = 1_000  # Ten windows, however many sensors there are.
_MOST_VALUES = 160_000  # 1.3 MB in memory, and a fifth of that when rounded and stored.
_BLOCK = 1_000  # Long beside the warm-up that each block costs.
_FINENESS = 100  # Rounding to this share of a sensor's noise adds nothing that a score could show.


def most_rows(sensors: int) -> int:
    return int(np.clip(_MOST_VALUES // sensors, _FEWEST_ROWS, _MOST_ROWS))


def bounded_sample(rows: Floats) -> Floats:
    """As much of the rows as a model keeps of its training data, or of one lesson."""
    return sample(rows, most_rows(rows.shape[1]))


def without_idle_digits(rows: Floats) -> Floats:
    """Rounded far below each sensor's noise, as its second differences show that. Digits beyond
    it say nothing, and would be four fifths of a stored model."""
    decimals = np.full(rows.shape[1], -1)
    for sensor, bends in enumerate(np.abs(np.diff(rows, 2, axis=0)).T):
        if len(bends := bends[bends > 0]):
            decimals[sensor] = max(0, np.ceil(np.log10(_FINENESS) - np.log10(np.median(bends))))
    return rounded_to(rows, decimals)


def rounded_to(rows: Floats, decimals: Ints) -> Floats:
    """A column stays as it is if its decimals are -1, or too many."""
    scale, wanted = 10.0 ** decimals.clip(0, MOST_DECIMALS), decimals <= MOST_DECIMALS
    with np.errstate(over="ignore"):
        near = np.rint(rows * scale) / scale
    return np.where(wanted & (decimals >= 0) & np.isfinite(near), near, rows)


def sample(rows: Floats, most: int, block: int = _BLOCK) -> Floats:
    """All rows if they are few enough, and else evenly spaced blocks with a gap after each."""
    if len(rows) <= most:
        return rows
    blocks = max(2, most // block)
    length = most // blocks - 1
    starts = np.linspace(0, len(rows) - length, blocks).astype(int)
    return joined([rows[start : start + length] for start in starts])


def without_long_gaps(rows: Floats) -> Floats:
    """One empty row ends a run as well as many."""
    present = run_lengths(rows) > 0
    return rows[present | np.roll(present, 1)]


def joined(runs: list[Floats]) -> Floats:
    """The runs one after another, with a row of NaN between them."""
    gap = np.full((1, runs[0].shape[1]), np.nan)
    return np.concatenate([part for run in runs for part in (gap, run)][1:])
