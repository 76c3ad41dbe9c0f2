"""What scoring remembers of each asset, as flat arrays whose first axis is the asset's slot."""

from typing import NamedTuple

import numpy as np

from detector.arrays import Floats, Ints, Records
from detector.channels import AVERAGED, CHANNELS
from detector.lanes import padded
from detector.relations import LAGS, TERMS
from detector.settings import Chosen

MOST_REGIMES = 8
MOST_SIGNATURES = 16

_HEAD = np.dtype(
    [
        ("seen", "i8"),  # Rows ever taken. Positions in the rings follow from it.
        ("run", "i8"),  # Rows since the last gap.
        ("since", "i8"),  # Stamp of the row at which the score crossed the threshold.
        ("score", "f8"),
        ("alarm", "i4"),
        ("lasted", "i4"),  # Rows that the alarm has, up to a window.
        ("above", "i4"),
        ("critical", "i4"),
        ("below", "i4"),
        ("regime", "i4"),
        ("stayed", "i4"),  # Rows since the regime last changed.
        ("doubtful", "i4"),  # Rows for which some value in the history is still in doubt.
    ]
)
_SIGNAL = np.dtype(
    [
        ("last", "f8"),  # The latest value as it came.
        ("grain", "f8"),  # The resolution that it comes in.
        ("divisor", "f8"),  # What divides all changes since `grain` was last set.
        ("changes", "i4"),
        ("age", "i4"),  # Rows since it was last measured.
        ("same", "i4"),  # Rows that it has stood still.
        ("level", "f4"),  # The slow drift that is taken off.
        ("pull", "f4"),  # What the residuals say about that level, since it was last moved.
        ("rounding", "f4"),  # The variance that a coarser resolution than in training adds.
        ("patience", "f4"),  # Rows that it may stand still at that resolution.
        ("blame", "f4"),  # The recent size of its law residual.
        ("part", "f4"),  # Of the score.
        ("known", "i4"),  # 1 once `last` holds a value.
    ]
)
_PAST = np.dtype([("value", "f4"), ("doubt", "f4"), ("mean", "f4"), ("mean_doubt", "f4")])
_SUMS = np.dtype([("bound", "f8"), ("law", "f8"), ("outside", "i4"), ("unseen", "i4")])
_CELL = np.dtype(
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

    @classmethod
    def empty(cls, slots: int, sensors: int, settings: Chosen) -> "State":
        history = 1 << (max(2 * settings.delta, (LAGS + 1) * settings.stride) - 1).bit_length()
        ring = settings.warm_up + 1 + settings.window // 2
        return cls(
            head=np.zeros(slots, _HEAD),
            rows=np.zeros((slots, ring, sensors)),
            stamps=np.zeros((slots, ring), np.int64),
            signals=np.zeros((slots, sensors), _SIGNAL),
            scaled=np.zeros((slots, sensors, history), np.float32),
            bins=np.zeros((slots, history, sensors), np.int8),
            past=np.zeros((slots, history, sensors), _PAST),
            cells=np.zeros((slots, settings.window, sensors), _CELL),
            sums=np.zeros((slots, sensors), _SUMS),
            tallies=np.zeros((slots, sensors, settings.n_q**2), np.int64),
            evidence=np.zeros((slots, CHANNELS, sensors), np.float32),
            costs=np.zeros((slots, MOST_REGIMES), np.float32),
            matches=np.zeros((slots, MOST_SIGNATURES), np.float32),
        )


class Scratch(NamedTuple):
    """Room for the kernel to work in. Nothing in it outlives a row."""

    vector: Floats  # A configuration
    terms: Floats  # (2, sensor * TERMS): what relations read, and the variance of each
    residuals: Floats  # (regime, sensor): standardised, by the law; NaN if there is none
    relations: Ints  # (regime, sensor): the relation that gave each
    codes: Ints  # (sensor): the transition that chose it
    inputs: Floats  # (channel, sensor): what this row adds to each average; NaN for nothing
    likeness: Floats  # (signature): what this row adds to each match
    moves: Floats  # (sensor): of the level

    @classmethod
    def empty(cls, sensors: int, settings: Chosen) -> "Scratch":
        return cls(
            vector=padded(np.zeros((1, settings.delta - 1 + sensors)))[0],
            terms=np.zeros((2, sensors * TERMS), np.float32),
            residuals=np.zeros((MOST_REGIMES, sensors), np.float32),
            relations=np.zeros((MOST_REGIMES, sensors), np.int32),
            inputs=np.zeros((AVERAGED, sensors), np.float32),
            likeness=np.zeros(MOST_SIGNATURES, np.float32),
            codes=np.zeros(sensors, np.int32),
            moves=np.zeros(sensors, np.float32),
        )
