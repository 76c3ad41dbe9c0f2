"""The kernel's first step: from a value as it came to one that can be judged.

It turns counters into steps, unwraps angles, takes off the machine's calibration and slow drift,
follows the resolution that values come in, and stands in for missing ones. Each value gets an error
variance, which the law allows for.
"""

import numpy as np

from detector.memory.state import STUCK, Scratch, State, is_moving
from detector.memory.tables import Tables
from detector.paper.quantizer import FARTHEST, bin_of
from detector.sensors import resolution
from detector.sensors.codes import SCALE_FACTOR
from detector.sensors.kinds import NO_BASE
from detector.sensors.traits import BROKEN
from detector.support.arrays import Floats
from detector.support.blocks import Block, blocks
from detector.support.jit import inlined
from detector.support.lanes import Lanes, double, floor, isnan, sqrt, squared, where, zeros


@inlined
def measure(model: Tables, state: State, scratch: Scratch) -> None:
    """Fill `scratch.measured` from the latest row."""
    state.head["uncertain_rows"] = max(0, state.head["uncertain_rows"] - 1)
    for sensors in blocks(len(model.sensors)):
        signal, traits, own = state.signals[sensors], model.sensors[sensors], state.own[sensors]
        reading, before = state.latest[sensors], signal["last"]
        value = _measured(model, state, sensors)
        scratch.bases[sensors] = scratch.corrections[sensors] = 0
        for sensor in sensors[(own["slope"] != 0) & (traits["base"] != NO_BASE)]:
            scratch.bases[sensor] = _base(model, state, model.sensors[sensor]["base"])
        calibrated = value + (own["shift"] + own["slope"] * (value - scratch.bases[sensors]))
        value = where(value != 0, calibrated, value)
        most = max(traits["largest"], state.watch[sensors]["largest"])
        wild = abs(value) > SCALE_FACTOR * most
        if sensors[wild]:  # A fault that has grown so far, with no jump, is the machine's.
            grown = is_moving(state.findings[sensors]) & (signal["wild"] == 0)
            wild &= ~(grown & (abs(reading) < SCALE_FACTOR * max(abs(before), traits["largest"])))
        judged = sensors[~isnan(value) | isnan(reading)]  # A repeat is as wild as the first.
        state.signals[judged]["wild"] = wild | ((signal["coded"] > 0) & ~isnan(value))
        scratch.measured[sensors] = where(signal["wild"] != 0, np.nan, value)


@inlined
def remember(model: Tables, state: State, scratch: Scratch) -> None:
    """Add the row to the history that the dynamics read. The head's counts already include it."""
    head, has_expected = state.head, len(model.expected.sensors) > 0
    now, wrap = head["seen"] - 1, len(state.bins) - 1
    for sensors in blocks(len(model.sensors)):
        signal, traits = state.signals[sensors], model.sensors[sensors]
        value = (scratch.measured[sensors] - traits["mean"]) / traits["deviation"] - signal["level"]
        correction, doubt = scratch.corrections[sensors], zeros()
        corrected = sensors[correction != 0]
        if corrected:  # It is then no surer than its expected value.
            own = model.expected.sensors[sensors]
            value -= where(corrected, correction * own["scale"] / traits["deviation"], 0)
            doubt = where(corrected, squared(2 * own["noise"] * traits["spread"]), 0)
        value = min(max(value, -FARTHEST), FARTHEST)
        signal["age"] = where(isnan(value), min(signal["age"] + 1, 1_000_000), 0)
        # While a coarse value stands still its error stays too, and does not average out.
        lasting = where(signal["same"] > 1, 1, 0.5 / model.stride)
        cell = state.past[now & (len(state.past) - 1), sensors]
        cell["value"], cell["variance"] = value, signal["rounding"] * lasting + doubt
        missing = sensors[isnan(value)]
        if missing:
            _stand_in(model, state, missing, now)
        if head["run"] > 2 and not model.published:
            _interpolate_previous(model, state, sensors[~isnan(value) & (doubt == 0)], now)
        if has_expected:  # A transition has no way to allow for doubt.
            value = where(state.findings[sensors]["state"] >= STUCK, np.nan, value)
        state.scaled[now & wrap, sensors] = value
        state.bins[now & wrap, sensors] = bin_of(model.edges, sensors, value)
        _average(state, sensors, now, model.stride)
        if sensors[cell["variance"] > 0]:
            head["uncertain_rows"] = model.relation_rows + 1


@inlined
def _base(model: Tables, state: State, sensor: int) -> float:
    """The latest value of a sensor that others rise above, or its mean if it has none to trust."""
    signal, traits, value = state.signals[sensor], model.sensors[sensor], state.latest[sensor]
    if not abs(value) < np.inf and signal["stuck_limit"]:
        value = signal["last"]
    trusted = abs(value - traits["mean"]) < BROKEN * traits["deviation"] * traits["spread"]
    return value if trusted else traits["mean"]  # type: ignore[no-any-return]


@inlined
def _measured(model: Tables, state: State, sensors: Block) -> Lanes:
    """The values to judge, or NaN where this row holds no measurement."""
    traits, value = model.sensors[sensors], state.latest[sensors]
    given = sensors[abs(value) < np.inf]
    if model.published:
        return where(given, value, np.nan)
    signal = state.signals[given]
    signal["coded"] = where(_is_among(value, model.codes, sensors), signal["coded"] + 1, 0)
    given = given[(signal["coded"] == 0) | (signal["coded"] > traits["code_rows"])]
    signal = state.signals[given]
    last, known, is_first = signal["last"], signal["known"] != 0, signal["stuck_limit"] == 0
    signal["last"], signal["known"] = value, 1
    resolution.begin(model, state, given[is_first])
    moved, is_same = given[~is_first & (value != last)], ~is_first & (value == last)
    state.signals[moved]["same"] = 0
    resolution.follow(model, state, moved[~traits["counter"]], abs(value - last))
    if given[is_same]:
        signal = state.signals[given[is_same]]
        signal["same"] = min(signal["same"] + 1, 1_000_000_000)
        signal["resting"] = resting = _is_among(value, model.resting, sensors)
        given = given[~(is_same & traits["never_repeats"] & (signal["rounding"] == 0) & ~resting)]
    is_stepped, turn = traits["counter"] | traits["circling"], traits["turn"]
    if sensors[is_stepped | (turn != 0)]:
        is_reset = traits["counter"] & (value < min(last, last / 2))
        given = given[~is_stepped | (known & ~is_reset)]
        centre = traits["direction"]
        step = where(turn != 0, _wrapped(value - last, turn), value - last) / (signal["age"] + 1)
        angle = where(turn != 0, centre + _wrapped(value - centre, turn), value)
        value = where(is_stepped, step, angle)
    return where(given, value, np.nan)


@inlined
def _is_among(value: Lanes, table: Floats, sensors: Block) -> Lanes:
    found = value == table[0, sensors]
    for k in range(1, len(table)):
        found |= value == table[k, sensors]
    return found


@inlined
def _wrapped(angle: Lanes, turn: Lanes) -> Lanes:
    """To within half a turn of zero."""
    return angle - turn * floor(angle / turn + 0.5)


@inlined
def _stand_in(model: Tables, state: State, missing: Block, now: int) -> None:
    """The value before, which is less sure with each row."""
    signal, traits, run = state.signals[missing], model.sensors[missing], state.head["run"]
    wrap = len(state.past) - 1
    cell, guess = state.past[now & wrap, missing], 2 * traits["step"] * signal["age"]
    lost = (signal["age"] == min(run, 2_000_000)) | (guess > 2 * traits["spread"])
    cell["value"] = state.past[(now - 1) & wrap, missing]["value"] if run > 1 else zeros()
    cell["variance"] = where(lost, 4 + squared(cell["value"]), squared(guess) + signal["rounding"])


@inlined
def _interpolate_previous(model: Tables, state: State, sensors: Block, now: int) -> None:
    """Replace a lone hole or glitch with the middle of its neighbours, so it does not linger."""
    wrap, traits = len(state.bins) - 1, model.sensors[sensors]
    position, past = (now - 1) & wrap, len(state.past) - 1
    before = state.scaled[(now - 2) & wrap, sensors]
    after = state.past[now & past, sensors]["value"]
    middle, abnormal = (before + after) * 0.5, state.scaled[position, sensors]
    glitch = abs(abnormal - middle) > traits["spike"] + 2 * abs(after - before)
    replaced = sensors[(glitch | isnan(abnormal)) & ~isnan(before)]
    if replaced:
        cell = state.past[(now - 1) & past, replaced]
        cell["value"] = state.scaled[position, replaced] = middle
        cell["variance"] = 2 * squared(traits["curvature"]) + state.signals[sensors]["rounding"]
        state.bins[position, replaced] = bin_of(model.edges, sensors, double(middle))
        state.head["uncertain_rows"] = model.relation_rows + 1
        _average(state, replaced, now - 1, model.stride)


@inlined
def _average(state: State, sensors: Block, position: int, stride: int) -> None:
    wrap, values, errors = len(state.past) - 1, zeros(), zeros()
    for back in range(stride):
        cell = state.past[(position - back) & wrap, sensors]
        values += cell["value"]
        errors += sqrt(cell["variance"])  # Those of neighbouring rows may all point one way.
    cell, share = state.past[position & wrap, sensors], 1 / stride
    cell["mean"], cell["mean_variance"] = values * share, squared(errors * share)
