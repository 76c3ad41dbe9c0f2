"""Reading what was stored in version 1 of the formats. Each function gives version 2's form."""

from typing import Any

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
    return _renamed(stored, {"compass": "drift_basis"}) | {
        "traits": _renamed(stored["traits"], _TRAITS),
        "drift_basis": _renamed(stored["compass"], {"stiffness": "sensitivity"}),
        "regimes": [_renamed(regime, {"slack": "widening"}) for regime in stored["regimes"]],
    }


def snapshot(stored: dict[str, Any]) -> dict[str, Any]:
    """One asset's state, as `Tracker.snapshot` gives it."""
    for array in stored.values():
        if names := array.dtype.names:
            array.dtype.names = [_STATE.get(name, name) for name in names]
    return stored


def _renamed(fields: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {names.get(name, name): value for name, value in fields.items()}
