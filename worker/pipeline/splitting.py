"""Dividing a batch by a key, with no Python loop over its entries."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from detector.support.arrays import Ints


def split_by(keys: Ints, picks: Ints) -> Iterator[tuple[int, Ints]]:
    """Each key among `keys[picks]`, with its picks in order."""
    picks = picks[np.argsort(keys[picks], kind="stable")]
    sorted_keys = keys[picks]
    edges = [0, *(np.flatnonzero(sorted_keys[1:] != sorted_keys[:-1]) + 1).tolist(), len(picks)]
    for first, last in pairwise(edges):
        if first < last:
            yield int(sorted_keys[first]), picks[first:last]
