"""Each sensor's deviation from its expected value, and the evidence that this has changed.

A sensor has one slow estimate of its error, its `level`, beside the error that is `accepted`.
Without a finding, the level is accepted as far as training showed it to move with the seasons.
With one, the accepted error stays where it was, and the distance between the two is the finding.
Evidence is then gathered against the level, so that the sensor is watched as closely as before.
"""

from typing import Any

import numpy as np

from detector.expected import levels
from detector.expected.limits import SPANS
from detector.memory.state import NORMAL, SETTLING, STANDING, Scratch, State
from detector.memory.tables import Tables
from detector.support.jit import inlined

MEAN_RATE = np.float32(1 / 16)  # Short beside a fault, and long beside noise.

_RATES = tuple(np.float32(1 / span) for span in SPANS)
_CEILING = np.float32(2)
"""In limits: the most that one row adds to an average. So a lone wild value raises nothing."""
_RECENT_RATE, _RECENT_CEILING = np.float32(1 / 6), np.float32(4)
"""Of the short mean that shows a fault's end. From its ceiling it is clear in ten rows."""
_CREEPING = 0.2  # In limits. A level this far beyond what is accepted is no longer the seasons.
_KNOWN_ROWS = 32  # Until a level has held so long, what strays from it may be its own move.
_NEAR_NORMAL = np.float32(3)
"""A change counts for at most three times the distance from normal. So a repair is no news."""
_AFTER_A_NEW_STOP = np.float32(3)  # The factor on a provisional model's limits, as it recovers.
_TINY = np.float32(1e-20)  # Numbers much smaller than this are slow.
_ZERO, _ONE = np.float32(0), np.float32(1)


@inlined
def update(model: Tables, state: State, scratch: Scratch) -> None:
    """Take in this row's errors. A sensor with no value keeps what it had."""
    tables, head = model.expected, state.head
    limits = tables.limits[head["regime"]]
    caution = _AFTER_A_NEW_STOP if head["untrained"] > model.settling else _ONE
    for sensor in range(len(model.sensors)):
        deviation, own = state.deviations[sensor], state.own[sensor]
        deviation["start"] *= tables.sensors[sensor]["warming"] * (deviation["start"] > 1e-3)
        error = _error(model, state, scratch, sensor)
        if np.isnan(error) or tables.sensors[sensor]["context"]:
            continue
        if head["history"] == 1:  # The machine may have cooled in the gap, or the stop.
            deviation["start"] = 2 * max(abs(error - deviation["mean"]) - limits[0, sensor], _ZERO)
        if deviation["start"] > limits[-1, sensor]:
            head["muted"] = model.settling
        variance = scratch.variances[sensor] + deviation["start"] ** 2
        tolerance = caution * tables.tolerance * (_ONE + max(own["margin"], own["misfit"]))
        deviation["limit"] = np.sqrt(limits[-1, sensor] ** 2 + variance) * tolerance
        deviation["sure"] = 2 * variance < limits[-1, sensor] ** 2
        _weigh(model, state, sensor, error, variance, tolerance)
        _follow(model, state, sensor, error)


@inlined
def _error(model: Tables, state: State, scratch: Scratch, sensor: int) -> np.float32:
    """Any sensor may be off only because it reads a suspect. So its error is the smaller of those
    with and without the suspects' values."""
    value = scratch.values[sensor] - model.expected.offsets[state.head["regime"], sensor]
    error, accepted = value - scratch.predictions[sensor], state.deviations[sensor]["accepted"]
    if np.isnan(error) or levels.is_suspect(state, sensor):
        return error  # type: ignore[no-any-return]
    return accepted - _outside(accepted, error, value - scratch.alternatives[sensor])  # type: ignore[no-any-return]


@inlined
def _weigh(
    model: Tables, state: State, sensor: int, error: Any, variance: Any, tolerance: Any
) -> None:
    deviation, limits = state.deviations[sensor], model.expected.limits[state.head["regime"]]
    finding, doubt = state.findings[sensor], _ZERO
    new = off = _outside(error, _ZERO, deviation["accepted"])  # Drift only ever excuses an error.
    if finding["state"] in (SETTLING, STANDING):
        new = _outside(error, deviation["level"], levels.level_at_load(state, sensor))
        new = clipped(new, _NEAR_NORMAL * abs(off))
        doubt = levels.doubt(model, state, sensor)
    change = _ZERO
    for k in range(len(_RATES)):
        limit = np.sqrt(limits[k, sensor] ** 2 + variance + doubt**2) * tolerance
        average = state.averages[k, sensor]
        average += _RATES[k] * (clipped(new / limit, _CEILING) - average)
        state.averages[k, sensor] = average = average * (abs(average) > _TINY)
        change = max(change, abs(average))
    recent = deviation["recent"]
    recent += _RECENT_RATE * (clipped(off / deviation["limit"], _RECENT_CEILING) - recent)
    part = change if finding["state"] == NORMAL else max(change, abs(recent))
    if part >= 1:  # A gross fault counts in full, so that it can be critical.
        lasting = min(abs(off), abs(deviation["error"] - deviation["accepted"]))
        part = max(part, lasting / (np.sqrt(limits[0, sensor] ** 2 + variance) * tolerance))
    deviation["change"], deviation["part"] = change, part
    deviation["recent"] = recent * (abs(recent) > _TINY)


@inlined
def _follow(model: Tables, state: State, sensor: int, error: Any) -> None:
    """A finding's level is the mean error since it last changed, or over a day at most."""
    tables, deviation, finding = model.expected, state.deviations[sensor], state.findings[sensor]
    deviation["error"] = error
    most = reach(model, state, sensor)
    deviation["quick"] += _RATES[0] * clipped(error - deviation["quick"], most)
    deviation["mean"] += MEAN_RATE * clipped(error - deviation["mean"], most)
    if finding["state"] == NORMAL and deviation["change"] < 1:
        step = clipped(error - deviation["level"], tables.limits[state.head["regime"], -1, sensor])
        deviation["level"] += step / np.float32(model.slow_rows)
        deviation["accepted"] = clipped(deviation["level"], tables.sensors[sensor]["drift"])
    elif finding["state"] in (SETTLING, STANDING) and not finding["idle"]:
        rate = _ONE / np.float32(min(finding["steady"] + 1, model.slow_rows))
        if finding["steady"] > _KNOWN_ROWS:
            rows = min(finding["age"], model.slow_rows)
            as_gain = levels.level_as_gain(state, sensor)
            finding["as_gain"] += (abs(error - as_gain) - finding["as_gain"]) / rows
            finding["as_offset"] += (abs(error - deviation["level"]) - finding["as_offset"]) / rows
        deviation["level"] += rate * (error - deviation["level"])
        if deviation["sure"]:
            finding["load"] += rate * (deviation["load"] - finding["load"])


@inlined
def measure(state: State, sensor: int, first: bool) -> bool:
    """Set the level of a new finding. The `first` time, also fix what it is measured from: where
    the sensor stood, or no error at all if it crept up. True if it did."""
    deviation = state.deviations[sensor]
    level, limit = deviation["level"], deviation["limit"]
    crept = first and abs(level - deviation["accepted"]) > _CREEPING * limit
    crept &= abs(deviation["mean"] - level) < limit
    if first:
        deviation["accepted"] = 0 if crept else level
    deviation["level"] = deviation["mean"]
    return bool(crept)


@inlined
def size(state: State, sensor: int) -> np.float32:
    deviation = state.deviations[sensor]
    return abs(deviation["level"] - deviation["accepted"])


@inlined
def reach(model: Tables, state: State, sensor: int) -> np.float32:
    """The most that one row's error moves a mean by, so that a wild one is soon forgotten."""
    own = model.expected.sensors[sensor]
    return 10 * state.deviations[sensor]["limit"] + own["high"] - own["low"]  # type: ignore[no-any-return]


@inlined
def reset(state: State, sensor: int) -> None:
    """Drop the evidence of a change."""
    for k in range(len(_RATES)):
        state.averages[k, sensor] = 0
    deviation = state.deviations[sensor]
    deviation["change"] = deviation["part"] = state.findings[sensor]["above"] = 0


@inlined
def clipped(value: Any, bound: Any) -> Any:
    return bound if value > bound else -bound if value < -bound else value


@inlined
def _outside(value: Any, one: Any, other: Any) -> Any:
    """By how much a value lies outside the span between two others."""
    return value - min(max(value, min(one, other)), max(one, other))
