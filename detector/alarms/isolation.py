"""Which sensor is at fault. One faulty sensor puts all that read it off their expected values too.

The faulty one has the steadiest error, would look more ordinary without it, is the one that jumped
or stood still, and accounts best for the errors of all the others.
"""

import numpy as np

from detector.alarms import deviations
from detector.alarms.deviations import MEAN_RATE
from detector.expected import features, prediction
from detector.expected.features import PARTNERS
from detector.expected.regression import BINS
from detector.memory.state import NORMAL, STANDING, STUCK, Scratch, State, is_moving
from detector.memory.tables import Tables
from detector.support.blocks import Block, blocks, places, take
from detector.support.jit import inlined, rare
from detector.support.lanes import (
    Lanes,
    clipped,
    exp,
    isnan,
    log,
    sqrt,
    squared,
    where,
    whole,
    zeros,
)

_NOTABLE = 0.15  # In limits. A cause can be this far behind its symptom.
_NEAR = 0.7  # In limits. No finding opens while all evidence is under this.
_QUIET_ODDS = 1e-3  # Under this, the odds only rank sensors that are all quiet.
_UNEXPLAINED = np.float32(0.1)  # In limits, squared: what a healthy machine's errors add up to.
_RARITY_WEIGHT, _JUMP_WEIGHT = 0.6, 0.3
"""In the log odds. They are under 1, since neighbouring rows are not independent evidence."""
_JUMP, _SUREST_JUMP = 3, 4.0  # In noise; and the most, in log odds, that jumps can say.
_STUCK_ODDS = 6  # A value that has stood still half its limit is ten times as suspect.
_COLD_WEATHER_ODDS = 0.4
"""A hot bearing and a weather gauge that reads low look alike. The first is far more common."""


@inlined
def update(model: Tables, state: State, scratch: Scratch) -> None:
    """Bring each sensor's `odds` of being at fault up to date. While there is no fault to put down
    to one, they only rank the sensors by the size of their errors."""
    has_fault = False
    for sensors in blocks(len(model.sensors)):
        _follow(model, state, scratch, _judged(model, scratch, sensors))
        is_near = state.deviations[sensors]["change"] >= _NEAR
        has_fault |= bool(sensors[is_near | (state.findings[sensors]["state"] != NORMAL)])
    if not has_fault:
        return
    any_notable = False
    for sensors in blocks(len(model.sensors)):
        judged = _judged(model, scratch, sensors)
        notable = judged[_size(state, sensors) >= _NOTABLE]
        if notable:
            state.suspects[notable]["odds"] += _odds(model, state, sensors)
        any_notable |= bool(judged[state.suspects[sensors]["odds"] > _QUIET_ODDS])
    if any_notable:
        _weigh_by_pattern(model, state, scratch)
    for sensors in blocks(len(model.sensors)):
        for sensor in sensors[is_moving(state.findings[sensors])]:
            state.findings[sensor]["symptom"] = _follows_another(model, state, sensor)


@rare
def culprit(model: Tables, state: State, sensor: int, least: float) -> int:
    """Of a sensor and its partners, the likeliest cause of a change. A partner counts if it has
    changed by at least so many limits, and has no finding that is still moving."""
    found = sensor
    for k in range(PARTNERS):
        other = model.expected.partners[k, sensor]
        free = not is_moving(state.findings[other]) and state.findings[other]["state"] < STUCK
        if (
            state.suspects[other]["odds"] > state.suspects[found]["odds"]
            and free
            and state.deviations[other]["change"] >= least
            and model.expected.influence[k, sensor] > prediction.LEAST_INFLUENCE
        ):
            found = other
    return found


@inlined
def _judged(model: Tables, scratch: Scratch, sensors: Block) -> Block:
    return sensors[~isnan(scratch.values[sensors]) & ~model.expected.sensors[sensors]["context"]]


@rare
def _weigh_by_pattern(model: Tables, state: State, scratch: Scratch) -> None:
    """A fault of one sensor gives each of its readers an error in proportion to its slope. Fit that
    pattern to the errors by least squares, and raise the odds by as much as it shrinks them."""
    tables, errors = model.expected, _UNEXPLAINED
    products, squares = scratch.pattern_products, scratch.pattern_squares
    for sensors in blocks(len(model.sensors)):
        products[sensors], squares[sensors] = 0, 1e-30
    for sensors in blocks(len(model.sensors)):
        for sensor in _judged(model, scratch, sensors)[state.findings[sensors]["state"] < STUCK]:
            deviation = state.deviations[sensor]
            error = state.suspects[sensor]["mean"] - deviation["accepted"]
            weight = np.float32(1) / squared(deviation["limit"])
            errors += weight * squared(error)
            products[sensor] += weight * error
            squares[sensor] += weight
            for k in range(PARTNERS):
                other = tables.partners[k, sensor]
                slope = features.slope(scratch.features, other, tables.weights, sensor, k)
                products[other] -= weight * error * slope
                squares[other] += weight * squared(slope)
    for sensors in blocks(len(model.sensors)):
        left = max(errors - squared(products[sensors]) / squares[sensors], _UNEXPLAINED)
        state.suspects[_judged(model, scratch, sensors)]["odds"] *= sqrt(errors / left)


@inlined
def _follows_another(model: Tables, state: State, sensor: int) -> bool:
    """True if a partner has a moving finding too, and is the likelier cause of both."""
    found = False
    for k in range(PARTNERS):
        other = model.expected.partners[k, sensor]
        likelier = state.suspects[other]["odds"] > state.suspects[sensor]["odds"]
        found |= likelier and is_moving(state.findings[other])
    return found


@inlined
def _follow(model: Tables, state: State, scratch: Scratch, sensors: Block) -> None:
    """The running means that the odds rest on. A standing deviation is no sign."""
    suspect, reach = state.suspects[sensors], deviations.reach(model, state, sensors)
    is_standing = state.findings[sensors]["state"] == STANDING
    value = scratch.values[sensors] - where(is_standing, scratch.corrections[sensors], 0)
    error = (
        value - scratch.predictions[sensors] - model.expected.offsets[state.head["regime"], sensors]
    )
    _follow_jumps(model, state, sensors, value, error)
    suspect["mean"] += MEAN_RATE * clipped(error - suspect["mean"], reach)
    suspect["scatter"] += MEAN_RATE * (
        min(abs(error - suspect["mean"]), reach) - suspect["scatter"]
    )
    size, rarity = _size(state, sensors), zeros()
    notable = sensors[size >= _NOTABLE]
    if notable:
        # That it would be rare without its error says little: the machine may be at a rare load.
        rarity = _log_density(model, sensors, value - error) - _log_density(model, sensors, value)
        rarity = suspect["rarity"] + MEAN_RATE * (max(rarity, -1) - suspect["rarity"])
    suspect["rarity"] = where(notable, rarity, 0)
    suspect["odds"] = squared(squared(size)) * _QUIET_ODDS


@inlined
def _size(state: State, sensors: Block) -> Lanes:
    """Of the error, in limits, up to one."""
    deviation, mean = state.deviations[sensors], state.suspects[sensors]["mean"]
    return min(1, max(deviation["change"], abs(mean) / deviation["limit"]))


@inlined
def _odds(model: Tables, state: State, sensors: Block) -> Lanes:
    own, suspect, signal = (
        model.expected.sensors[sensors],
        state.suspects[sensors],
        state.signals[sensors],
    )
    odds = _size(state, sensors) * abs(suspect["mean"]) / (suspect["scatter"] + own["noise"])
    odds *= exp(_RARITY_WEIGHT * suspect["rarity"] + _JUMP_WEIGHT * suspect["jump"])
    odds *= 1 + squared(signal["same"] / signal["stuck_limit"] * _STUCK_ODDS)
    odds *= where(own["is_base"] & (suspect["mean"] < 0), _COLD_WEATHER_ODDS, 1)
    # The correction of a standing finding hides some of a change.
    return odds * where(state.findings[sensors]["state"] == STANDING, 2, 1)


@inlined
def _follow_jumps(model: Tables, state: State, sensors: Block, value: Lanes, error: Lanes) -> None:
    """When errors jump, the faulty sensor's value would have run on smoothly without its own."""
    suspect = state.suspects[sensors]
    leap, move = error - suspect["error"], value - suspect["value"]
    suspect["value"], suspect["error"] = value, error
    suspect["jump"] *= where(abs(suspect["jump"]) > 1e-3, 1 - MEAN_RATE / 2, 0)
    has_jumped = abs(leap) > _JUMP * model.expected.sensors[sensors]["noise"]
    for sensor in sensors[has_jumped & (state.head["run"] > 1)]:
        one, traits = state.suspects[sensor], model.sensors[sensor]
        usual, without = squared(traits["step"] / traits["spread"]), move[sensor] - leap[sensor]
        smoother = log((usual + squared(move[sensor])) / (usual + squared(without)))
        one["jump"] = clipped(one["jump"] + smoother, _SUREST_JUMP)


@inlined
def _log_density(model: Tables, sensors: Block, value: Lanes) -> Lanes:
    own = model.expected.sensors[sensors]
    place = (value - own["low"]) / max(own["high"] - own["low"], 1e-6) * (BINS - 3) + 1.5
    place = places(sensors) * BINS + whole(min(max(0, place), BINS - 1))
    return take(model.expected.log_density, where(sensors, place, 0))
