"""The kernel's step for expected values: what each sensor should read, by the others.

A faulty sensor would spoil the expected values of all that read it. So they read its value without
the level of its standing finding, and its expected value if it is missing or has failed. While a
finding still moves, its sensor is only a suspect, and there is an alternative without it.
"""

import numpy as np

from detector.expected import features, levels, uncertainty
from detector.expected.features import EXPECTED, FEATURES, INPUT, LAGS, PARTNERS
from detector.memory.state import STANDING, Scratch, State
from detector.memory.tables import ExpectedTables, Tables
from detector.sensors.kinds import NO_BASE
from detector.sensors.traits import BROKEN
from detector.support.blocks import Block, blocks, transpose
from detector.support.jit import inlined, rare
from detector.support.lanes import Lanes, isnan, single, total, where, zeros

_REACH = 4
"""Deviations beyond its range at which an input is cut off, so that a wild value fades soon."""
LEAST_INFLUENCE = 0.05
"""In deviations. With less, one sensor's fault does not show in another."""
_FARTHEST = 1e6  # Deviations. Beyond it, squares would overflow.


@inlined
def predict(model: Tables, state: State, scratch: Scratch) -> None:
    """Fill `scratch.values`, `corrections`, `predictions`, `alternatives` and `variances`."""
    tables, count, any_corrected = model.expected, len(model.sensors), False
    for sensors in blocks(count):
        _take_in(model, state, scratch, sensors)
        _offer(model, state, scratch, sensors, INPUT, state.deviations[sensors]["input"])
        any_corrected |= bool(_to_correct(state, scratch, sensors))
    if any_corrected:
        for sensors in blocks(count):
            _correct(model, state, scratch, _to_correct(state, scratch, sensors))
        for sensors in blocks(count):
            _offer(model, state, scratch, sensors, INPUT, state.deviations[sensors]["input"])
    for sensors in blocks(count):
        deviation, predicted = state.deviations[sensors], _predicted(model, scratch, sensors)
        scratch.predictions[sensors] = scratch.alternatives[sensors] = predicted
        deviation["expected"] = predicted + _normal_error(model, state, sensors)
        deviation["load"] = _zero_load(model, state, scratch, sensors) + deviation["expected"]
    _predict_without_suspects(model, state, scratch)
    for sensors in blocks(count):
        deviation = state.deviations[sensors]
        features.update_means(state.means[INPUT], tables.rates, sensors, deviation["input"])
        expected = _within(tables, sensors, deviation["expected"], 1)
        features.update_means(state.means[EXPECTED], tables.rates, sensors, expected)
    uncertainty.update(model, state, scratch)


@inlined
def _take_in(model: Tables, state: State, scratch: Scratch, sensors: Block) -> None:
    head, own, deviation = state.head, model.expected.sensors[sensors], state.deviations[sensors]
    value = scratch.measured[sensors] - levels.drift(model, state, sensors)
    value = single(min(max((value - own["mean"]) / own["scale"], -_FARTHEST), _FARTHEST))
    broken = sensors[own["context"] & (uncertainty.beyond(own, value) > BROKEN)]
    if broken:
        # More likely a broken sensor than weather. Believed, it would widen limits without end.
        value, head["untrained"] = (
            where(broken, np.nan, value),
            max(head["untrained"], model.settling),
        )
    scratch.values[sensors] = value
    read = sensors[~levels.is_estimated(state, scratch, sensors)]
    _set_input(model, state, scratch, read, deviation["error"])
    if head["rows"] == 1:
        features.start_means(state.means[INPUT], sensors, deviation["input"])
        features.start_means(state.means[EXPECTED], sensors, deviation["input"])


@inlined
def _offer(
    model: Tables, state: State, scratch: Scratch, sensors: Block, kind: int, value: Lanes
) -> None:
    """Give the others these sensors' features."""
    features.fill(scratch.features, state.means[kind], model.expected.knots, sensors, value)
    for part in blocks(FEATURES):
        transpose(scratch.features, part, sensors, scratch.offers)


@inlined
def _predict_without_suspects(model: Tables, state: State, scratch: Scratch) -> None:
    any_suspect = False
    for sensors in blocks(len(model.sensors)):
        suspects = sensors[levels.is_suspect(state, sensors)]
        if suspects:
            any_suspect = True
            expected = _within(model.expected, sensors, state.deviations[sensors]["expected"], 1)
            _offer(model, state, scratch, suspects, EXPECTED, expected)
    for sensors in blocks(len(model.sensors) if any_suspect else 0):
        scratch.alternatives[sensors] = _predicted(model, scratch, sensors)


@inlined
def _zero_load(model: Tables, state: State, scratch: Scratch, sensors: Block) -> Lanes:
    """In deviations, how far each mean lies above zero, or above the sensor that it rises over."""
    own = model.expected.sensors[sensors]
    scratch.totals[sensors] = own["mean"] / own["scale"]
    for sensor in sensors[model.sensors[sensors]["base"] != NO_BASE]:
        one, base = model.expected.sensors[sensor], model.sensors[sensor]["base"]
        theirs = model.expected.sensors[base]
        zero = theirs["mean"] + theirs["scale"] * state.deviations[base]["input"]
        scratch.totals[sensor] = (one["mean"] - zero) / one["scale"]
    return scratch.totals[sensors]


@inlined
def forget_readings(state: State, sensor: int) -> None:
    """Take a fault's first rows out of the running means, where they would linger."""
    for k in range(2 * LAGS):
        state.means[INPUT, k, sensor] = state.means[EXPECTED, k, sensor]


@inlined
def reads(model: Tables, sensor: int, other: int) -> bool:
    found = False
    for k in range(PARTNERS if len(model.expected.sensors) else 0):
        strong = model.expected.influence[k, sensor] > LEAST_INFLUENCE
        found |= model.expected.partners[k, sensor] == other and strong
    return found


@inlined
def _predicted(model: Tables, scratch: Scratch, sensors: Block) -> Lanes:
    """A valve that is fully open is not too low for what asks for more. So the value stays within
    the stops that the sensor rests at, unless it is seen beyond them."""
    tables, own, value = model.expected, model.expected.sensors[sensors], scratch.values[sensors]
    for sensor in sensors:
        terms = zeros()
        for part in blocks(FEATURES):
            terms += features.weighted(scratch.offers, tables, sensor, part)
        scratch.totals[sensor] = total(terms)
    lowest, highest = min(own["floor"], value), max(own["ceiling"], value)
    return min(max(scratch.totals[sensors] + own["intercept"], lowest), highest)


@inlined
def _normal_error(model: Tables, state: State, sensors: Block) -> Lanes:
    offset = model.expected.offsets[state.head["regime"], sensors]
    return offset + state.deviations[sensors]["accepted"]


@rare
def _correct(model: Tables, state: State, scratch: Scratch, sensors: Block) -> None:
    deviation, value = state.deviations[sensors], scratch.values[sensors]
    expected = _predicted(model, scratch, sensors) + _normal_error(model, state, sensors)
    is_estimated = levels.is_estimated(state, scratch, sensors)
    estimated = sensors[is_estimated]
    state.deviations[estimated]["input"] = _within(model.expected, sensors, expected, 1)
    scratch.corrections[estimated] = where(isnan(value), 0, value - deviation["input"])
    error = value - expected + deviation["accepted"]
    _set_input(model, state, scratch, sensors[~is_estimated], error)


@inlined
def _set_input(model: Tables, state: State, scratch: Scratch, sensors: Block, error: Lanes) -> None:
    """The value less the level of a standing finding, or less nothing if it reads nearer to normal:
    so a repair shows at once. A fault that is no plain offset may lie anywhere between the two."""
    deviation = state.deviations[sensors]
    standing = sensors[state.findings[sensors]["state"] == STANDING]
    if standing:
        accepted, level = deviation["accepted"], deviation["level"]
        nearer = where(abs(error - level) < abs(error - accepted), level, accepted)
        as_gain, margin = levels.level_as_gain(state, sensors), deviation["limit"] / 4
        low, high = min(level, as_gain) - margin, max(level, as_gain) + margin
        between = min(max(error, min(low, accepted)), max(high, accepted))
        known = where(levels.is_offset(state, sensors), nearer, between)
        scratch.corrections[standing] = known - accepted
    value = scratch.values[sensors] - scratch.corrections[sensors]
    deviation["input"] = _within(model.expected, sensors, value, _REACH)


@inlined
def _to_correct(state: State, scratch: Scratch, sensors: Block) -> Block:
    is_standing = state.findings[sensors]["state"] == STANDING
    return sensors[levels.is_estimated(state, scratch, sensors) | is_standing]


@inlined
def _within(tables: ExpectedTables, sensors: Block, value: Lanes, reach: int) -> Lanes:
    own = tables.sensors[sensors]
    return min(max(value, own["low"] - reach), own["high"] + reach)
