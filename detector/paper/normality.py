"""The three normality parameters together, and the paper's two incremental-learning steps."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from detector.paper import bounds, configurations, transitions
from detector.paper.transitions import Series
from detector.settings import Chosen
from detector.support.arrays import Floats, Ints
from detector.support.blocks import padded
from detector.support.halves import halved

_CANDIDATES = 128
"""Outside the paper's preset, NP3 looks at about this many evenly spaced visits of a transition.

On noisy data nearly every configuration is uncorrelated, so looking at all takes quadratic time.
"""


class _Region(NamedTuple):
    lower: Floats
    upper: Floats
    vectors: Floats


class Regions(NamedTuple):
    """`Normality` as the kernel reads it. With k = sensor * n_q² + code, a transition has the rows
    `starts[k]` to `starts[k + 1]`: none if it is unknown, and else its box's lower and upper end,
    then the direction of each configuration.

    In a row, the sensor's own past and the values of all sensors are each padded to whole blocks.
    The rows are `exact` in the paper's preset. Otherwise they are `rounded` to 16 bits, since they
    are most of a model's memory: the boxes to half precision, and the directions to whole numbers.
    """

    starts: Ints
    exact: Floats
    rounded: Ints


_Key = tuple[int, int]


@dataclass(frozen=True)
class Normality:
    """What is normal for each sensor and transition, as flat arrays.

    `index[sensor, code]` is the region of a known transition, or -1 (NP1). Region r has the box
    `lower[r]` to `upper[r]` (NP2) and the configurations `vectors[starts[r]:starts[r + 1]]` (NP3).
    """

    index: Ints
    lower: Floats
    upper: Floats
    starts: Ints
    vectors: Floats

    @classmethod
    def fit(cls, series: Series, settings: Chosen) -> "Normality":
        return _flatten(dict(_observe(series, settings)), series.scaled.shape[1], settings)

    def grown(self, series: Series, settings: Chosen) -> "Normality":
        """The "normal" step: add the transitions, widen the boxes, add the configurations."""
        regions = self._by_key()
        for key, new in _observe(series, settings):
            old = regions.get(key)
            regions[key] = new if old is None else _united(old, new, settings)
        return _flatten(regions, len(self.index), settings)

    def reduced(self, series: Series, settings: Chosen) -> "Normality":
        """The "anomaly" step: forget like configurations, and rebuild the boxes from the rest."""
        regions = self._by_key()
        pearson = settings.correlation == "pearson"
        for key, fault in _observe(series, settings):
            if key in regions:
                known = regions.pop(key).vectors
                left = configurations.unlike(known, fault.vectors, settings.zeta, pearson)
                if len(left):
                    regions[key] = _Region(left.min(axis=0), left.max(axis=0), left)
        return _flatten(regions, len(self.index), settings)

    def regions(self, settings: Chosen) -> Regions:
        units = configurations.directions(self.vectors, settings.correlation == "pearson")
        units *= configurations.LENGTH
        if settings.published:
            rows = np.vstack([self.lower, self.upper, units], dtype=np.float32)
        else:  # Outwards, so that a box still holds all that it did.
            boxes = halved(self.lower, -np.inf), halved(self.upper, np.inf)
            rows = np.vstack([*boxes, units.round().astype(np.int16)])
        is_known, counts = self.index.ravel() >= 0, np.diff(self.starts)
        regions, sizes = self.index.ravel()[is_known], np.zeros(self.index.size, np.int32)
        sizes[is_known], places = 2 + counts[regions], np.empty_like(regions)
        places[regions] = np.flatnonzero(is_known)
        order = np.argsort(np.r_[places, places, np.repeat(places, counts)], kind="stable")
        rows = np.hstack([*map(padded, np.hsplit(rows[order], [settings.delta - 1]))])
        starts = np.cumsum(np.r_[0, sizes], dtype=np.int32)
        if settings.published:
            return Regions(starts, rows, rows[:0].astype(np.int16))
        return Regions(starts, rows[:0].astype(np.float32), rows.view(np.int16))

    def _by_key(self) -> dict[_Key, _Region]:
        vectors = np.split(self.vectors, self.starts[1:-1])
        return {
            (int(sensor), int(code)): _Region(self.lower[r], self.upper[r], vectors[r])
            for (sensor, code), r in np.ndenumerate(self.index)
            if r >= 0
        }


def _observe(series: Series, settings: Chosen) -> Iterator[tuple[_Key, _Region]]:
    pearson = settings.correlation == "pearson"
    for sensor in range(series.scaled.shape[1]):
        for code, ends in transitions.visits(np.ascontiguousarray(series.codes[:, sensor])):
            vectors = transitions.configurations_at(series.scaled, sensor, ends, settings.delta)
            lower, upper = bounds.box(vectors, settings.percentile)
            if not settings.published:
                vectors = vectors[:: 1 + len(vectors) // _CANDIDATES]
            vectors = np.where(np.isnan(vectors), np.float32(0), vectors)
            kept = configurations.uncorrelated(vectors, settings.eta, pearson)
            yield (sensor, code), _Region(lower, upper, configurations.capped(kept, settings.n_w))


def _united(old: _Region, new: _Region, settings: Chosen) -> _Region:
    kept = np.concatenate([old.vectors, new.vectors])
    if not settings.published:
        kept = configurations.uncorrelated(kept, settings.eta, settings.correlation == "pearson")
    return _Region(
        np.minimum(old.lower, new.lower),
        np.maximum(old.upper, new.upper),
        configurations.capped(kept, settings.n_w),
    )


def _flatten(regions: dict[_Key, _Region], sensors: int, settings: Chosen) -> Normality:
    keys = sorted(regions)
    index = np.full((sensors, settings.n_q**2), -1, np.int32)
    for r, key in enumerate(keys):
        index[key] = r
    ordered = [regions[key] for key in keys]
    none = np.empty((0, settings.delta - 1 + sensors), np.float32)
    return Normality(
        index,
        np.vstack([none, *(region.lower for region in ordered)]),
        np.vstack([none, *(region.upper for region in ordered)]),
        np.cumsum([0, *(len(region.vectors) for region in ordered)], dtype=np.int32),
        np.vstack([none, *(region.vectors for region in ordered)]),
    )
