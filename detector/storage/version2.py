"""Reading an asset's state as version 2 of the checkpoints stored it.

Its record could hold the rows in single precision, and the window in half precision with no sums.
"""

from typing import Any

import msgspec
import numpy as np

from detector.scoring.allocation import Layout, record_of
from detector.scoring.snapshot import Snapshot
from detector.support.numbers import seven_digits
from detector.support.packing import unpack

_NUMBERS = ("bound", "law", "mismatch")
_HALF_CELL = np.dtype([*((name, "f2") for name in _NUMBERS), ("code", "i2")])


def snapshot(data: bytes) -> Snapshot:
    (*sizes, single), packed, keys, expected_keys = msgspec.msgpack.decode(data)
    layout = Layout(*sizes)
    whole, half = record_of(layout), not layout.transitions
    kinds: dict[str, Any] = {name: whole[name] for name in whole.names or ()}
    if single:
        kinds["rows"] = "f4", whole["rows"].shape
    if half:
        kinds["cells"] = _HALF_CELL, whole["cells"].shape
        del kinds["sums"]
    old, records = unpack(packed, np.dtype(list(kinds.items())))[0], np.zeros(1, whole)
    new = records[0]
    for name in kinds:
        new[name] = old[name]
    if single:  # Scoring tests a sensor's last value for equality, so that must come back exactly.
        new["rows"] = seven_digits(old["rows"])
        with np.errstate(over="ignore"):
            for exact in (old["signals"]["last"], old["latest"]):
                new["rows"] = np.where(old["rows"] == exact.astype(np.float32), exact, new["rows"])
    return Snapshot(layout, records, np.array(keys, np.int64), np.array(expected_keys, np.int64))
