"""What scoring remembers of each asset, as flat arrays whose first axis is the asset's slot."""

from typing import NamedTuple

import numpy as np

from detector.support.arrays import Floats, Ints, Records

MOST_REGIMES = 8
MOST_SIGNATURES = 16

HEAD = np.dtype(
    [
        ("seen", "i8"),  # Rows ever taken. Positions in the rings follow from it.
        ("run", "i8"),  # Rows since the last gap.
        ("since", "i8"),  # Stamp of the row at which the score crossed the threshold.
        ("score", "f8"),
        ("alarm", "i4"),
        ("rows_in_alarm", "i4"),  # Rows that the alarm has, up to a window.
        ("above", "i4"),
        ("critical", "i4"),
        ("below", "i4"),
        ("regime", "i4"),
        ("rows_in_regime", "i4"),  # Rows since the regime last changed.
        ("uncertain_rows", "i4"),  # Rows for which some value in the history is missing or rounded.
    ]
)
SIGNAL = np.dtype(
    [
        ("last", "f8"),  # The latest value as it came.
        ("resolution", "f8"),  # The resolution that it comes in.
        ("divisor", "f8"),  # What divides all changes since `resolution` was last set.
        ("changes", "i4"),
        ("age", "i4"),  # Rows since it was last measured.
        ("same", "i4"),  # Rows that it has stood still.
        ("level", "f4"),  # The slow drift that is taken off.
        ("gradient", "f4"),  # What the residuals say about that level, since it was last moved.
        ("rounding", "f4"),  # The variance that a coarser resolution than in training adds.
        ("stuck_limit", "f4"),  # Rows that it may stand still at that resolution.
        ("contribution", "f4"),  # The recent size of its law residual.
        ("part", "f4"),  # Of the score.
        ("known", "i4"),  # 1 once `last` holds a value.
    ]
)
PAST = np.dtype([("value", "f4"), ("variance", "f4"), ("mean", "f4"), ("mean_variance", "f4")])
SUMS = np.dtype([("bound", "f8"), ("law", "f8"), ("outside", "i4"), ("unseen", "i4")])
CELL = np.dtype(
    [("bound", "f4"), ("law", "f4"), ("mismatch", "i4"), ("code", "i2"), ("law_code", "i2")]
)


class State(NamedTuple):
    head: Records  # (slot)
    rows: Floats  # (slot, ring, sensor): the latest rows as they came
    stamps: Ints  # (slot, ring): the caller's label for each of them
    signals: Records  # (slot, sensor)
    scaled: Floats  # (slot, sensor, history): NaN where missing
    bins: Ints  # (slot, history, sensor)
    past: Records  # (slot, history, sensor): as `scaled`, with a guess and its variance for NaN
    cells: Records  # (slot, window, sensor): what each transition in the window added to the sums
    sums: Records  # (slot, sensor)
    tallies: Ints  # (slot, sensor, transition): see `window.py`
    evidence: Floats  # (slot, channel, sensor): what the score is made from
    costs: Floats  # (slot, regime): how badly each regime has fitted lately
    matches: Floats  # (slot, signature): how well each remembered fault has


class Scratch(NamedTuple):
    """Room for the kernel to work in. Nothing in it outlives a row."""

    vector: Floats  # A configuration
    terms: Floats  # (2, sensor * TERMS): what relations read, and the variance of each
    residuals: Floats  # (regime, sensor): standardised, by the law; NaN if there is none
    relations: Ints  # (regime, sensor): the relation that gave each
    codes: Ints  # (sensor): the transition that chose it
    inputs: Floats  # (channel, sensor): what this row adds to each average; NaN for nothing
    similarity: Floats  # (signature): what this row adds to each match
    moves: Floats  # (sensor): of the level
