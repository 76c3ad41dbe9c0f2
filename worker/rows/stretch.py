"""Some of an asset's grid rows, and one in so many of them by event time."""

import numpy as np
from msgspec import Struct

from detector.support.arrays import Floats, Ints


class Stretch(Struct):
    """Grid rows with their times. Empty rows are left out."""

    stamps: Ints
    rows: Floats

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, picks: slice | Ints) -> "Stretch":
        return Stretch(self.stamps[picks], self.rows[picks])

    def take(self, picks: Ints) -> "Stretch":
        return self[picks]

    @classmethod
    def empty(cls, sensors: int) -> "Stretch":
        return cls(np.zeros(0, np.int64), np.zeros((0, sensors)))

    @classmethod
    def joined(cls, parts: list["Stretch"]) -> "Stretch":
        return cls(
            np.concatenate([part.stamps for part in parts]),
            np.concatenate([part.rows for part in parts]),
        )

    def thinned(self, step: float, last: int) -> "Stretch":
        """The first row in each `step` microseconds. `last` is the time of the row before."""
        return self[np.flatnonzero(np.diff(self.stamps // step, prepend=last // step))]

    def with_gaps(self, step: float) -> Floats:
        """The rows, with an empty one wherever two are not about `step` microseconds apart."""
        waits = np.diff(self.stamps) / step
        return np.insert(self.rows, np.flatnonzero((waits <= 0) | (waits >= 1.9)) + 1, np.nan, 0)
