"""Reading what was stored in version 1 of the formats. Each function gives a later one's form."""

from dataclasses import replace
from typing import Any

import numpy as np

from detector.memory.state import HEAD, MOST_REGIMES, PAST, SETTLING, SIGNAL
from detector.paper.quantizer import MISSING
from detector.paper.window import UNSEEN
from detector.relations import law
from detector.scoring.allocation import Layout, record_of
from detector.scoring.snapshot import Snapshot
from detector.sensors.kinds import Kinds
from detector.sensors.traits import RESTING
from detector.support import columns
from detector.support.arrays import Records

_BURST = 7
"""The channel that held a single row's `law` residual. Version 2 has none."""

_UNSEEN = -2  # The code of a transition that is not in NP1.

_TRAITS = {
    "restless": "never_repeats",
    "bend": "curvature",
    "grain": "resolution",
    "stillness": "longest_constant",
}
_STATE = {
    "lasted": "rows_in_alarm",
    "stayed": "rows_in_regime",
    "doubtful": "uncertain_rows",
    "grain": "resolution",
    "pull": "gradient",
    "patience": "stuck_limit",
    "blame": "contribution",
    "doubt": "variance",
    "mean_doubt": "mean_variance",
}


def model(stored: dict[str, Any]) -> dict[str, Any]:
    """It has no expected values, no context and no angles, and is scored without them."""
    traits = _renamed(stored["traits"], _TRAITS)
    sensors = len(stored["sensors"])
    traits["kinds"] = replace(Kinds.plain(sensors), counter=traits.pop("counter"))
    traits["context"] = np.zeros(sensors, np.bool_)
    traits["resting"] = np.full((sensors, RESTING), np.nan)
    regimes = [
        regime
        | {
            "limits": np.delete(regime["limits"], _BURST, axis=0),
            "widening": np.delete(regime["slack"], _BURST, axis=0),
            "expected_offsets": np.zeros(sensors),
            "expected_widening": np.ones(sensors),
        }
        for regime in stored["regimes"]
    ]
    basis = _renamed(stored["compass"], {"stiffness": "sensitivity"})
    return stored | {"traits": traits, "drift_basis": basis, "regimes": regimes}


def snapshot(stored: dict[str, Any], stopped: bool) -> Snapshot:
    """One asset's state. An open alarm becomes one finding."""
    _, ring, sensors = stored["rows"].shape
    window, history = stored["cells"].shape[1], stored["bins"].shape[1]
    twice_delta = ring + 1 - window - window // 2
    past = 1 << ((law.LAGS + 1) * max(1, twice_delta // 6) - 1).bit_length()
    layout = Layout(sensors, history, past, ring, window, transitions=0)
    records = np.zeros(1, record_of(layout))
    for name in ("stamps", "rows", "costs", "matches"):
        records[name] = stored[name]
    records["head"] = _as_records(stored["head"], HEAD)
    columns.fill(records["signals"], _as_records(stored["signals"], SIGNAL))
    records["evidence"][..., :sensors] = np.delete(stored["evidence"], _BURST, axis=1)
    records["scaled"][..., :sensors] = stored["scaled"].swapaxes(1, 2)
    records["bins"][..., :sensors] = stored["bins"]
    record = records[0]
    head, findings = record["head"], record["findings"]
    head["rows"], head["transitions"] = head["seen"], max(0, head["run"] - twice_delta + 1)
    head["ready"], head["stopped"] = head["transitions"] > 0, head["seen"] * stopped
    head["machine"], head["finding"] = head["alarm"] > 0, sensors
    findings["state"][-1], findings["above"][-1] = SETTLING * head["machine"], head["above"]
    findings["idle"][-1] = findings["quiet"][-1] = stored["head"]["below"][0]
    findings["told"] = head["alarm"] > 0
    last = head["seen"] - 1 - np.arange(past)
    record["latest"] = record["rows"][last[0] % ring]
    ring_of_past = last[np.argsort(last % past)] % history
    columns.fill(record["past"], _as_records(stored["past"][0, ring_of_past], PAST))
    old, cells = stored["cells"][0], record["cells"]
    known = old["code"] >= 0
    cells["code"], cells["law"] = np.maximum(old["code"], MISSING), old["law"]
    cells["bound"] = old["bound"] * known
    cells["mismatch"] = np.where(old["code"] == _UNSEEN, UNSEEN, old["mismatch"] * known / 2**24)
    return Snapshot(layout, records, stored["keys"], np.zeros(1 + MOST_REGIMES, np.int64))


def _as_records(stored: Records, kind: np.dtype[Any]) -> Records:
    records = np.zeros(stored.shape, kind)
    for name in stored.dtype.names or ():
        if (now := _STATE.get(name, name)) in (kind.names or ()):
            records[now] = stored[name]
    return records


def _renamed(fields: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {names.get(name, name): value for name, value in fields.items()}
