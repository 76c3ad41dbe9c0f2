"""Sensor values on their way to the grid, whatever format they came in."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, compress
from typing import Any

import numpy as np

from detector.support.arrays import Floats, Ints

SOURCE = "$source"
"""Among a reading's sensors, what its source says of itself. It has no value once it has died."""

ON_CHANGE, KEEP_ALIVE, UNTIL_DEATH = 1, 2, 3
"""It sends changes only; it has none to send; it sends changes only, and its death will be told."""

Latest = dict[str, tuple[int, float]]
"""The last time and value of each of some sensors."""


@dataclass(frozen=True)
class Samples:
    """Readings in order of arrival. A reading is some of an asset's values at one time.

    Reading k has the values `values[starts[k]:starts[k + 1]]`, and value v belongs to the sensor
    `names[codes[v]]`. NaN is a value that the source called bad or unknown.
    """

    stamps: Ints
    starts: Ints
    names: list[str]
    codes: Ints
    values: Floats

    def __len__(self) -> int:
        return len(self.stamps)

    @classmethod
    def of_dicts(cls, stamps: Ints, readings: Sequence[dict[str, Any]]) -> "Samples":
        counts = np.fromiter(map(len, readings), np.int64, len(readings))
        keys = list(chain.from_iterable(readings))
        values = np.fromiter(chain.from_iterable(map(dict.values, readings)), float, len(keys))
        names = list(readings[0]) if readings else []
        if keys == names * len(readings):
            codes: Ints = np.tile(np.arange(len(names)), len(readings))
        else:
            names = list(dict.fromkeys(keys))
            codes = _coded(keys, names)
        return cls(stamps, _starts(counts), names, codes, values)

    @classmethod
    def of_table(cls, stamps: Ints, names: Sequence[str], rows: Floats) -> "Samples":
        """NaN is a value that was not sent, and infinity one that was sent as bad."""
        present = ~np.isnan(rows)
        counts, values = present.sum(axis=1), rows[present]
        values[np.isinf(values)] = np.nan
        codes = np.broadcast_to(np.arange(len(names)), rows.shape)[present]
        return cls(stamps[counts > 0], _starts(counts[counts > 0]), list(names), codes, values)

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        names = list(dict.fromkeys(chain.from_iterable(part.names for part in parts)))
        none = np.empty(0, np.int64)
        return cls(
            np.concatenate([none, *(part.stamps for part in parts)]),
            _starts(np.concatenate([none, *(np.diff(part.starts) for part in parts)])),
            names,
            np.concatenate([none, *(_coded(part.names, names)[part.codes] for part in parts)]),
            np.concatenate([np.empty(0), *(part.values for part in parts)]),
        )

    def value_positions(self, picks: Ints) -> Ints:
        """Where the values of the picked readings are."""
        counts = self.starts[picks + 1] - self.starts[picks]
        positions: Ints = np.repeat(self.starts[picks] - _starts(counts)[:-1], counts)
        positions += np.arange(len(positions))
        return positions

    def take(self, picks: Ints) -> "Samples":
        """The picked readings, with only the names that they use."""
        positions = self.value_positions(picks)
        codes = self.codes[positions]
        used = np.bincount(codes, minlength=len(self.names)) > 0
        return Samples(
            self.stamps[picks],
            _starts(self.starts[picks + 1] - self.starts[picks]),
            [self.names[code] for code in np.flatnonzero(used)],
            (np.cumsum(used) - 1)[codes],
            self.values[positions],
        )

    def without(self, names: Sequence[str]) -> "Samples":
        """A reading that has no other sensor stays, empty."""
        is_kept = np.array([name not in names for name in self.names], np.bool_)
        kept = is_kept[self.codes]
        return Samples(
            self.stamps,
            _starts(kept.astype(np.int64))[self.starts],
            [name for name in self.names if name not in names],
            (np.cumsum(is_kept) - 1)[self.codes[kept]],
            self.values[kept],
        )

    def latest(self) -> Latest:
        last = np.full(len(self.names), -1)
        np.maximum.at(last, self.codes, np.arange(len(self.codes)))
        stamps = self.stamps[np.searchsorted(self.starts, last[last >= 0], "right") - 1].tolist()
        pairs = zip(stamps, self.values[last[last >= 0]].tolist(), strict=True)
        return dict(zip(compress(self.names, last >= 0), pairs, strict=True))

    def after(self, standing: Latest) -> "Samples":
        """With the values that stood before the first reading, as one just ahead of it."""
        start = int(self.stamps[0]) if len(self) else 0
        values = {name: value for name, (stamp, value) in standing.items() if stamp < start}
        if not values:
            return self
        return Samples.joined([Samples.of_dicts(np.array([start - 1]), [values]), self])

    def in_time_order(self) -> "Samples":
        if (np.diff(self.stamps) >= 0).all():
            return self
        return self.take(np.argsort(self.stamps, kind="stable"))

    def column(self, name: str) -> tuple[Ints, Floats]:
        """The readings that hold a sensor, and its values in them."""
        positions = np.flatnonzero(
            self.codes == (self.names.index(name) if name in self.names else -1)
        )
        return np.searchsorted(self.starts, positions, side="right") - 1, self.values[positions]


def _starts(counts: Ints) -> Ints:
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def _coded(keys: Iterable[str], names: list[str]) -> Ints:
    code_of = {name: code for code, name in enumerate(names)}
    return np.fromiter(map(code_of.__getitem__, keys), np.int64)
