"""Reading what was stored in version 1 of the formats. Each function gives version 2's form."""

from dataclasses import replace
from typing import Any

import numpy as np

from detector.expected.features import LAGS
from detector.expected.limits import SPANS
from detector.memory.state import DEVIATION, FINDING, HEAD, MOST_REGIMES, PAST, SIGNAL
from detector.sensors.kinds import Kinds
from detector.sensors.traits import RESTING
from detector.support.arrays import Records

_BURST = 7
"""The channel that held a single row's `law` residual. Version 2 has none."""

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


def snapshot(stored: dict[str, Any]) -> dict[str, Any]:
    """One asset's state, as `Tracker.snapshot` gives it. An open alarm becomes one finding."""
    _, ring, sensors = stored["rows"].shape
    window = stored["cells"].shape[1]
    history = ring + 1 - window - window // 2  # Twice the rows that a transition spans.
    head = _as_records(stored["head"], HEAD)
    head["rows"], head["transitions"] = head["seen"], np.maximum(0, head["run"] - history + 1)
    head["ready"] = head["transitions"] > 0
    findings = np.zeros((1, sensors + 1), FINDING)
    findings["age"][:, -1], findings["above"][:, -1] = head["alarm"] > 0, head["above"]
    findings["normal"][:, -1] = findings["cleared"][:, -1] = stored["head"]["below"]
    findings["told"] = head["alarm"] > 0
    return stored | {
        "head": head,
        "signals": _as_records(stored["signals"], SIGNAL),
        "past": _as_records(stored["past"], PAST),
        "evidence": np.delete(stored["evidence"], _BURST, axis=1),
        "means": np.zeros((1, 2, sensors, 2 * LAGS), np.float32),
        "deviations": np.zeros((1, sensors), DEVIATION),
        "averages": np.zeros((1, len(SPANS), sensors), np.float32),
        "findings": findings,
        "expected_keys": np.zeros(1 + MOST_REGIMES, np.int64),
    }


def _as_records(stored: Records, kind: np.dtype[Any]) -> Records:
    records = np.zeros(stored.shape, kind)
    for name in stored.dtype.names or ():
        if (now := _STATE.get(name, name)) in (kind.names or ()):
            records[now] = stored[name]
    return records


def _renamed(fields: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {names.get(name, name): value for name, value in fields.items()}
