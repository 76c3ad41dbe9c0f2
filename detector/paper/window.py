"""The sliding window: a cell for each transition, and the sums that give the residuals.

With running sums, a new transition adds its terms and the one that leaves takes its own away, so
the cost of a row does not depend on the window's length.

r_conf needs a count and a summed mismatch for each transition: its tally. Both are whole numbers,
so that the sum never gathers rounding error.
"""

import numpy as np

from detector.paper.quantizer import MISSING
from detector.support.blocks import Block
from detector.support.columns import Columns
from detector.support.jit import inlined
from detector.support.lanes import Lanes, double, squared, where, whole, zeros

UNSEEN = -1.0
"""The mismatch of a transition that is not in NP1."""

_FULL = 2.0**30
"""What a window of the largest mismatches adds up to. It fits a tally, with room for rounding."""


@inlined
def count(
    cells: Columns, sums: Columns, tallies: Columns, position: int, sensors: Block, sign: int
) -> None:
    """Add the cells at a position to their sensors' sums (sign 1) or take them out (sign -1)."""
    cell, own = cells[position, sensors], sums[sensors]
    own["law"] = max(0, own["law"] + sign * squared(double(cell["law"])))
    own["unseen"] += where(cell["mismatch"] < 0, sign, 0)
    known = sensors[(cell["mismatch"] >= 0) & (cell["code"] != MISSING)]
    code, units = cell["code"], sign * whole(cell["mismatch"] * (_FULL / len(cells)))
    for sensor in known:
        tally = tallies[code[sensor], sensor]
        tally["visits"] += sign
        tally["mismatch"] += units[sensor]
    own = sums[known[cell["bound"] > 0]]
    own["outside"] += sign
    own["bound"] = where(own["outside"] != 0, max(0, own["bound"] + sign * cell["bound"]), 0)


def count_all(cells: Columns, filled: int, sums: Columns, tallies: Columns) -> None:
    """The same for a whole window, into empty sums."""
    law, bound, mismatch, code = (
        cells[name][:filled] for name in ("law", "bound", "mismatch", "code")
    )
    known = (mismatch >= 0) & (code != MISSING)
    sums["law"], sums["unseen"] = (law.astype(float) ** 2).sum(axis=0), (mismatch < 0).sum(axis=0)
    sums["bound"], sums["outside"] = (
        (bound * known).sum(axis=0, dtype=float),
        (bound * known > 0).sum(axis=0),
    )
    places = code[known], known.nonzero()[1]
    np.add.at(tallies["visits"], places, 1)
    np.add.at(
        tallies["mismatch"], places, (mismatch[known] * (_FULL / len(cells))).astype(np.int32)
    )


@inlined
def r_conf(tallies: Columns, sensors: Block, window: int) -> Lanes:
    """The highest mean mismatch among the window's known transitions."""
    worst = zeros()
    for code in range(len(tallies)):
        tally = tallies[code, sensors]
        worst = max(worst, tally["mismatch"] / tally["visits"])  # NaN, with no visits, is ignored.
    return worst * (window / _FULL)
