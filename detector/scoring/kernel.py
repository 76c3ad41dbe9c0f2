"""The compiled loop: one row of one asset at a time, for many assets in one call."""

from typing import Any, NamedTuple

import numpy as np

from detector.alarms import episodes, evidence
from detector.alarms.channels import (
    AVERAGED,
    BOUND,
    BURST,
    CHANNELS,
    CODE,
    CONF,
    LAW,
    REGIME,
    TRANS,
)
from detector.memory.state import Scratch, State
from detector.memory.tables import Tables
from detector.paper import bounds, configurations, window
from detector.paper.quantizer import MISSING
from detector.relations import drift, residuals
from detector.sensors import conditioning
from detector.support.arrays import Bools, Floats, Ints
from detector.support.jit import compiled, inlined

_LARGEST = np.float32(1e3)
_FAR = 8.0


class Output(NamedTuple):
    """One entry for each row. `residuals` is filled only where `reported` is set.

    `inputs` (row, channel, sensor) is the trace, and has no rows unless a fit asks for it. In the
    paper's preset it holds each channel's evidence, not its input.
    """

    score: Floats
    ready: Bools
    alarm: Ints
    reported: Bools
    by_sensor: Floats  # (row, sensor)
    residuals: Floats  # (row, sensor, residual)
    inputs: Floats


@compiled
def advance(
    model: Tables,
    state: State,
    scratch: Scratch,
    slots: Ints,
    stamps: Ints,
    rows: Floats,
    stopped: Bools,
    step: int,
    out: Output,
    start: int,
) -> int:
    """Score from row `start` on. Returns the row count, or the first row that changes an alarm.

    If the model knows faults, it also stops a window into an alarm, when it is clear which it is.
    """
    for n in range(start, len(rows)):
        slot = slots[n]
        head = state.head[slot]
        before = head["alarm"]
        if _buffer(state, slot, stamps[n], rows, n):
            out.reported[n] = step > 0 and head["run"] % step == 0
            head["run"] += 1
            conditioning.take(model, state, slot, rows, n)
        else:
            _end_run(model, state, slot)
            if stopped[n]:
                head["alarm"] = episodes.QUIET
        if head["run"] >= 2 * model.delta:
            residuals.observe(model, state, scratch, slot)
            _observe_transitions(model, state, scratch, slot)
            head["score"] = evidence.update(model, state, scratch, slot)
            if len(out.inputs):
                _trace(model, state, scratch, slot, out, n)
            if head["run"] >= 2 * model.delta - 1 + model.window:
                _report(model, state, slot, out, n)
                episodes.step(
                    head,
                    head["score"],
                    stamps[n],
                    model.on_delay,
                    model.critical_delay,
                    model.off_delay,
                )
                if len(model.drift_sensitivity):
                    drift.follow(model, state, scratch, slot)
        out.alarm[n] = head["alarm"]
        head["rows_in_alarm"] = (
            min(head["rows_in_alarm"] + out.ready[n], model.window + 1) if before else 0
        )
        review = (
            out.ready[n] and head["rows_in_alarm"] == model.window and len(model.match_rates) > 0
        )
        if head["alarm"] != before or review:
            return n
    return len(rows)


@inlined
def _buffer(state: State, slot: int, stamp: int, rows: Floats, n: int) -> bool:
    """Keep a row as it came. False if it holds no value."""
    head = state.head[slot]
    position = head["seen"] % state.rows.shape[1]
    head["seen"] += 1
    state.stamps[slot, position] = stamp
    present = False
    for sensor in range(rows.shape[1]):
        state.rows[slot, position, sensor] = rows[n, sensor]
        present |= not np.isnan(rows[n, sensor])
    return present


@inlined
def _end_run(model: Tables, state: State, slot: int) -> None:
    """Start afresh, but for an open alarm (a gap is no sign of health) and real drift."""
    head = state.head[slot]
    if head["run"] == 0:
        return
    head["run"] = head["above"] = head["critical"] = head["below"] = head["regime"] = 0
    head["uncertain_rows"] = head["score"] = head["rows_in_regime"] = 0
    drift.drop_if_slight(model, state, slot)
    for sensor in range(len(model.sensors)):
        sums, signal = state.sums[slot, sensor], state.signals[slot, sensor]
        sums["bound"] = sums["law"] = sums["outside"] = sums["unseen"] = 0
        signal["known"] = signal["age"] = signal["same"] = signal["changes"] = signal[
            "gradient"
        ] = 0
        signal["resolution"] = signal["rounding"] = signal["contribution"] = signal["part"] = 0
        for code in range(state.tallies.shape[2]):
            state.tallies[slot, sensor, code] = 0
        for channel in range(CHANNELS):
            state.evidence[slot, channel, sensor] = 0
    for regime in range(state.costs.shape[1]):
        state.costs[slot, regime] = 0
    for signature in range(state.matches.shape[1]):
        state.matches[slot, signature] = 0


@inlined
def _observe_transitions(model: Tables, state: State, scratch: Scratch, slot: int) -> None:
    """Put the transition that this row completes into the window, for each sensor."""
    head, delta, vector = state.head[slot], model.delta, scratch.vector
    wrap = state.bins.shape[1] - 1
    now = head["seen"] - 1
    t, size = now - delta, delta - 1 + len(model.sensors)
    done = head["run"] - 2 * delta
    position = done % model.window
    for other in range(len(model.sensors)):
        vector[delta - 1 + other] = state.scaled[slot, other, t & wrap]
    for sensor in range(len(model.sensors)):
        cell, sums = state.cells[slot, position, sensor], state.sums[slot, sensor]
        if done >= model.window:
            _count(cell, sums, state.tallies, slot, sensor, -1)
        first, second = state.bins[slot, t & wrap, sensor], state.bins[slot, now & wrap, sensor]
        code = first * model.n_q + second
        unseen = distance = mismatch = np.nan
        if first == MISSING or second == MISSING:
            cell["code"] = MISSING
        elif model.regions[sensor, code] < 0:
            cell["code"], unseen = window.UNSEEN, 1
        else:
            region, unseen = model.regions[sensor, code], 0
            for lag in range(delta - 1):
                vector[lag] = state.scaled[slot, sensor, (t - delta + 1 + lag) & wrap]
            begin, end = model.starts[region], model.starts[region + 1]
            mismatch = configurations.mismatch(vector, size, model.units, begin, end, model.pearson)
            distance = bounds.distance(
                vector, model.lower, model.upper, model.bound_weights, region
            )
            cell["code"], cell["bound"] = code, distance
            cell["mismatch"] = mismatch * window.MISMATCH_UNIT
        residual = scratch.residuals[head["regime"], sensor]
        cell["law"] = 0 if np.isnan(residual) else min(max(residual, -_LARGEST), _LARGEST)
        cell["law_code"] = scratch.codes[sensor]
        _count(cell, sums, state.tallies, slot, sensor, 1)
        # Scaled so that the sensor's own values count the same, however many others there are.
        outside = distance * size / (2 * delta)
        scratch.inputs[TRANS, sensor] = unseen
        scratch.inputs[BOUND, sensor] = _FAR if outside > _FAR else outside
        # A sensor with one bin has one transition, whose few configurations cannot cover the rest.
        scratch.inputs[CONF, sensor] = np.nan if np.isinf(model.edges[sensor, 0]) else mismatch


@inlined
def _count(cell: Any, sums: Any, tallies: Ints, slot: int, sensor: int, sign: int) -> None:
    """Add a cell to the window's sums (sign 1), or take it out (sign -1)."""
    sums["law"] = max(0.0, sums["law"] + sign * np.float64(cell["law"]) ** 2)
    window.count(cell, sums, tallies, slot, sensor, sign)


@inlined
def _report(model: Tables, state: State, slot: int, out: Output, n: int) -> None:
    out.score[n], out.ready[n] = state.head[slot]["score"], True
    for sensor in range(len(model.sensors)):
        out.by_sensor[n, sensor] = state.signals[slot, sensor]["part"]
        if out.reported[n]:
            sums = state.sums[slot, sensor]
            out.residuals[n, sensor, TRANS] = sums["unseen"] / model.window
            out.residuals[n, sensor, BOUND] = sums["bound"] / model.window
            out.residuals[n, sensor, CONF] = window.r_conf(state.tallies, slot, sensor)
            out.residuals[n, sensor, LAW] = np.sqrt(sums["law"] / model.window)


@inlined
def _trace(model: Tables, state: State, scratch: Scratch, slot: int, out: Output, n: int) -> None:
    for sensor in range(len(model.sensors)):
        for channel in range(AVERAGED):
            evidence, excess = (
                state.evidence[slot, channel, sensor],
                scratch.inputs[channel, sensor],
            )
            out.inputs[n, channel, sensor] = evidence if model.published else excess
        regime = state.head[slot]["regime"]
        out.inputs[n, BURST, sensor] = scratch.residuals[regime, sensor]
        out.inputs[n, CODE, sensor], out.inputs[n, REGIME, sensor] = scratch.codes[sensor], regime
