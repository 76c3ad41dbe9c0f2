"""What scoring remembers of each asset, as flat arrays whose first axis is the asset's slot."""

from typing import NamedTuple

import numpy as np

from detector.arrays import Floats, Ints, Records
from detector.settings import Chosen

RESIDUALS = ("trans", "bound", "conf")
TRANS, BOUND, CONF = range(len(RESIDUALS))

_HEAD = np.dtype(
    [
        ("seen", "i8"),  # Rows ever taken. Positions in the rings follow from it.
        ("run", "i8"),  # Rows since the last gap.
        ("since", "i8"),  # Stamp of the row at which the score crossed the threshold.
        ("score", "f8"),
        ("alarm", "i4"),
        ("above", "i4"),
        ("critical", "i4"),
        ("below", "i4"),
    ]
)
_SUMS = np.dtype([("bound", "f8"), ("outside", "i4"), ("unseen", "i4")])
_CELL = np.dtype([("bound", "f4"), ("mismatch", "i4"), ("code", "i4")])


class State(NamedTuple):
    head: Records  # (slot)
    rows: Floats  # (slot, ring, sensor): the latest rows as they came
    stamps: Ints  # (slot, ring): the caller's label for each of them
    scaled: Floats  # (slot, sensor, history)
    bins: Ints  # (slot, history, sensor)
    cells: Records  # (slot, window, sensor): what each transition in the window added to the sums
    sums: Records  # (slot, sensor)
    tallies: Ints  # (slot, sensor, transition): see `window.py`
    evidence: Floats  # (slot, sensor, channel): what the score is made from

    @classmethod
    def empty(cls, slots: int, sensors: int, settings: Chosen) -> "State":
        history = 1 << (2 * settings.delta).bit_length()
        ring = settings.warm_up + 1 + settings.window // 2
        return cls(
            head=np.zeros(slots, _HEAD),
            rows=np.zeros((slots, ring, sensors)),
            stamps=np.zeros((slots, ring), np.int64),
            scaled=np.zeros((slots, sensors, history), np.float32),
            bins=np.zeros((slots, history, sensors), np.int8),
            cells=np.zeros((slots, settings.window, sensors), _CELL),
            sums=np.zeros((slots, sensors), _SUMS),
            tallies=np.zeros((slots, sensors, settings.n_q**2), np.int64),
            evidence=np.zeros((slots, sensors, len(RESIDUALS)), np.float32),
        )
