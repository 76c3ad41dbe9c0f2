"""Which group and slot each asset is scored in, by its number."""

from typing import NamedTuple

import numpy as np

from detector.streaming import Output
from detector.support.arrays import Bools
from worker.rows.ticks import Rows
from worker.scoring.group import Group

_ENTRY = np.dtype([(name, "i8") for name in ("grid", "tracker", "slot", "period", "step")])


class Scored(NamedTuple):
    """The owners of the rows are the assets' numbers."""

    rows: Rows
    off: Bools
    out: Output


class Places:
    """`table` has the same for whole batches, with the addresses of the grid and the tracker.

    An entry of it is void once its asset is not in `of`, which keeps the group alive.
    """

    def __init__(self) -> None:
        self.of: dict[int, tuple[Group, int]] = {}
        self.table = np.zeros(16, _ENTRY)

    def set(self, number: int, group: Group, slot: int) -> None:
        if number >= len(self.table):
            self.table = np.concatenate([self.table, np.zeros(number + 1, _ENTRY)])
        grid, tracker, self.of[number] = group.grid, group.tracker, (group, slot)
        steps = int(grid.rules.period), tracker.model.settings.step
        self.table[number] = grid.slots.address, tracker.slots.address, slot, *steps
