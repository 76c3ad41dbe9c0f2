"""Scaling and the quantizer: the first step of the method. Feedback changes neither."""

from dataclasses import dataclass

import numpy as np

from detector.arrays import Bools, Floats, Ints
from detector.jit import inlined

MISSING = -1
"""The bin of a missing value, and the code of a transition that has one."""

FARTHEST = 1e6
"""Scaled values are cut off here, so that no sum of squares overflows."""

_LEVELS_APART = 0.5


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

    @classmethod
    def tolerant(cls, rows: Floats, deviation: Floats, steady: Bools, n_q: int) -> "Quantizer":
        """Edges midway between training values, so that no common value sits on one.

        A sensor that keeps to a few levels has edges only between them. Spare edges are infinite.
        """
        mean = np.nanmean(rows, axis=0)
        edges = np.full((len(mean), n_q - 1), np.inf)
        for sensor in np.flatnonzero(~steady):
            values = np.sort((rows[:, sensor] - mean[sensor]) / deviation[sensor])
            values = values[~np.isnan(values)]
            gaps = np.diff(values)
            has_levels = gaps[gaps > _LEVELS_APART].sum() > 0.8 * gaps.sum()
            steps = np.flatnonzero(gaps > (_LEVELS_APART if has_levels else 0))
            if len(steps):
                ranks = np.arange(1, n_q) * len(values) // n_q
                chosen = np.unique(steps[np.searchsorted(steps, ranks).clip(max=len(steps) - 1)])
                edges[sensor, : len(chosen)] = (values[chosen] + values[chosen + 1]) / 2
        return cls(mean, deviation, edges)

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
def bin_of(edges: Floats, sensor: int, value: float) -> int:
    if np.isnan(value):
        return MISSING
    below = 0
    for k in range(edges.shape[1]):
        below += value > edges[sensor, k]
    return below
