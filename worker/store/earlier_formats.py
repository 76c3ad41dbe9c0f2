"""Turning what earlier releases stored of an asset into the next version of its format."""

from typing import Any

from detector.streaming import snapshot_from_version1, snapshot_from_version2
from worker.rows import grid


def asset_from_version1(saved: dict[str, Any]) -> dict[str, Any]:
    """Its window is given in today's form at once."""
    saved["last_seen"], saved["learned"] = saved.pop("heard"), {}
    if window := saved.pop("scoring"):
        window["stamp"] = window["grid"]["head"]["stamp"][0]
        window["grid"] = grid.saved_from_version1(window["grid"])
        window["tracker"] = snapshot_from_version1(window["tracker"], window["off"]).to_bytes()
    return saved | {"window": window}


def asset_from_version2(saved: dict[str, Any]) -> dict[str, Any]:
    """It held its own record."""
    if window := saved.get("scoring"):
        window["grid"] = grid.saved_from_version2(window["grid"])
        window["tracker"] = snapshot_from_version2(window["tracker"]).to_bytes()
    learned, window = saved["learned"], window or saved.get("window")
    record = record_from_parts(learned.get("parts", []))
    record["service"] = learned.get("service", {"id": "", "start": 0})
    history, refinement = (
        learned.get("history"),
        record["calibrations"] and learned.get("first_day"),
    )
    if refinement:
        latest = record["calibrations"][-1]
        refinement["sensors"], latest["learned_at"] = (
            latest["sensors"],
            window["stamp"] if window else 0,
        )
    return (
        {"idle_since": 0}
        | saved
        | {
            "state": "waiting",
            "window": window,
            "tally": saved["collection"],
            "refinement": refinement or None,
            "history": history and history | {"model": saved["model"]},
            "record": record,
        }
    )


def record_from_parts(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """Version 1 was a list of calibrations, one for each service."""
    calibrations = [part | {"model": part["source"][0]} for part in parts]
    return {"calibrations": calibrations} | ({"service": parts[-1]["service"]} if parts else {})
