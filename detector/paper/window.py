"""The sliding window: running sums from which the three residuals are read.

A new transition adds its terms and the one that leaves takes its own away, so the cost of a row
does not depend on the window's length. r_conf needs a count and a summed mismatch for each
transition. Both live in one integer, the tally, so that the sum never gathers rounding error.
"""

from typing import Any

import numpy as np

from detector.paper.quantizer import MISSING
from detector.support.arrays import Ints, Records
from detector.support.jit import inlined

UNSEEN = -2
"""The code, in the window, of a transition that is not in NP1."""

MISMATCH_UNIT = 1 << 24
_COUNT_SHIFT = 44
ONE_VISIT = 1 << _COUNT_SHIFT


@inlined
def count(cell: Any, sums: Any, tallies: Ints, slot: int, sensor: int, sign: int) -> None:
    """Add a cell to the sums (sign 1) or take it out (sign -1)."""
    if cell["code"] == UNSEEN:
        sums["unseen"] += sign
    elif cell["code"] != MISSING:
        tallies[slot, sensor, cell["code"]] += sign * (ONE_VISIT + cell["mismatch"])
        if cell["bound"] > 0:
            sums["outside"] += sign
            sums["bound"] = max(0.0, sums["bound"] + sign * cell["bound"]) if sums["outside"] else 0


@inlined
def r_conf(tallies: Ints, slot: int, sensor: int) -> float:
    """The highest mean mismatch among the window's known transitions."""
    worst = 0.0
    for code in range(tallies.shape[2]):
        tally = tallies[slot, sensor, code]
        if tally:
            worst = max(worst, (tally & (ONE_VISIT - 1)) / (tally >> _COUNT_SHIFT))
    return worst / MISMATCH_UNIT


def tally(cells: Records, tallies: Ints) -> None:
    """Add a window's cells, as (position, sensor), to tallies, as (sensor, transition)."""
    positions, sensors = np.nonzero(cells["code"] >= 0)
    known = cells[positions, sensors]
    np.add.at(tallies, (sensors, known["code"]), ONE_VISIT + known["mismatch"].astype(np.int64))
