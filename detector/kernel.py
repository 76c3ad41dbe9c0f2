"""The compiled loop: one row of one asset at a time, for many assets in one call."""

from typing import NamedTuple

import numpy as np

from detector import alarm, bounds, configurations, window
from detector.arrays import Bools, Floats, Ints
from detector.jit import compiled, inlined
from detector.parameters import Tables
from detector.quantizer import FARTHEST, MISSING, bin_of
from detector.state import BOUND, CONF, TRANS, State


class Output(NamedTuple):
    """One entry for each row. `residuals` is filled only where `reported` is set."""

    score: Floats
    ready: Bools
    alarm: Ints
    reported: Bools
    by_sensor: Floats  # (row, sensor)
    residuals: Floats  # (row, sensor, residual)
    evidence: Floats  # (row, sensor, channel), or no rows unless calibration asks for it


@compiled
def advance(
    model: Tables,
    state: State,
    slots: Ints,
    stamps: Ints,
    rows: Floats,
    stopped: Bools,
    step: int,
    vector: Floats,
    out: Output,
    start: int,
) -> int:
    """Score from row `start` on. Returns the first row that changes an alarm, or the row count."""
    for n in range(start, len(rows)):
        slot = slots[n]
        head = state.head[slot]
        before = head["alarm"]
        if _take(model, state, slot, stamps[n], rows, n):
            out.reported[n] = step > 0 and head["run"] % step == 0
            head["run"] += 1
            if head["run"] >= 2 * model.delta:
                _observe(model, state, slot, vector)
        else:
            _end_run(state, slot)
            if stopped[n]:
                head["alarm"] = alarm.QUIET
        if head["run"] >= 2 * model.delta - 1 + model.window:
            _judge(model, state, slot, out, n)
            alarm.step(head, out.score[n], stamps[n], model.on_delay, model.off_delay)
        out.alarm[n] = head["alarm"]
        if head["alarm"] != before:
            return n
    return len(rows)


@inlined
def _take(model: Tables, state: State, slot: int, stamp: int, rows: Floats, n: int) -> bool:
    """Store, scale and quantize a row. False if it holds no value."""
    seen = state.head[slot]["seen"]
    state.head[slot]["seen"] = seen + 1
    ring, now = seen % state.rows.shape[1], seen & (state.bins.shape[1] - 1)
    state.stamps[slot, ring] = stamp
    present = False
    for sensor in range(rows.shape[1]):
        value = rows[n, sensor]
        if np.isfinite(value):
            present = True
            state.rows[slot, ring, sensor] = value
            value = (value - model.mean[sensor]) / model.deviation[sensor]
            value = min(max(value, -FARTHEST), FARTHEST)
        else:
            state.rows[slot, ring, sensor] = value = np.nan
        state.scaled[slot, sensor, now] = value
        state.bins[slot, now, sensor] = bin_of(model.edges, sensor, value)
    return present


@inlined
def _end_run(state: State, slot: int) -> None:
    """Empty the window. An open alarm stays open: a gap is no sign of health."""
    head = state.head[slot]
    if head["run"] == 0:
        return
    head["run"] = head["above"] = head["critical"] = head["below"] = 0
    for sensor in range(state.sums.shape[1]):
        sums = state.sums[slot, sensor]
        sums["bound"] = sums["outside"] = sums["unseen"] = 0
        for code in range(state.tallies.shape[2]):
            state.tallies[slot, sensor, code] = 0
        for channel in range(state.evidence.shape[2]):
            state.evidence[slot, sensor, channel] = 0


@inlined
def _observe(model: Tables, state: State, slot: int, vector: Floats) -> None:
    """Put the transition that this row completes into the window, for each sensor."""
    head, delta, sensors = state.head[slot], model.delta, state.sums.shape[1]
    wrap = state.bins.shape[1] - 1
    now = head["seen"] - 1
    t = now - delta
    done = head["run"] - 2 * delta
    position = done % model.window
    for other in range(sensors):
        vector[delta - 1 + other] = state.scaled[slot, other, t & wrap]
    for sensor in range(sensors):
        cell, sums = state.cells[slot, position, sensor], state.sums[slot, sensor]
        if done >= model.window:
            window.count(cell, sums, state.tallies, slot, sensor, -1)
        first, second = state.bins[slot, t & wrap, sensor], state.bins[slot, now & wrap, sensor]
        code = first * model.n_q + second
        if first == MISSING or second == MISSING:
            cell["code"] = MISSING
        elif model.regions[sensor, code] < 0:
            cell["code"] = window.UNSEEN
        else:
            region = model.regions[sensor, code]
            for lag in range(delta - 1):
                vector[lag] = state.scaled[slot, sensor, (t - delta + 1 + lag) & wrap]
            begin, end = model.starts[region], model.starts[region + 1]
            mismatch = configurations.mismatch(vector, model.units, begin, end, model.pearson)
            cell["code"] = code
            cell["bound"] = bounds.distance(vector, model.lower, model.upper, model.weight, region)
            cell["mismatch"] = mismatch * window.MISMATCH_UNIT
        window.count(cell, sums, state.tallies, slot, sensor, 1)


@inlined
def _judge(model: Tables, state: State, slot: int, out: Output, n: int) -> None:
    score = np.float32(0)
    for sensor in range(state.sums.shape[1]):
        sums = state.sums[slot, sensor]
        trans, bound = sums["unseen"] / model.window, sums["bound"] / model.window
        conf = window.r_conf(state.tallies, slot, sensor)
        if out.reported[n]:
            out.residuals[n, sensor, TRANS] = trans
            out.residuals[n, sensor, BOUND] = bound
            out.residuals[n, sensor, CONF] = conf
        state.evidence[slot, sensor, TRANS] = sums["unseen"]
        state.evidence[slot, sensor, BOUND] = bound
        state.evidence[slot, sensor, CONF] = conf
        part = np.float32(0)
        for channel in range(state.evidence.shape[2]):
            part = max(part, state.evidence[slot, sensor, channel] * model.gain[sensor, channel])
            if len(out.evidence):
                out.evidence[n, sensor, channel] = state.evidence[slot, sensor, channel]
        out.by_sensor[n, sensor] = part
        score = max(score, part)
    out.score[n] = state.head[slot]["score"] = score
    out.ready[n] = True
