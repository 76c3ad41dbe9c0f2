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
from detector.support.blocks import Block, blocks
from detector.support.jit import inlined, rare
from detector.support.lanes import Lanes, clipped, flushed, isnan, sqrt, squared, where, zeros

MEAN_RATE = 1 / 16  # Short beside a fault, and long beside noise.
LONGEST = len(SPANS) - 1

_RATES = tuple(1 / span for span in SPANS)
_CEILING = 2.0
"""In limits: the most that one row adds to an average. So a lone wild value raises nothing."""
_RECENT_RATE, _RECENT_CEILING = 1 / 6, 4.0
"""Of the short mean that shows a fault's end. From its ceiling it is clear in ten rows."""
_CREEPING = 0.2  # In limits. A level this far beyond what is accepted is no longer the seasons.
_KNOWN_ROWS = 32  # Until a level has held so long, what strays from it may be its own move.
_NEAR_NORMAL = 3
"""A change counts for at most three times the distance from normal. So a repair is no news."""
_AFTER_A_NEW_STOP = 3  # The factor on a provisional model's limits, as it recovers.


@inlined
def update(model: Tables, state: State, scratch: Scratch) -> None:
    """Take in this row's errors. A sensor with no value keeps what it had."""
    tables, head = model.expected, state.head
    limits = tables.limits[head["regime"]]
    caution = _AFTER_A_NEW_STOP if head["untrained"] > model.settling else 1
    for sensors in blocks(len(model.sensors)):
        deviation, own = state.deviations[sensors], state.own[sensors]
        deviation["start"] *= where(
            deviation["start"] > 1e-3, tables.sensors[sensors]["warming"], 0
        )
        error = _error(model, state, scratch, sensors)
        judged = sensors[~isnan(error) & ~tables.sensors[sensors]["context"]]
        deviation, longest = state.deviations[judged], limits[LONGEST, sensors]
        if head["history"] == 1:  # The machine may have cooled in the gap, or the stop.
            deviation["start"] = 2 * max(abs(error - deviation["mean"]) - limits[0, sensors], 0)
        if judged[deviation["start"] > longest]:
            head["muted"] = model.settling
        variance = scratch.variances[sensors] + squared(deviation["start"])
        tolerance = caution * tables.tolerance * (1 + max(own["margin"], own["misfit"]))
        deviation["limit"] = sqrt(squared(longest) + variance) * tolerance
        deviation["sure"] = 2 * variance < squared(longest)
        _weigh(model, state, judged, error, variance, tolerance)
        _follow(model, state, judged, error)


@inlined
def _error(model: Tables, state: State, scratch: Scratch, sensors: Block) -> Lanes:
    """Any sensor may be off only because it reads a suspect. So its error is the smaller of those
    with and without the suspects' values."""
    value = scratch.values[sensors] - model.expected.offsets[state.head["regime"], sensors]
    error, accepted = value - scratch.predictions[sensors], state.deviations[sensors]["accepted"]
    smaller = accepted - _outside(accepted, error, value - scratch.alternatives[sensors])
    return where(isnan(error) | levels.is_suspect(state, sensors), error, smaller)


@inlined
def _weigh(
    model: Tables, state: State, sensors: Block, error: Lanes, variance: Lanes, tolerance: Lanes
) -> None:
    deviation, limits = state.deviations[sensors], model.expected.limits[state.head["regime"]]
    finding, unsure = state.findings[sensors], variance
    new = off = _outside(error, zeros(), deviation["accepted"])  # Drift only ever excuses an error.
    measured = sensors[_has_level(finding)]
    if measured:
        moved = _outside(error, deviation["level"], levels.level_at_load(state, sensors))
        new = where(measured, clipped(moved, _NEAR_NORMAL * abs(off)), off)
        unsure = variance + where(measured, squared(levels.doubt(model, state, sensors)), 0)
    change = zeros()
    for k in range(len(_RATES)):
        limit = sqrt(squared(limits[k, sensors]) + unsure) * tolerance
        average = state.averages[k, sensors]
        average += _RATES[k] * (clipped(new / limit, _CEILING) - average)
        state.averages[k, sensors] = average = flushed(average)
        change = max(change, abs(average))
    recent = deviation["recent"]
    recent += _RECENT_RATE * (clipped(off / deviation["limit"], _RECENT_CEILING) - recent)
    part = where(finding["state"] == NORMAL, change, max(change, abs(recent)))
    over = sensors[part >= 1]
    if over:  # A gross fault counts in full, so that it can be critical.
        lasting = min(abs(off), abs(deviation["error"] - deviation["accepted"]))
        limit = sqrt(squared(limits[0, sensors]) + variance) * tolerance
        part = where(over, max(part, lasting / limit), part)
    deviation["change"], deviation["part"], deviation["recent"] = change, part, flushed(recent)


@inlined
def _follow(model: Tables, state: State, sensors: Block, error: Lanes) -> None:
    tables, deviation, finding = model.expected, state.deviations[sensors], state.findings[sensors]
    deviation["error"] = error
    most = reach(model, state, sensors)
    deviation["quick"] += _RATES[0] * clipped(error - deviation["quick"], most)
    deviation["mean"] += MEAN_RATE * clipped(error - deviation["mean"], most)
    healthy = state.deviations[sensors[(finding["state"] == NORMAL) & (deviation["change"] < 1)]]
    step = clipped(error - healthy["level"], tables.limits[state.head["regime"], LONGEST, sensors])
    healthy["level"] += step / model.slow_rows
    healthy["accepted"] = clipped(healthy["level"], tables.sensors[sensors]["drift"])
    measured = sensors[_has_level(finding)]
    if measured:
        _follow_level(model, state, measured[finding["idle"] == 0], error)


@inlined
def _follow_level(model: Tables, state: State, sensors: Block, error: Lanes) -> None:
    """A finding's level is the mean error since it last changed, or over a day at most."""
    deviation, finding = state.deviations[sensors], state.findings[sensors]
    known = state.findings[sensors[finding["steady"] > _KNOWN_ROWS]]
    rows = min(known["age"], model.slow_rows)
    known["as_gain"] += (
        abs(error - levels.level_as_gain(state, sensors)) - known["as_gain"]
    ) / rows
    known["as_offset"] += (abs(error - deviation["level"]) - known["as_offset"]) / rows
    rate = 1 / min(finding["steady"] + 1, model.slow_rows)
    deviation["level"] += rate * (error - deviation["level"])
    sure = state.findings[sensors[deviation["sure"] != 0]]
    sure["load"] += rate * (deviation["load"] - sure["load"])


@inlined
def _has_level(finding: Any) -> Lanes:
    return (finding["state"] == SETTLING) | (finding["state"] == STANDING)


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
def reach(model: Tables, state: State, sensors: Block) -> Lanes:
    """The most that one row's error moves a mean by, so that a wild one is soon forgotten."""
    own = model.expected.sensors[sensors]
    return 10 * state.deviations[sensors]["limit"] + own["high"] - own["low"]


@rare
def reset(state: State, sensor: int) -> None:
    """Drop the evidence of a change."""
    for k in range(len(_RATES)):
        state.averages[k, sensor] = 0
    deviation = state.deviations[sensor]
    deviation["change"] = deviation["part"] = state.findings[sensor]["above"] = 0


@inlined
def _outside(value: Lanes, one: Lanes, other: Lanes) -> Lanes:
    """By how much a value lies outside the span between two others."""
    return value - min(max(value, min(one, other)), max(one, other))
