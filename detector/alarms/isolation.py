"""Which sensor is at fault. One faulty sensor puts all that read it off their expected values too.

The faulty one has the steadiest error, would look more ordinary without it, is the one that jumped
or stood still, and accounts best for the errors of all the others.
"""

import numpy as np

from detector.alarms import deviations
from detector.alarms.deviations import MEAN_RATE
from detector.expected import features, prediction
from detector.expected.partners import PARTNERS
from detector.expected.regression import BINS
from detector.memory.state import NEW, SETTLING, STANDING, STUCK, Scratch, State
from detector.memory.tables import Tables
from detector.support.jit import inlined

_NOTABLE = np.float32(0.15)  # In limits. A cause can be this far behind its symptom.
_QUIET_ODDS = np.float32(1e-3)  # Under this, the odds only rank sensors that are all quiet.
_UNEXPLAINED = np.float32(0.1)  # In limits, squared: what a healthy machine's errors add up to.
_RARITY_WEIGHT, _JUMP_WEIGHT = np.float32(0.6), np.float32(0.3)
"""In the log odds. They are under 1, since neighbouring rows are not independent evidence."""
_JUMP, _SUREST_JUMP = 3, np.float32(4)  # In noise; and the most, in log odds, that jumps can say.
_STUCK_ODDS = np.float32(6)  # A value that has stood still half its limit is ten times as suspect.
_COLD_WEATHER_ODDS = np.float32(0.4)
"""A hot bearing and a weather gauge that reads low look alike. The first is far more common."""
_ONE = np.float32(1)


@inlined
def update(model: Tables, state: State, scratch: Scratch) -> None:
    """Bring each sensor's `odds` of being at fault up to date. A standing deviation is no sign."""
    tables, any_notable = model.expected, False
    for sensor in range(len(model.sensors)):
        value = scratch.values[sensor]
        if not _is_judged(model, scratch, sensor):
            continue
        if state.findings[sensor]["state"] == STANDING:
            value -= scratch.corrections[sensor]
        error = value - scratch.predictions[sensor] - tables.offsets[state.head["regime"], sensor]
        suspect, reach = state.suspects[sensor], deviations.reach(model, state, sensor)
        _follow_jumps(model, state, sensor, value, error)
        suspect["mean"] += MEAN_RATE * deviations.clipped(error - suspect["mean"], reach)
        stray = min(abs(error - suspect["mean"]), reach)
        suspect["scatter"] += MEAN_RATE * (stray - suspect["scatter"])
        suspect["odds"] = _odds(model, state, sensor, value, error)
        any_notable |= suspect["odds"] > _QUIET_ODDS
    if any_notable:
        _weigh_by_pattern(model, state, scratch)
    for sensor in range(len(model.sensors)):
        if state.findings[sensor]["state"] in (NEW, SETTLING):
            state.findings[sensor]["symptom"] = _follows_another(model, state, sensor)


@inlined
def culprit(model: Tables, state: State, sensor: int, least: float) -> int:
    """Of a sensor and its partners, the likeliest cause of a change. A partner counts if it has
    changed by at least so many limits, and has no finding that is still moving."""
    found = sensor
    for k in range(PARTNERS):
        other = model.expected.partners[sensor, k]
        free = state.findings[other]["state"] not in (NEW, SETTLING)
        free &= state.findings[other]["state"] < STUCK
        if (
            state.suspects[other]["odds"] > state.suspects[found]["odds"]
            and free
            and state.deviations[other]["change"] >= least
            and model.expected.influence[sensor, k] > prediction.LEAST_INFLUENCE
        ):
            found = other
    return found


@inlined
def _is_judged(model: Tables, scratch: Scratch, sensor: int) -> bool:
    return not (np.isnan(scratch.values[sensor]) or model.expected.sensors[sensor]["context"])


@inlined
def _weigh_by_pattern(model: Tables, state: State, scratch: Scratch) -> None:
    """A fault of one sensor gives each of its readers an error in proportion to its slope. Fit that
    pattern to the errors by least squares, and raise the odds by as much as it shrinks them."""
    tables, total = model.expected, _UNEXPLAINED
    products, squares = scratch.pattern_products, scratch.pattern_squares
    for sensor in range(len(model.sensors)):
        products[sensor], squares[sensor] = 0, 1e-30
    for sensor in range(len(model.sensors)):
        if _is_judged(model, scratch, sensor) and state.findings[sensor]["state"] < STUCK:
            deviation = state.deviations[sensor]
            error = state.suspects[sensor]["mean"] - deviation["accepted"]
            weight = 1 / deviation["limit"] ** 2
            total += weight * error**2
            products[sensor] += weight * error
            squares[sensor] += weight
            for k in range(PARTNERS):
                other = tables.partners[sensor, k]
                slope = features.slope(scratch.features, other, tables.weights, sensor, k)
                products[other] -= weight * error * slope
                squares[other] += weight * slope**2
    for sensor in range(len(model.sensors)):
        if _is_judged(model, scratch, sensor):
            left = max(total - products[sensor] ** 2 / squares[sensor], _UNEXPLAINED)
            state.suspects[sensor]["odds"] *= np.sqrt(total / left)


@inlined
def _follows_another(model: Tables, state: State, sensor: int) -> bool:
    """True if a partner has a moving finding too, and is the likelier cause of both."""
    found = False
    for k in range(PARTNERS):
        other = model.expected.partners[sensor, k]
        likelier = state.suspects[other]["odds"] > state.suspects[sensor]["odds"]
        found |= likelier and state.findings[other]["state"] in (NEW, SETTLING)
    return found


@inlined
def _odds(model: Tables, state: State, sensor: int, value: float, error: float) -> np.float32:
    own, deviation = model.expected.sensors[sensor], state.deviations[sensor]
    suspect, signal = state.suspects[sensor], state.signals[sensor]
    size = min(_ONE, max(deviation["change"], abs(suspect["mean"]) / deviation["limit"]))
    least: np.float32 = size**4 * _QUIET_ODDS
    if size < _NOTABLE:
        suspect["rarity"] = 0
        return least
    # That it would be rare without its error says little: the machine may be at a rare load.
    rarity = _log_density(model, sensor, value - error) - _log_density(model, sensor, value)
    suspect["rarity"] += MEAN_RATE * (max(rarity, -_ONE) - suspect["rarity"])
    odds = size * abs(suspect["mean"]) / (suspect["scatter"] + own["noise"])
    odds *= np.exp(_RARITY_WEIGHT * suspect["rarity"] + _JUMP_WEIGHT * suspect["jump"])
    odds *= 1 + (_STUCK_ODDS * signal["same"] / signal["stuck_limit"]) ** 2
    if own["is_base"] and suspect["mean"] < 0:
        odds *= _COLD_WEATHER_ODDS
    if state.findings[sensor]["state"] == STANDING:  # Its correction hides some of a change.
        odds *= 2
    return least + odds  # type: ignore[no-any-return]


@inlined
def _follow_jumps(model: Tables, state: State, sensor: int, value: float, error: float) -> None:
    """When errors jump, the faulty sensor's value would have run on smoothly without its own."""
    suspect, traits = state.suspects[sensor], model.sensors[sensor]
    leap, move = error - suspect["error"], value - suspect["value"]
    suspect["value"], suspect["error"] = value, error
    suspect["jump"] *= (1 - MEAN_RATE / 2) * (abs(suspect["jump"]) > 1e-3)
    if abs(leap) > _JUMP * model.expected.sensors[sensor]["noise"] and state.head["run"] > 1:
        usual = (traits["step"] / traits["spread"]) ** 2
        smoother = np.log((usual + move**2) / (usual + (move - leap) ** 2))
        suspect["jump"] = deviations.clipped(suspect["jump"] + smoother, _SUREST_JUMP)


@inlined
def _log_density(model: Tables, sensor: int, value: float) -> float:
    own = model.expected.sensors[sensor]
    place = (value - own["low"]) / max(own["high"] - own["low"], 1e-6) * (BINS - 3) + 1.5
    place = min(place, BINS - 1) if place > 0 else 0
    return model.expected.log_density[sensor, int(place)]  # type: ignore[no-any-return]
