"""What a sensor's finding says of its readings: whether to believe them, and how far off they are.

A finding's level is its mean error. That may be an offset, or a gain, which grows with the load.
"""

import numpy as np

from detector.memory.state import NEW, SETTLING, STUCK, Scratch, State
from detector.memory.tables import Tables
from detector.support.jit import inlined

_CLEARLY = np.float32(0.8)  # A fault that grows, or a load that hardly moves, gives about 1.
_STRAYING = np.float32(4)  # From a mean distance to a peak, as for three standard deviations.
_ONE = np.float32(1)


@inlined
def drift(model: Tables, state: State, sensor: int) -> float:
    """What is taken off a reading for the seasons, in its own units, if training showed none."""
    level = state.signals[sensor]["level"] * model.sensors[sensor]["deviation"]
    return level if model.expected.is_brief else 0.0


@inlined
def is_suspect(state: State, sensor: int) -> bool:
    finding = state.findings[sensor]
    return finding["state"] in (NEW, SETTLING) and not finding["symptom"]


@inlined
def is_estimated(state: State, scratch: Scratch, sensor: int) -> bool:
    return np.isnan(scratch.values[sensor]) or state.findings[sensor]["state"] >= STUCK  # type: ignore[no-any-return]


@inlined
def level_as_gain(state: State, sensor: int) -> np.float32:
    """A finding's level at the present load, if it grows in proportion, up to twice its own."""
    deviation, seen_at = state.deviations[sensor], state.findings[sensor]["load"]
    ratio = min(max(deviation["load"] / seen_at, np.float32(0)), 2 * _ONE) if seen_at else _ONE
    return deviation["accepted"] + (deviation["level"] - deviation["accepted"]) * ratio  # type: ignore[no-any-return]


@inlined
def level_at_load(state: State, sensor: int) -> np.float32:
    """As a gain, unless the finding has shown itself to be an offset."""
    if is_offset(state, sensor):
        return state.deviations[sensor]["level"]  # type: ignore[no-any-return]
    return level_as_gain(state, sensor)


@inlined
def is_offset(state: State, sensor: int) -> bool:
    finding = state.findings[sensor]
    return finding["as_offset"] < _CLEARLY * finding["as_gain"]  # type: ignore[no-any-return]


@inlined
def doubt(model: Tables, state: State, sensor: int) -> np.float32:
    """How far a finding's error strays from its level, beyond the noise. Not every fault is an
    offset or a gain, and one that is neither must not be news at each change of load."""
    finding = state.findings[sensor]
    healthy = max(model.expected.sensors[sensor]["noise"], state.deviations[sensor]["limit"] / 3)
    stray = min(finding["as_offset"], finding["as_gain"]) - healthy
    return _STRAYING * max(stray, np.float32(0))  # type: ignore[no-any-return]
