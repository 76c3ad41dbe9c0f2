"""The kernel's first step: from a value as it came to one that can be judged.

It turns counters into increments, takes off slow drift, follows the resolution that values come
in, and stands in for missing ones. A stand-in has a variance, its doubt, which the law allows for.
"""

from typing import Any

import numpy as np

from detector.arrays import Floats
from detector.jit import inlined
from detector.quantizer import FARTHEST, bin_of
from detector.relations import LAGS
from detector.state import State
from detector.tables import Tables
from detector.traits import GRAINS

_CHANGES_A_BLOCK = 12
_FROZEN_FACTOR = 4


@inlined
def take(model: Tables, state: State, slot: int, rows: Floats, n: int) -> None:
    """Add row n to the history. `head["seen"]` and `head["run"]` already count it."""
    head = state.head[slot]
    wrap = state.bins.shape[1] - 1
    now = (head["seen"] - 1) & wrap
    head["doubtful"] = max(0, head["doubtful"] - 1)
    for sensor in range(rows.shape[1]):
        signal, traits = state.signals[slot, sensor], model.sensors[sensor]
        cell, previous = state.past[slot, now, sensor], state.past[slot, (now - 1) & wrap, sensor]
        value = _measured(model, signal, sensor, rows[n, sensor])
        value = (value - traits["mean"]) / traits["deviation"] - signal["level"]
        if np.isnan(value):
            signal["age"] = min(signal["age"] + 1, 1_000_000)
            guess = 2 * traits["step"] * signal["age"]
            lost = head["run"] == signal["age"] or guess > 2 * traits["spread"]
            cell["value"] = 0 if head["run"] == 1 else previous["value"]
            cell["doubt"] = 4 + cell["value"] ** 2 if lost else guess**2 + signal["rounding"]
        else:
            value = min(max(value, -FARTHEST), FARTHEST)
            # While a coarse value stands still its error stays too, and does not average out.
            lasting = 1 if signal["same"] > 1 else 0.5 / model.stride
            cell["value"], cell["doubt"] = value, signal["rounding"] * lasting
            if head["run"] > 2 and not model.published:
                _mend_previous(model, state, slot, sensor, now)
            signal["age"] = 0
        state.scaled[slot, sensor, now] = value
        state.bins[slot, now, sensor] = bin_of(model.edges, sensor, value)
        _average(state, slot, sensor, now, model.stride)
        if cell["doubt"] > 0:
            head["doubtful"] = (LAGS + 1) * model.stride + 1


@inlined
def _measured(model: Tables, signal: Any, sensor: int, value: float) -> float:
    """The value to judge, or NaN if this row holds no measurement."""
    traits = model.sensors[sensor]
    if not np.isfinite(value):
        return np.nan
    if model.published:
        return value
    last, known = signal["last"], signal["known"]
    signal["last"], signal["known"] = value, 1
    if not known:
        _set_grain(
            model, signal, sensor, traits["grain"] if signal["grain"] == 0 else signal["grain"]
        )
        return np.nan if traits["counter"] else value
    if value == last:
        signal["same"] = min(signal["same"] + 1, 1_000_000_000)
        if traits["restless"] and signal["rounding"] == 0:
            return np.nan
    else:
        signal["same"] = 0
        if not traits["counter"]:
            _follow_grain(model, signal, sensor, abs(value - last))
    if not traits["counter"]:
        return value
    return np.nan if value < last and value < last / 2 else (value - last) / (signal["age"] + 1)


@inlined
def _follow_grain(model: Tables, signal: Any, sensor: int, change: float) -> None:
    """The resolution is the greatest common divisor of a block of changes."""
    traits = model.sensors[sensor]
    finest = traits["deviation"] * traits["spread"] / (1 << (GRAINS - 1))
    if signal["changes"] % _CHANGES_A_BLOCK == 0:
        signal["divisor"] = change
    elif signal["divisor"] > 2 * finest:
        larger, smaller = max(change, signal["divisor"]), min(change, signal["divisor"])
        while smaller > finest:
            larger, smaller = smaller, abs(larger - np.floor(larger / smaller + 0.5) * smaller)
        signal["divisor"] = larger if smaller < finest / 16 else 0
    signal["changes"] += 1
    # The first block is believed as it grows, since a coarse signal is slow to fill one.
    if signal["changes"] <= _CHANGES_A_BLOCK or signal["changes"] == 2 * _CHANGES_A_BLOCK:
        signal["changes"] = min(signal["changes"], _CHANGES_A_BLOCK)
        if signal["divisor"] != signal["grain"]:
            _set_grain(model, signal, sensor, signal["divisor"])


@inlined
def _set_grain(model: Tables, signal: Any, sensor: int, grain: float) -> None:
    traits = model.sensors[sensor]
    signal["grain"] = grain
    coarse = grain > 1.5 * traits["grain"]
    size = min(grain / traits["deviation"], 2 * traits["spread"]) if coarse else 0.0
    signal["rounding"] = size**2 / 5 if size > traits["floor"] / 2 else 0
    halvings = GRAINS - 1
    while halvings > 0 and size * (1 << halvings) > traits["spread"]:
        halvings -= 1
    longest = model.stillness[sensor, halvings]
    signal["patience"] = max(model.window / 2, _FROZEN_FACTOR * longest)


@inlined
def _mend_previous(model: Tables, state: State, slot: int, sensor: int, now: int) -> None:
    """Replace a lone hole or glitch with the middle of its neighbours, so it does not linger."""
    wrap, traits = state.bins.shape[1] - 1, model.sensors[sensor]
    position = (now - 1) & wrap
    before, after = (
        state.scaled[slot, sensor, (now - 2) & wrap],
        state.past[slot, now, sensor]["value"],
    )
    middle, odd = (before + after) / 2, state.scaled[slot, sensor, position]
    glitch = abs(odd - middle) > traits["spike"] + 2 * abs(after - before)
    if (glitch or np.isnan(odd)) and not np.isnan(before):
        cell = state.past[slot, position, sensor]
        cell["value"] = state.scaled[slot, sensor, position] = middle
        cell["doubt"] = 2 * traits["bend"] ** 2 + state.signals[slot, sensor]["rounding"]
        state.bins[slot, position, sensor] = bin_of(model.edges, sensor, middle)
        state.head[slot]["doubtful"] = (LAGS + 1) * model.stride + 1
        _average(state, slot, sensor, position, model.stride)


@inlined
def _average(state: State, slot: int, sensor: int, position: int, stride: int) -> None:
    wrap = state.bins.shape[1] - 1
    total = doubt = np.float32(0)
    for back in range(stride):
        cell = state.past[slot, (position - back) & wrap, sensor]
        total += cell["value"]
        doubt += np.sqrt(cell["doubt"])  # Errors of neighbouring rows may all point one way.
    cell, share = state.past[slot, position, sensor], np.float32(1 / stride)
    cell["mean"], cell["mean_doubt"] = total * share, (doubt * share) ** 2
