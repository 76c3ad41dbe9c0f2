"""The kernel's step for the paper's method: the transition that a row completes for each sensor."""

from typing import Any

import numpy as np

from detector.alarms.channels import BOUND, CONF, TRANS
from detector.memory.state import Scratch, State
from detector.memory.tables import Tables
from detector.paper import bounds, configurations, window
from detector.paper.quantizer import MISSING
from detector.paper.transitions import code_at
from detector.support.blocks import Block, blocks, places, take, transpose
from detector.support.jit import inlined
from detector.support.lanes import clipped, isnan, where, zeros
from detector.support.slots import prefetch

_LARGEST = 1e3  # Of `law` in the window, whose sum of squares must keep its precision.
_FAR = 8  # Widths outside a box. Farther says no more.
_AHEAD, _FETCHED = 4, 1_024
"""So many sensors ahead, so many bytes of a region are fetched. The processor finds the rest."""


@inlined
def look_up(model: Tables, state: State, scratch: Scratch) -> None:
    """Find each sensor's transition and its region. Call it early: regions come from far memory."""
    for sensors in blocks(len(model.sensors)):
        code = code_at(state.bins, sensors, state.head["seen"] - 1, model.delta, model.n_q)
        known = sensors[code != MISSING]
        place = where(known, places(sensors) * (model.n_q * model.n_q) + code, 0)
        scratch.transitions[sensors] = code
        scratch.spans[0, sensors] = take(model.starts, place)
        scratch.spans[1, sensors] = take(model.starts, where(known, place + 1, 0))
    for sensor in range(min(_AHEAD, len(model.sensors))):
        _fetch(model, scratch, sensor)


@inlined
def observe(model: Tables, state: State, scratch: Scratch) -> None:
    """Put the transitions into the window, and fill the paper's channels of `scratch.inputs`."""
    _gather(model, state, scratch, state.head["seen"] - 1 - model.delta)
    if model.published:
        _compare(model, scratch, model.exact)
    else:
        _compare(model, scratch, model.rounded)
    for sensors in blocks(len(model.sensors)):
        _keep(model, state, scratch, sensors)
    state.head["transitions"] += 1


@inlined
def _fetch(model: Tables, scratch: Scratch, sensor: int) -> None:
    first, end, size = scratch.spans[0, sensor], scratch.spans[1, sensor], model.rounded.strides[0]
    prefetch(model.rounded.ctypes.data + first * size, min((end - first) * size, _FETCHED))


@inlined
def _gather(model: Tables, state: State, scratch: Scratch, t: int) -> None:
    """Each sensor's own past, and the part of the configuration that all share."""
    lags, (history, width) = model.delta - 1, state.scaled.shape
    own = model.exact.shape[1] - width
    for sensors in blocks(len(model.sensors)):
        scratch.inputs[BOUND, sensors] = scratch.inputs[CONF, sensors] = np.nan
        for lag in range(own):
            past = state.scaled[(t - lags + lag) & (history - 1), sensors]
            scratch.lags[lag, sensors] = past if lag < lags else zeros()
        for part in blocks(own):
            transpose(scratch.lags, part, sensors, scratch.pasts)
    for sensors in blocks(width):
        scratch.configuration[own:][sensors] = state.scaled[t & (history - 1), sensors]


@inlined
def _compare(model: Tables, scratch: Scratch, rows: Any) -> None:
    vector, count = scratch.configuration, len(model.sensors)
    for sensor in range(count):
        if sensor + _AHEAD < count:
            _fetch(model, scratch, sensor + _AHEAD)
        first, end = scratch.spans[0, sensor], scratch.spans[1, sensor]
        if first == end:
            continue
        for part in blocks(rows.shape[1] - scratch.lags.shape[1]):
            vector[part] = scratch.pasts[sensor, part]
        scratch.inputs[BOUND, sensor] = bounds.distance(vector, rows, first, model.epsilon)
        scratch.inputs[CONF, sensor] = configurations.mismatch(
            vector, model.delta - 1 + count, rows, first + 2, end, model.pearson
        )


@inlined
def _keep(model: Tables, state: State, scratch: Scratch, sensors: Block) -> None:
    done, inputs, code = state.head["transitions"], scratch.inputs, scratch.transitions[sensors]
    position, residual = done % model.window, scratch.residuals[state.head["regime"], sensors]
    distance, mismatch = inputs[BOUND, sensors], inputs[CONF, sensors]
    is_unseen = isnan(mismatch) & (code != MISSING)
    if done >= model.window:
        window.count(state.cells, state.sums, state.tallies, position, sensors, -1)
    cell = state.cells[position, sensors]
    cell["code"], cell["law"] = code, where(isnan(residual), 0, clipped(residual, _LARGEST))
    cell["bound"] = max(0, distance / (model.delta - 1 + len(model.sensors)))
    cell["mismatch"] = where(is_unseen, window.UNSEEN, max(0, mismatch))
    window.count(state.cells, state.sums, state.tallies, position, sensors, 1)
    inputs[TRANS, sensors] = where(code == MISSING, np.nan, is_unseen)
    # Scaled so that the sensor's own values count the same, however many others there are.
    inputs[BOUND, sensors] = min(distance / (2 * model.delta), _FAR)
    # A sensor with one bin has one transition, whose few configurations cannot cover the rest.
    inputs[CONF, sensors] = where(abs(model.edges[0, sensors]) == np.inf, np.nan, mismatch)
