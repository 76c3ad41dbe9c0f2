"""The compiled loop: one row of one asset at a time, for many assets in one call."""

from typing import NamedTuple

import numpy as np

from detector.alarms import deviations, dynamics, episodes, excuses, findings, isolation, score
from detector.alarms.channels import (
    AVERAGED,
    BOUND,
    CODE,
    CONF,
    ERROR,
    LAW,
    REGIME,
    TRANS,
    VARIANCE,
)
from detector.expected import prediction, readings
from detector.expected.uncertainty import NOVEL_ROWS
from detector.memory.state import STUCK, Scratch, State
from detector.memory.tables import Tables
from detector.paper import window
from detector.relations import drift, residuals
from detector.scoring import regime_choice, transitions
from detector.sensors import conditioning
from detector.sensors.kinds import NO_BASE
from detector.support.arrays import Bools, Floats, Ints
from detector.support.blocks import blocks
from detector.support.jit import compiled, inlined, is_cached, rare
from detector.support.lanes import isnan, sqrt
from detector.support.slots import Kind, prefetch, record_at, shared_at

OWN_STEP = -1
_FETCHED = 8_192  # Bytes. More would push this row's own work out of the nearest cache.


class Output(NamedTuple):
    """One entry for each row. The next four after `by_sensor` are filled where `reported` is set.

    A sensor that stays more than `margin` from `expected` raises an alarm.

    `inputs` (row, channel, sensor) is the trace, and has no rows unless a fit asks for it. In the
    paper's preset it holds each channel's evidence, not its input. `findings` (row, finding, 3)
    goes with it: the size, age and expected value of each that shows and is not excused.
    `novel` marks healthy rows in conditions that training lacks.
    """

    score: Floats
    ready: Bools
    alarm: Ints
    raised: Bools
    reported: Bools
    by_sensor: Floats  # (row, sensor)
    residuals: Floats  # (row, sensor, residual)
    expected: Floats  # (row, sensor)
    margin: Floats  # (row, sensor)
    outside_training: Bools  # (row, sensor)
    novel: Bools
    inputs: Floats
    findings: Floats


class Stream(NamedTuple):
    """Rows in order. Each is of the asset in a slot of the tracker at an address."""

    addresses: Ints
    slots: Ints
    stamps: Ints
    rows: Floats
    stopped: Bools


@compiled
def advance(
    kind: Kind,
    scratch_kind: Kind,
    scratch_address: int,
    stream: Stream,
    step: int,
    out: Output,
    start: int,
) -> int:
    """Score from row `start` on. Returns the row count, or the first row that changes an alarm
    or that the caller has asked for.

    If the model knows faults, it also stops a window into an alarm, when it is clear which it is.
    A `step` of OWN_STEP stands for each model's.
    """
    addresses, slots = stream.addresses, stream.slots
    scratch = record_at(scratch_kind, scratch_address, 0)
    for n in range(start, len(slots)):
        if n + 1 < len(slots) and (slots[n + 1], addresses[n + 1]) != (slots[n], addresses[n]):
            _fetch(record_at(kind, addresses[n + 1], slots[n + 1]))
        model, state = shared_at(kind, addresses[n]), record_at(kind, addresses[n], slots[n])
        if _take(model, state, scratch, stream, model.step if step == OWN_STEP else step, out, n):
            return n
    return len(slots)


def is_compiled() -> bool:
    return is_cached(advance)


@inlined
def _fetch(state: State) -> None:
    """In a live fleet each row is another asset's, whose state is in no cache."""
    first = state.latest.ctypes.data
    prefetch(first, min(state.stamps.ctypes.data - first, _FETCHED))


@inlined
def _take(
    model: Tables, state: State, scratch: Scratch, stream: Stream, step: int, out: Output, n: int
) -> bool:
    """True if the caller is to look at this row."""
    head, stamp = state.head, stream.stamps[n]
    before, of_machine, is_wanted = head["alarm"], head["machine"], False
    if _buffer(state, stamp, stream.rows, n):
        is_wanted = head["look_in"] > 0 and _is_wanted(state)
        out.reported[n] = step > 0 and head["run"] % step == 0
        head["run"] += 1
        head["rows"] += 1
        head["history"] += 1
        conditioning.measure(model, state, scratch)
        _observe(model, state, scratch)
        if len(out.inputs):
            _trace(model, state, scratch, out, n)
        if head["ready"]:
            out.raised[n] = episodes.step(model, state, scratch, stamp)
            _report(model, state, out, n)
            if len(out.inputs):
                _trace_findings(model, state, out, n)
            if len(model.drift_sensitivity) and head["run"] >= 2 * model.delta:
                drift.follow(model, state, scratch)
    elif head["run"] or stream.stopped[n]:
        _end_run(model, state, stream.stopped[n])
    if len(out.expected) and not (out.ready[n] and len(model.expected.sensors)):
        for sensor in range(len(model.sensors)):
            out.expected[n, sensor] = np.nan
    out.alarm[n] = max(head["alarm"], head["held"])
    lasted = min(head["rows_in_alarm"] + out.ready[n], model.window + 1)
    head["rows_in_alarm"] = lasted if before else 0
    review = out.ready[n] and lasted == model.window and model.signatures > 0
    changed = head["alarm"] != before or head["machine"] != of_machine
    return changed or out.raised[n] or (review and before > 0) or is_wanted


@inlined
def _is_wanted(state: State) -> bool:
    state.head["look_in"] -= 1
    for sensors in blocks(len(state.watch)):
        value, watch = state.latest[sensors], state.watch[sensors]
        if sensors[(value <= watch["low"]) | (value >= watch["high"])]:
            return True
    return not state.head["look_in"]


@inlined
def _observe(model: Tables, state: State, scratch: Scratch) -> None:
    """Update all evidence, and the score. After a gap the expected values go on at once, while
    `law` and the transitions wait until the run is long enough for them."""
    head, has_expected = state.head, len(model.expected.sensors) > 0
    has_history = head["run"] >= 2 * model.delta
    if has_expected:
        prediction.predict(model, state, scratch)
    else:
        for sensors in blocks(len(model.sensors)):
            scratch.level_variances[sensors] = 0
    conditioning.remember(model, state, scratch)
    if has_history:
        transitions.look_up(model, state, scratch)
        residuals.observe(model, state, scratch)
    if len(model.sizes) > 1:
        regime_choice.choose(model, state, scratch, has_history)
    if has_expected:
        deviations.update(model, state, scratch)
        isolation.update(model, state, scratch)
        for sensors in blocks(len(model.sensors)):
            value = readings.expected(model, state, scratch, sensors)
            state.deviations[sensors]["expected_value"] = value
    if has_history:
        transitions.observe(model, state, scratch)
        dynamics.update(model, state, scratch)
    score.update(model, state)
    if model.published:
        head["ready"] = head["transitions"] >= model.window
    else:
        head["ready"] = has_history or (has_expected and head["transitions"] > 0)
    head["ready"] &= _has_judged_value(model, state)


@inlined
def _has_judged_value(model: Tables, state: State) -> bool:
    """A row of context alone says nothing of the machine's health."""
    for sensors in blocks(len(model.sensors)):
        if sensors[~model.sensors[sensors]["context"] & ~isnan(state.latest[sensors])]:
            return True
    return False


@inlined
def _buffer(state: State, stamp: int, rows: Floats, n: int) -> bool:
    """Keep a row as it came. False if it holds no value."""
    head = state.head
    position = head["seen"] % len(state.stamps)
    head["seen"] += 1
    state.stamps[position] = stamp
    present = False
    for sensor in range(rows.shape[1]):
        value = state.latest[sensor] = state.rows[position, sensor] = rows[n, sensor]
        present |= not isnan(value)
    return present


@rare
def _end_run(model: Tables, state: State, stopped: bool) -> None:
    """A gap is no sign of health, so evidence and findings wait. A stop ends them."""
    head = state.head
    head["run"] = head["history"] = head["ready"] = head["uncertain_rows"] = head["score"] = 0
    for sensors in blocks(len(model.sensors)):
        signal = state.signals[sensors]
        signal["known"] = signal["age"] = signal["gradient"] = signal["part"] = 0
    if stopped:
        head["stopped"], head["critical"] = head["seen"], 0
        findings.stop(state)
        episodes.sum_up(model, state)
    if stopped or model.published:
        head["above"] = head["critical"] = 0
        dynamics.reset(state)
        for sensor in range(len(model.sensors)):
            deviations.reset(state, sensor)
    if model.published:  # Its window never holds transitions of two runs.
        head["transitions"] = 0
        for sensors in blocks(len(model.sensors)):
            sums = state.sums[sensors]
            sums["bound"] = sums["law"] = sums["outside"] = sums["unseen"] = 0
            for code in range(len(state.tallies)):
                tally = state.tallies[code, sensors]
                tally["visits"] = tally["mismatch"] = 0


@inlined
def _report(model: Tables, state: State, out: Output, n: int) -> None:
    head = state.head
    out.score[n], out.ready[n] = head["score"], True
    out.novel[n] = head["novel"] == NOVEL_ROWS
    filled = min(head["transitions"], model.window)
    for sensor in range(len(model.sensors)):
        out.by_sensor[n, sensor] = state.signals[sensor]["part"]
    for sensors in blocks(len(model.sensors) if out.reported[n] else 0):
        r_conf = window.r_conf(state.tallies, sensors, model.window)
        for sensor in sensors:
            sums = state.sums[sensor]
            out.residuals[n, sensor, TRANS] = sums["unseen"] / filled
            out.residuals[n, sensor, BOUND] = sums["bound"] / filled
            out.residuals[n, sensor, CONF] = r_conf[sensor]
            out.residuals[n, sensor, LAW] = sqrt(sums["law"] / filled)
            out.expected[n, sensor] = state.deviations[sensor]["expected_value"]
            out.margin[n, sensor] = readings.margin(model, state, sensor)
            out.outside_training[n, sensor] = _is_outside_training(model, state, sensor)


@inlined
def _is_outside_training(model: Tables, state: State, sensor: int) -> bool:
    """As `Parameters.outside_training`."""
    value, own, base = state.latest[sensor], state.own[sensor], model.sensors[sensor]["base"]
    if value != 0:
        lever = value - state.latest[base] if own["slope"] and base != NO_BASE else value
        value += own["shift"] + own["slope"] * lever
    low, high = model.trained_range[0, sensor], model.trained_range[1, sensor]
    return value < low or value > high  # type: ignore[no-any-return]


@rare
def _trace(model: Tables, state: State, scratch: Scratch, out: Output, n: int) -> None:
    regime = state.head["regime"]
    for sensor in range(len(model.sensors)):
        out.inputs[n, REGIME, sensor] = regime
        if len(model.expected.sensors):
            error = scratch.values[sensor] - scratch.predictions[sensor]
            out.inputs[n, ERROR, sensor] = error - model.expected.offsets[regime, sensor]
            out.inputs[n, VARIANCE, sensor] = scratch.variances[sensor]
        if state.head["run"] >= 2 * model.delta:
            for channel in range(AVERAGED):
                held, added = state.evidence[channel, sensor], scratch.inputs[channel, sensor]
                out.inputs[n, channel, sensor] = held if model.published else added
            out.inputs[n, CODE, sensor] = scratch.codes[sensor]


@rare
def _trace_findings(model: Tables, state: State, out: Output, n: int) -> None:
    for number in range(len(state.findings)):
        finding, size, expected = state.findings[number], state.head["dynamics"], np.float32(0)
        if excuses.kind(finding) and not finding["idle"]:
            if number < len(model.sensors):
                deviation = state.deviations[number]
                size, expected = deviation["quick"], deviation["expected"]
            out.findings[n, number, 0] = np.inf if finding["state"] >= STUCK else size
            out.findings[n, number, 1], out.findings[n, number, 2] = finding["age"], expected
