"""NP1, the transitions that each sensor makes, and the configuration that goes with each.

The transition at row t is (bin at t, bin at t + Δ), coded as `first * n_q + second`. Its
configuration is the sensor's own values at t - Δ + 1 to t - 1, then all sensors at t.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from detector.paper.quantizer import MISSING
from detector.support.arrays import Floats, Ints
from detector.support.blocks import Block
from detector.support.jit import compiled, inlined
from detector.support.lanes import Lanes, where


class Series(NamedTuple):
    """Scaled rows, with the transition that each completes and the length of its run so far."""

    scaled: Floats
    codes: Ints
    runs: Ints

    def without(self, start: int, stop: int, most_values: int) -> "Series":
        """Less the transitions of rows `start` to `stop`, and thinned to `most_values`."""
        codes, every = np.full_like(self.codes, MISSING), 1 + self.codes.size // most_values
        codes[::every] = self.codes[::every]
        codes[start:stop] = MISSING
        return self._replace(codes=codes)


def run_lengths(rows: Floats) -> Ints:
    """For each row, how many rows of its run there are up to it. A row of NaN ends a run."""
    position = np.arange(len(rows))
    gaps = np.where(np.isnan(rows).all(axis=1), position, -1)
    lengths: Ints = position - np.maximum.accumulate(gaps)
    return lengths


def completed(bins: Ints, runs: Ints, n_q: int, delta: int) -> Ints:
    """The code of the transition that each row completes, for each sensor."""
    codes = np.full(bins.shape, MISSING, np.int16)
    first, second = bins[:-delta], bins[delta:]
    codes[delta:] = np.where(
        (first == MISSING) | (second == MISSING), MISSING, first * n_q + second
    )
    codes[runs < 2 * delta] = MISSING
    return codes


@inlined
def code_at(bins: Ints, sensors: Block, end: int, delta: int, n_q: int) -> Lanes:
    """The same for one row, from a ring of bins whose length is a power of two."""
    wrap = len(bins) - 1
    first, second = bins[(end - delta) & wrap, sensors], bins[end & wrap, sensors]
    return where((first == MISSING) | (second == MISSING), MISSING, first * n_q + second)


def visits(codes: Ints) -> Iterator[tuple[int, Ints]]:
    """Each transition in one sensor's codes, with the rows that complete it, in time order."""
    order = np.argsort(codes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        if len(rows) and codes[rows[0]] != MISSING:
            yield int(codes[rows[0]]), rows


def configurations_at(scaled: Floats, sensor: int, ends: Ints, delta: int) -> Floats:
    """The configurations of the transitions that the rows `ends` complete."""
    vectors = np.empty((len(ends), delta - 1 + scaled.shape[1]), np.float32)
    _gather(scaled, sensor, ends, delta, vectors)
    return vectors


@compiled
def _gather(scaled: Floats, sensor: int, ends: Ints, delta: int, vectors: Floats) -> None:
    for k in range(len(ends)):
        t = ends[k] - delta
        for lag in range(delta - 1):
            vectors[k, lag] = scaled[t - delta + 1 + lag, sensor]
        for other in range(scaled.shape[1]):
            vectors[k, delta - 1 + other] = scaled[t, other]
