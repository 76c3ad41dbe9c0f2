"""How uncertain each expected value is on this row, which widens its limit."""

import numpy as np

from detector.expected import features, levels
from detector.expected.features import EXPECTED, INPUT, LAGS
from detector.expected.partners import PARTNERS
from detector.memory.state import Scratch, State
from detector.memory.tables import Tables
from detector.support.jit import inlined

UNTRAINED = 0.25
"""Deviations beyond its range in training at which a value is outside what the model knows."""

NOVEL_ROWS = 16
"""Rows outside that range that make a new condition. Fewer are a peak, or a start."""

_FAR = 1  # Deviations beyond its range. One day's weather is seldom that far from the last's.
_FORGOTTEN = 0.02  # The share of a running mean that may still stem from before a gap.
_SAFETY = np.float32(2)  # An uncertainty of one deviation widens a limit by this much.


@inlined
def update(model: Tables, state: State, scratch: Scratch) -> None:
    """What each limit is widened by, squared: for inputs that are estimated, coarsely rounded or
    outside their range in training, and for running means that a gap has left without history."""
    tables, head, sensors, any_error = model.expected, state.head, len(model.sensors), False
    zero, novel, far, any_outside = np.float32(0), 0, 0, False
    head["untrained"] = max(0, head["untrained"] - 1)
    for sensor in range(sensors):
        own, value = tables.sensors[sensor], scratch.features[sensor, 0]
        kind = EXPECTED if levels.is_suspect(state, sensor) else INPUT
        rounding = state.signals[sensor]["rounding"] * own["rounding_scale"]
        speed = abs(value - state.means[kind, sensor, 0])
        variance = max(speed - own["usual_speed"], zero) ** 2
        if levels.is_estimated(state, scratch, sensor) or kind == EXPECTED:
            variance += (_SAFETY * own["noise"]) ** 2
        else:
            value = scratch.values[sensor] - scratch.corrections[sensor]
            variance += _SAFETY**2 * rounding
            variance += (
                min(levels.doubt(model, state, sensor), abs(scratch.corrections[sensor])) ** 2
            )
        outside = max(own["low"] - value, value - own["high"], zero)
        lately = state.means[kind, sensor, 1]  # It is still felt when the value is back.
        reach = max(outside, own["low"] - lately, lately - own["high"])
        for lag in range(
            2, LAGS if model.provisional else 0
        ):  # As by a machine that is still cold.
            lately = state.means[kind, sensor, lag]
            reach = max(reach, own["low"] - lately, lately - own["high"])
        variance += reach**2 + state.deviations[sensor]["start"] ** 2
        scratch.level_variances[sensor] = 0
        if outside > 0 and (own["context"] or model.sensors[sensor]["wandering"]):
            scratch.level_variances[sensor] = (outside * model.sensors[sensor]["spread"]) ** 2
            head["uncertain_rows"] = max(head["uncertain_rows"], 1)
        novel += model.provisional and reach > UNTRAINED
        far += reach > _FAR
        any_outside |= outside > UNTRAINED and kind == INPUT
        if own["context"] and outside > UNTRAINED:
            head["untrained"] = max(head["untrained"], model.settling)
        scratch.input_variances[sensor] = variance
        scratch.variances[sensor] = _SAFETY**2 * rounding
        if model.provisional and own["is_base"]:  # Such as the weather, which it has hardly seen.
            scratch.variances[sensor] += reach**2
        any_error |= variance > 0
    step = 1 if any_outside and not head["alarm"] else -1
    head["novel"] = min(max(head["novel"] + step, 0), NOVEL_ROWS)
    # To a provisional model, two sensors out of range are a way of running that it has yet to see.
    # With half of them far out it is a stop or another load, which temperatures slowly forget.
    head["standstill"] = novel > 1 or _is_standstill(model, state)
    if novel > 1:
        stop = far >= max(3, sensors / 2)
        head["untrained"] = max(head["untrained"], tables.memory // 2 if stop else model.settling)
    if any_error:
        for sensor in range(sensors):
            if novel > 1 and head["untrained"] > model.settling:  # One alone may be a fault.
                scratch.variances[sensor] += scratch.input_variances[sensor]
            for k in range(PARTNERS):
                variance = scratch.input_variances[tables.partners[sensor, k]]
                scratch.variances[sensor] += variance * tables.influence[sensor, k] ** 2
    if head["history"] < tables.memory:
        _add_start_errors(model, state, scratch)


@inlined
def _is_standstill(model: Tables, state: State) -> bool:
    """True if half of the sensors are far outside their range, as in a stop that training lacks."""
    far = 0
    for sensor in range(len(model.sensors)):
        own = model.expected.sensors[sensor]
        value = (state.latest[sensor] - own["mean"]) / own["scale"]
        if np.isfinite(model.sensors[sensor]["largest"]):
            far += max(own["low"] - value, value - own["high"]) > _FAR
    return far >= max(3, len(model.sensors) / 2)


@inlined
def _add_start_errors(model: Tables, state: State, scratch: Scratch) -> None:
    """Nothing is known of a gap. An input that is far from its running mean may have changed at any
    time in it, and one that is not may still have been away."""
    tables, sensors = model.expected, len(model.sensors)
    for lag in range(LAGS):
        unknown = np.float32(np.exp((1 - state.head["history"]) * tables.rates[lag]))
        for sensor in range(sensors if unknown > _FORGOTTEN else 0):
            usual, change = tables.start_errors[sensor, lag], np.float32(0)
            for k in range(PARTNERS):
                moved = scratch.features[tables.partners[sensor, k], features.FIRST_LAG + lag]
                change += moved * tables.weights[sensor, k, features.FIRST_LAG + lag]
            scratch.variances[sensor] += (_SAFETY * unknown) ** 2 * (4 * usual**2 + change**2)
