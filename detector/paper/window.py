"""The sliding window: a cell for each transition, and the sums that give the residuals.

With running sums, a new transition adds its terms and the one that leaves takes its own away, so
the cost of a row does not depend on the window's length.

r_conf needs a count and a summed mismatch for each transition. Both live in one integer, the tally,
so that the sum never gathers rounding error.
"""

from typing import Any

import numpy as np

from detector.paper.quantizer import MISSING
from detector.support.arrays import Ints, Records
from detector.support.jit import compiled, inlined

UNSEEN = -1.0
"""The mismatch of a transition that is not in NP1."""

_MISMATCH_UNIT = 1 << 24
_COUNT_SHIFT = 44
_ONE_VISIT = 1 << _COUNT_SHIFT


@inlined
def count(cell: Any, sums: Any, tallies: Ints, sign: int) -> None:
    """Add a cell to its sensor's sums (sign 1) or take it out (sign -1)."""
    sums["law"] = max(0.0, sums["law"] + sign * np.float64(cell["law"]) ** 2)
    if cell["mismatch"] < 0:
        sums["unseen"] += sign
    elif cell["code"] != MISSING:
        tallies[cell["code"]] += sign * (_ONE_VISIT + int(cell["mismatch"] * _MISMATCH_UNIT))
        if cell["bound"] > 0:
            sums["outside"] += sign
            sums["bound"] = max(0.0, sums["bound"] + sign * cell["bound"]) if sums["outside"] else 0


@compiled
def count_all(cells: Records, sums: Records, tallies: Ints) -> None:
    for position in range(len(cells)):
        for sensor in range(len(sums)):
            count(cells[position, sensor], sums[sensor], tallies[sensor], 1)


@inlined
def r_conf(tallies: Ints) -> float:
    """The highest mean mismatch among the window's known transitions."""
    worst = 0.0
    for code in range(len(tallies)):
        if tallies[code]:
            worst = max(worst, (tallies[code] & (_ONE_VISIT - 1)) / (tallies[code] >> _COUNT_SHIFT))
    return worst / _MISMATCH_UNIT
