"""How uncertain each expected value is on this row, which widens its limit."""

from typing import Any

import numpy as np

from detector.expected import features, levels
from detector.expected.features import EXPECTED, FIRST_LAG, INPUT, LAGS, PARTNERS
from detector.memory.state import Scratch, State
from detector.memory.tables import Tables
from detector.support.blocks import Block, blocks, take
from detector.support.jit import inlined, rare
from detector.support.lanes import Lanes, exp, single, squared, total, where, zeros

UNTRAINED = 0.25
"""Deviations beyond its range in training at which a value is outside what the model knows."""

NOVEL_ROWS = 16
"""Rows outside that range that make a new condition. Fewer are a peak, or a start."""

_FAR = 1  # Deviations beyond its range. One day's weather is seldom that far from the last's.
_FORGOTTEN = 0.02  # The share of a running mean that may still stem from before a gap.
_SAFETY = 2  # An uncertainty of one deviation widens a limit by this much.


@inlined
def update(model: Tables, state: State, scratch: Scratch) -> None:
    """What each limit is widened by, squared: for inputs that are estimated, coarsely rounded or
    outside their range in training, and for running means that a gap has left without history."""
    tables, head, count = model.expected, state.head, len(model.sensors)
    novel, far, any_outside, any_error = 0, 0, False, False
    head["untrained"] = max(0, head["untrained"] - 1)
    for sensors in blocks(count):
        own, traits = tables.sensors[sensors], model.sensors[sensors]
        is_suspect, offered = levels.is_suspect(state, sensors), scratch.features[0, sensors]
        is_guess = levels.is_estimated(state, scratch, sensors) | is_suspect
        value = where(is_guess, offered, scratch.values[sensors] - scratch.corrections[sensors])
        outside = reach = max(beyond(own, value), 0)
        # It is still felt when the value is back, and longer by a machine that is still cold.
        for lag in range(1, LAGS if model.provisional else 2):
            reach = max(reach, beyond(own, _mean(state, sensors, is_suspect, lag)))
        rounding = _SAFETY * _SAFETY * state.signals[sensors]["rounding"] * own["rounding_scale"]
        doubt = min(levels.doubt(model, state, sensors), abs(scratch.corrections[sensors]))
        variance = where(is_guess, squared(_SAFETY * own["noise"]), rounding + squared(doubt))
        speed = abs(offered - _mean(state, sensors, is_suspect, 0))
        variance += squared(max(speed - own["usual_speed"], 0))
        variance += squared(reach) + squared(state.deviations[sensors]["start"])
        scratch.input_variances[sensors] = variance
        any_error |= bool(sensors[variance > 0])
        # A base, such as the weather, is what a provisional model has hardly seen.
        scratch.variances[sensors] = rounding + where(
            own["is_base"] & model.provisional, squared(reach), 0
        )
        slow = sensors[(outside > 0) & (own["context"] | traits["wandering"])]
        scratch.level_variances[sensors] = where(slow, squared(outside * traits["spread"]), 0)
        if slow:
            head["uncertain_rows"] = max(head["uncertain_rows"], 1)
        if sensors[own["context"] & (outside > UNTRAINED)]:
            head["untrained"] = max(head["untrained"], model.settling)
        novel += len(sensors[(reach > UNTRAINED) & model.provisional])
        far += len(sensors[reach > _FAR])
        any_outside |= bool(sensors[(outside > UNTRAINED) & ~is_suspect])
    step = 1 if any_outside and not head["alarm"] else -1
    head["novel"] = min(max(head["novel"] + step, 0), NOVEL_ROWS)
    # To a provisional model, two sensors out of range are a way of running that it has yet to see.
    # With half of them far out it is a stop or another load, which temperatures slowly forget.
    head["standstill"] = novel > 1 or _is_standstill(model, state)
    if novel > 1:
        stop = far >= max(3, count / 2)
        head["untrained"] = max(head["untrained"], tables.memory // 2 if stop else model.settling)
    if any_error:  # Only in such a stop does its own count: one sensor alone may be a fault.
        _pass_on(model, scratch, novel > 1 and head["untrained"] > model.settling)
    if head["history"] < tables.memory:
        _add_start_errors(model, state, scratch)


@inlined
def beyond(own: Any, value: Lanes) -> Lanes:
    """How far a value lies outside its sensor's range in training. Within it, this is negative."""
    return max(own["low"] - value, value - own["high"])


@inlined
def _mean(state: State, sensors: Block, is_suspect: Lanes, lag: int) -> Lanes:
    """The running mean that the others read."""
    return where(is_suspect, state.means[EXPECTED, lag, sensors], state.means[INPUT, lag, sensors])


@inlined
def _pass_on(model: Tables, scratch: Scratch, with_own: bool) -> None:
    """From each input to the sensors that read it."""
    tables = model.expected
    for sensors in blocks(len(model.sensors)):
        variance = scratch.input_variances[sensors] if with_own else zeros()
        for k in range(PARTNERS):
            theirs = take(scratch.input_variances, tables.partners[k, sensors])
            variance += theirs * squared(tables.influence[k, sensors])
        scratch.variances[sensors] += variance


@inlined
def _is_standstill(model: Tables, state: State) -> bool:
    """True if half of the sensors are far outside their range, as in a stop that training lacks."""
    far = 0
    for sensors in blocks(len(model.sensors)):
        own = model.expected.sensors[sensors]
        value = single((state.latest[sensors] - own["mean"]) / own["scale"])
        far += len(
            sensors[(model.sensors[sensors]["largest"] < np.inf) & (beyond(own, value) > _FAR)]
        )
    return far >= max(3, len(model.sensors) / 2)


@rare
def _add_start_errors(model: Tables, state: State, scratch: Scratch) -> None:
    """Nothing is known of a gap. An input that is far from its running mean may have changed at any
    time in it, and one that is not may still have been away."""
    tables, unknowns = model.expected, scratch.unknowns
    for lag in range(LAGS):
        share = exp((1 - state.head["history"]) * tables.rates[lag])
        unknowns[FIRST_LAG + lag] = _SAFETY * share if share > _FORGOTTEN else 0
    for part in blocks(FIRST_LAG + LAGS):
        unknown = unknowns[part]
        for sensor in range(len(model.sensors)):
            change = features.weighted(scratch.offers, tables, sensor, part)
            errors = 4 * squared(tables.start_errors[sensor, part]) + squared(change)
            scratch.variances[sensor] += total(squared(unknown) * errors)
