"""The kernel's step for expected values: what each sensor should read, by the others.

A faulty sensor would spoil the expected values of all that read it. So they read its value without
the level of its standing finding, and its expected value if it is missing or has failed. While a
finding still moves, its sensor is only a suspect, and there is an alternative without it.
"""

import numpy as np

from detector.expected import features, levels, uncertainty
from detector.expected.features import EXPECTED, INPUT, LAGS
from detector.expected.partners import PARTNERS
from detector.memory.state import STANDING, Scratch, State
from detector.memory.tables import ExpectedTables, Tables
from detector.sensors.kinds import NO_BASE
from detector.sensors.traits import BROKEN
from detector.support import simd
from detector.support.jit import inlined

_REACH = np.float32(4)
"""Deviations beyond its range at which an input is cut off, so that a wild value fades soon."""
LEAST_INFLUENCE = 0.05
"""In deviations. With less, one sensor's fault does not show in another."""
_FARTHEST = 1e6  # Deviations. Beyond it, squares would overflow.
_ONE = np.float32(1)


@inlined
def predict(model: Tables, state: State, scratch: Scratch) -> None:
    """Fill `scratch.values`, `corrections`, `predictions` and `variances`."""
    tables, head, sensors = model.expected, state.head, len(model.sensors)
    any_corrected = False
    for sensor in range(sensors):
        own, deviation = tables.sensors[sensor], state.deviations[sensor]
        value = scratch.measured[sensor] - levels.drift(model, state, sensor)
        value = (value - own["mean"]) / own["scale"]
        if own["context"] and max(own["low"] - value, value - own["high"]) > BROKEN:
            # More likely a broken sensor than weather. Believed, it would widen limits without end.
            value, head["untrained"] = np.nan, max(head["untrained"], model.settling)
        scratch.values[sensor] = (
            value if np.isnan(value) else min(max(value, -_FARTHEST), _FARTHEST)
        )
        if not levels.is_estimated(state, scratch, sensor):
            deviation["input"] = _corrected(model, state, scratch, sensor, deviation["error"])
        any_corrected |= _is_corrected(state, scratch, sensor)
        if head["rows"] == 1:
            features.start_means(state.means[INPUT], sensor, deviation["input"])
            features.start_means(state.means[EXPECTED], sensor, deviation["input"])
    if any_corrected:
        _fill_features(model, state, scratch)
        for sensor in range(sensors):
            if _is_corrected(state, scratch, sensor):
                _correct(model, state, scratch, sensor)
    _fill_features(model, state, scratch)
    for sensor in range(sensors):
        deviation = state.deviations[sensor]
        scratch.predictions[sensor] = _predicted(model, scratch, sensor)
        deviation["expected"] = scratch.predictions[sensor] + _normal_error(model, state, sensor)
        deviation["load"] = _load(model, state, sensor)
    _predict_without_suspects(model, state, scratch)
    for sensor in range(sensors):
        deviation = state.deviations[sensor]
        features.update_means(state.means[INPUT], tables.rates, sensor, deviation["input"])
        expected = _within(tables, sensor, deviation["expected"], _ONE)
        features.update_means(state.means[EXPECTED], tables.rates, sensor, expected)
    uncertainty.update(model, state, scratch)


@inlined
def _predict_without_suspects(model: Tables, state: State, scratch: Scratch) -> None:
    tables, any_suspect = model.expected, False
    for sensor in range(len(model.sensors)):
        if levels.is_suspect(state, sensor):
            any_suspect = True
            expected = _within(tables, sensor, state.deviations[sensor]["expected"], _ONE)
            features.fill(scratch.features, state.means[EXPECTED], tables.knots, sensor, expected)
    for sensor in range(len(model.sensors)):
        scratch.alternatives[sensor] = scratch.predictions[sensor]
        if any_suspect:
            scratch.alternatives[sensor] = _predicted(model, scratch, sensor)


@inlined
def _load(model: Tables, state: State, sensor: int) -> float:
    own, base = model.expected.sensors[sensor], model.sensors[sensor]["base"]
    zero = 0.0
    if base != NO_BASE:
        theirs = model.expected.sensors[base]
        zero = theirs["mean"] + theirs["scale"] * state.deviations[base]["input"]
    return (own["mean"] - zero) / own["scale"] + state.deviations[sensor]["expected"]  # type: ignore[no-any-return]


@inlined
def forget_readings(state: State, sensor: int) -> None:
    """Take a fault's first rows out of the running means, where they would linger."""
    for k in range(2 * LAGS):
        state.means[INPUT, sensor, k] = state.means[EXPECTED, sensor, k]


@inlined
def reads(model: Tables, sensor: int, other: int) -> bool:
    found = False
    for k in range(PARTNERS if len(model.expected.sensors) else 0):
        strong = model.expected.influence[sensor, k] > LEAST_INFLUENCE
        found |= model.expected.partners[sensor, k] == other and strong
    return found


@inlined
def _fill_features(model: Tables, state: State, scratch: Scratch) -> None:
    for sensor in range(len(model.sensors)):
        value = state.deviations[sensor]["input"]
        features.fill(scratch.features, state.means[INPUT], model.expected.knots, sensor, value)


@inlined
def _predicted(model: Tables, scratch: Scratch, sensor: int) -> float:
    """A valve that is fully open is not too low for what asks for more. So the value stays within
    the stops that the sensor rests at, unless it is seen beyond them."""
    tables, value = model.expected, scratch.values[sensor]
    own = tables.sensors[sensor]
    total = simd.gathered_dot(scratch.features, tables.partners, tables.weights, sensor)
    floor = value if value < own["floor"] else own["floor"]
    ceiling = value if value > own["ceiling"] else own["ceiling"]
    return min(max(total + own["intercept"], floor), ceiling)  # type: ignore[no-any-return]


@inlined
def _normal_error(model: Tables, state: State, sensor: int) -> float:
    offset = model.expected.offsets[state.head["regime"], sensor]
    return offset + state.deviations[sensor]["accepted"]  # type: ignore[no-any-return]


@inlined
def _correct(model: Tables, state: State, scratch: Scratch, sensor: int) -> None:
    deviation, value = state.deviations[sensor], scratch.values[sensor]
    expected = _predicted(model, scratch, sensor) + _normal_error(model, state, sensor)
    if levels.is_estimated(state, scratch, sensor):
        deviation["input"] = _within(model.expected, sensor, expected, _ONE)
        scratch.corrections[sensor] = 0 if np.isnan(value) else value - deviation["input"]
    else:
        error = value - expected + deviation["accepted"]
        deviation["input"] = _corrected(model, state, scratch, sensor, error)


@inlined
def _corrected(model: Tables, state: State, scratch: Scratch, sensor: int, error: float) -> float:
    """The value less the level of a standing finding, or less nothing if it reads nearer to normal:
    so a repair shows at once. A fault that is no plain offset may lie anywhere between the two."""
    deviation = state.deviations[sensor]
    if state.findings[sensor]["state"] == STANDING:
        accepted, level = deviation["accepted"], deviation["level"]
        if levels.is_offset(state, sensor):
            known = level if abs(error - level) < abs(error - accepted) else accepted
        else:
            as_gain, margin = levels.level_as_gain(state, sensor), deviation["limit"] / 4
            low, high = min(level, as_gain) - margin, max(level, as_gain) + margin
            known = min(max(error, min(low, accepted)), max(high, accepted))
        scratch.corrections[sensor] = known - accepted
    value = scratch.values[sensor] - scratch.corrections[sensor]
    return _within(model.expected, sensor, value, _REACH)


@inlined
def _is_corrected(state: State, scratch: Scratch, sensor: int) -> bool:
    return (
        levels.is_estimated(state, scratch, sensor) or state.findings[sensor]["state"] == STANDING
    )


@inlined
def _within(tables: ExpectedTables, sensor: int, value: float, reach: np.float32) -> float:
    own = tables.sensors[sensor]
    return min(max(value, own["low"] - reach), own["high"] + reach)  # type: ignore[no-any-return]
