"""The samples of an asset that has no model yet."""

import numpy as np
from msgspec import Struct, structs

from worker.intake.samples import Samples


class Collection(Struct):
    """How much has been collected. The samples themselves are stored in numbered pieces."""

    counts: dict[str, int] = {}
    latest: dict[str, float] = {}  # Of the sensors in the `off` condition.
    readings: int = 0
    skipped: int = 0
    pieces: int = 0
    stored_rows: int = 0

    def stored(self) -> "Collection":
        """This collection, once its latest samples are stored as one more piece."""
        return structs.replace(self, pieces=self.pieces + 1, stored_rows=self.rows)

    @property
    def rows(self) -> int:
        """Values of the sensor that is sent most often."""
        return max(self.counts.copy().values(), default=0)

    def add(self, samples: Samples, most_sensors: int) -> None:
        self.readings += len(samples)
        counts = np.bincount(samples.codes[~np.isnan(samples.values)], minlength=len(samples.names))
        for name, count in zip(samples.names, counts.tolist(), strict=True):
            if name in self.counts or len(self.counts) < most_sensors:
                self.counts[name] = self.counts.get(name, 0) + count


def first_rows(samples: Samples, rows: int) -> Samples:
    """The samples up to the time at which some sensor has had `rows` values."""
    ordered = samples.in_time_order()
    ends = [len(ordered)]
    for name in ordered.names:
        readings, values = ordered.column(name)
        ends += (readings[~np.isnan(values)][rows - 1 : rows] + 1).tolist()
    return ordered.take(np.arange(min(ends)))
