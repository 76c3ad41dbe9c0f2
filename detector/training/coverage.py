"""Choosing the healthy rows to keep for a later fit, by the conditions that they cover."""

import numpy as np

from detector.paper.transitions import run_lengths
from detector.support.arrays import Floats
from detector.training import reference

BLOCK = 1_500
"""Rows that are kept together. The longest running mean takes a third of them to settle."""

_BINS = 16  # Of each sensor's range: about a third of a deviation each.


def covering(rows: Floats, most: int, newest: int = 0) -> Floats:
    """At most about `most` rows, in their order. The `newest` stay, and so does each block that
    adds most to the rarest conditions: a second winter adds little, and the only stop much."""
    present = np.flatnonzero(run_lengths(rows) > 0)
    if len(present) <= most:
        return reference.without_long_gaps(rows)
    older, latest = np.split(present, [np.searchsorted(present, len(rows) - newest)])
    blocks = [*np.array_split(older, max(1, round(len(older) / BLOCK))), latest]
    low, high = np.nanquantile(rows[present], [0.001, 0.999], axis=0)
    counts = np.array([_counts(rows[block], low, high) for block in blocks])
    chosen, held, room = [len(blocks) - 1], counts[-1], most - len(latest)
    while room > BLOCK / 2:
        gains = np.sqrt(held + counts).sum(axis=1)
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        held, room = held + counts[best], room - len(blocks[best])
    kept = np.zeros(len(rows), np.bool_)
    kept[np.concatenate([blocks[k] for k in chosen])] = True
    return reference.without_long_gaps(np.where(kept[:, None], rows, np.nan))


def kept_of(rows: Floats, most: int) -> Floats:
    """As a model stores them."""
    return reference.without_idle_digits(covering(rows, most))


def _counts(rows: Floats, low: Floats, high: Floats) -> Floats:
    """Of the values in each bin of each sensor."""
    bins = ((rows - low) / np.where(high > low, high - low, 1) * _BINS).clip(0, _BINS - 1)
    cells = (bins + _BINS * np.arange(rows.shape[1]))[np.isfinite(bins)].astype(np.int64)
    return np.bincount(cells, minlength=_BINS * rows.shape[1]).astype(np.float64)
