"""Dividing a batch by a key, with no Python loop over its entries."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from detector.support.arrays import Ints


def split_by(keys: Ints, picks: Ints) -> Iterator[tuple[int, Ints]]:
    """Each key among `keys[picks]`, with its picks in order."""
    picked = keys[picks]
    if len(picks) and (picked == picked[0]).all():
        yield int(picked[0]), picks
        return
    order = np.argsort(picked, kind="stable")
    picks, sorted_keys = picks[order], picked[order]
    edges = [0, *(np.flatnonzero(sorted_keys[1:] != sorted_keys[:-1]) + 1).tolist(), len(picks)]
    for first, last in pairwise(edges):
        if first < last:
            yield int(sorted_keys[first]), picks[first:last]
