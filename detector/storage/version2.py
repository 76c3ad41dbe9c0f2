"""Reading what was stored in version 2 of the formats.

An asset's record was laid out by sensor. It could hold the rows in single precision, and the window
in half precision with no sums. Its findings had counters in place of states.
"""

from typing import Any

import msgspec
import numpy as np

from detector.alarms.channels import FROZEN
from detector.alarms.episodes import MERGE_ROWS
from detector.alarms.findings import LASTING_ROWS, RETURNS
from detector.expected.features import EXPECTED, INPUT
from detector.memory.state import (
    CALIBRATION,
    CELL,
    INSTRUMENT,
    MACHINE,
    NEW,
    PAST,
    SETTLING,
    STUCK,
    SUMS,
)
from detector.scoring.allocation import Layout, record_of
from detector.scoring.snapshot import Snapshot
from detector.sensors.kinds import Kinds
from detector.support import columns
from detector.support.numbers import seven_digits
from detector.support.packing import unpack


def _fields(**names: str) -> np.dtype[Any]:
    """From the names of each type, in order."""
    return np.dtype([(name, kind) for kind, own in names.items() for name in own.split()])


_HEAD = _fields(
    i8="seen rows run history transitions since rows_since_told stopped",
    f8="score",
    f4="dynamics",
    i4="alarm finding rows_in_alarm above critical outlasted explained untrained correcting "
    "regime rows_in_regime uncertain_rows ready",
)
_SIGNAL = _fields(
    f8="last resolution divisor",
    i4="changes age same",
    f4="level gradient rounding stuck_limit contribution part",
    i2="known resting",
)
_DEVIATION = _fields(
    f8="expected_value",
    f4="input expected error limit recent part baseline drift mean scatter rarity suspicion onset",
)
_FINDING = _fields(
    i8="ended",
    i4="age above below normal cleared returns",
    f4="peak conditions",
    i1="creeping replaced separate told",
)
_HALF_CELL = _fields(f2="bound law mismatch", i2="code")


def model(stored: dict[str, Any]) -> dict[str, Any]:
    """It knows no no-value codes."""
    plain, kinds = Kinds.plain(len(stored["sensors"])), stored["traits"]["kinds"]
    if isinstance(kinds, dict):  # Version 1's are made in today's form.
        kinds |= {"codes": plain.codes, "code_rows": plain.code_rows}
    if expected := stored.get("expected"):
        expected["is_brief"] = expected.pop("removes_drift")
    return stored


def snapshot(data: bytes) -> Snapshot:
    (*sizes, single), packed, keys, expected_keys = msgspec.msgpack.decode(data)
    old = unpack(packed, _record_of(Layout(*sizes), single))[0]
    layout = Layout(*sizes)._replace(transitions=0)  # The sums of its window are made anew.
    records = np.zeros(1, record_of(layout))
    new, sensors = records[0], layout.sensors
    for name in set(_HEAD.names or ()).intersection(new["head"].dtype.names):
        new["head"][name] = old["head"][name]
    for name in ("own", "signals", "deviations", "findings", "past", "cells"):
        columns.fill(new[name], old[name])
    for name in ("latest", "costs", "matches", "stamps", "rows"):
        new[name] = old[name]
    for name in ("evidence", "averages", "bins"):
        new[name][:, :sensors] = old[name]
    for name in ("means", "scaled"):
        new[name][..., :sensors] = old[name].swapaxes(-1, -2)
    if single:  # Scoring tests a sensor's last value for equality, so that must come back exactly.
        new["rows"] = seven_digits(old["rows"])
        with np.errstate(over="ignore"):
            for exact in (old["signals"]["last"], old["latest"]):
                new["rows"] = np.where(old["rows"] == exact.astype(np.float32), exact, new["rows"])
    _carry_deviations(old, new)
    _carry_findings(old, new)
    return Snapshot(layout, records, np.array(keys, np.int64), np.array(expected_keys, np.int64))


def _record_of(layout: Layout, single: bool) -> np.dtype[Any]:
    sensors, history, past, ring, window, transitions = layout
    return np.dtype(
        [
            ("head", _HEAD),
            ("own", CALIBRATION, (sensors,)),
            ("latest", "f8", (sensors,)),
            ("signals", _SIGNAL, (sensors,)),
            ("deviations", _DEVIATION, (sensors,)),
            ("findings", _FINDING, (sensors + 1,)),
            ("evidence", "f4", (8, sensors)),
            ("averages", "f4", (3, sensors)),
            ("means", "f4", (2, sensors, 8)),
            ("costs", "f4", (8,)),
            ("matches", "f4", (16,)),
            ("scaled", "f4", (sensors, history)),
            ("bins", "i1", (history, sensors)),
            ("past", PAST, (past, sensors)),
            ("stamps", "i8", (ring,)),
            ("rows", "f4" if single else "f8", (ring, sensors)),
            ("cells", CELL if transitions else _HALF_CELL, (window, sensors)),
            *([("sums", SUMS, (sensors,))] if transitions else []),
            ("tallies", "i8", (sensors, transitions)),
        ]
    )


def _carry_deviations(old: Any, new: Any) -> None:
    """Its errors had the drift taken off, and its second running means held only at times."""
    was, deviations, suspects = old["deviations"], new["deviations"], new["suspects"]
    deviations["level"], deviations["accepted"] = was["baseline"], was["drift"]
    deviations["error"] = suspects["error"] = was["error"] + was["drift"]
    deviations["mean"] = suspects["mean"] = was["mean"] + was["drift"]
    suspects["value"], suspects["odds"] = was["input"], was["suspicion"]
    suspects["scatter"], suspects["rarity"] = was["scatter"], was["rarity"]
    if not old["head"]["correcting"]:
        new["means"][EXPECTED] = new["means"][INPUT]


def _carry_findings(old: Any, new: Any) -> None:
    """Each open finding is measured anew, and not told again."""
    was, head, findings = old["findings"], new["head"], new["findings"]
    states = np.r_[np.where(old["evidence"][FROZEN] >= 1, STUCK, NEW), SETTLING]
    is_open, deviations = was["age"] > 0, new["deviations"]
    findings["state"] = states * is_open
    findings["told"] = np.where(states == STUCK, INSTRUMENT, MACHINE) * is_open
    deviations["level"] = np.where(is_open[:-1], deviations["accepted"], deviations["level"])
    findings["age"], findings["idle"], findings["quiet"] = 0, was["normal"], was["cleared"]
    lasting = (was["age"] > LASTING_ROWS) | (was["creeping"] != 0)
    findings["returns"] = np.where(lasting, RETURNS, np.minimum(was["returns"], RETURNS))
    head["named"], head["muted"] = old["head"]["finding"], old["head"]["explained"]
    head["since_told"] = min(old["head"]["rows_since_told"], MERGE_ROWS)
    head["machine"] = ((findings["state"] > 0) & (findings["state"] < STUCK)).any()
