"""Scaling and the quantizer: the first step of the method. Feedback changes neither."""

from dataclasses import dataclass

import numpy as np

from detector.support.arrays import Floats, Ints
from detector.support.blocks import Block
from detector.support.jit import inlined
from detector.support.lanes import Lanes, isnan, where

MISSING = -1
"""The bin of a missing value, and the code of a transition that has one."""

FARTHEST = 1e6
"""Scaled values are cut off here, so that no sum of squares overflows."""


@dataclass(frozen=True)
class Quantizer:
    """Each sensor's mean and deviation, and its n_q - 1 bin edges in scaled units."""

    mean: Floats
    deviation: Floats
    edges: Floats

    @classmethod
    def published(cls, rows: Floats, n_q: int) -> "Quantizer":
        """Edges at the k / n_q quantiles, by linear interpolation."""
        mean, deviation = np.nanmean(rows, axis=0), np.nanstd(rows, axis=0)
        constant = np.nanmin(rows, axis=0) == np.nanmax(rows, axis=0)
        mean[constant], deviation[constant] = np.nanmin(rows, axis=0)[constant], 1
        levels = np.arange(1, n_q) / n_q
        edges = [np.nanquantile(column, levels) for column in ((rows - mean) / deviation).T]
        return cls(mean, deviation, np.array(edges))

    def scale(self, rows: Floats) -> Floats:
        scaled: Floats = np.clip((rows - self.mean) / self.deviation, -FARTHEST, FARTHEST)
        return scaled

    def bins(self, scaled: Floats) -> Ints:
        """A value on an edge is in the lower bin."""
        bins = np.empty(scaled.shape, np.int16)
        for sensor, edges in enumerate(self.edges):
            bins[:, sensor] = np.searchsorted(edges, scaled[:, sensor], side="left")
        bins[np.isnan(scaled)] = MISSING
        return bins


@inlined
def bin_of(edges: Floats, sensors: Block, value: Lanes) -> Lanes:
    """`edges` is (edge, sensor)."""
    below = where(isnan(value), MISSING, 0)
    for k in range(len(edges)):
        below += value > edges[k, sensors]
    return below
