"""What a sensor's finding says of its readings: whether to believe them, and how far off they are.

A finding's level is its mean error. That may be an offset, or a gain, which grows with the load.
"""

from detector.memory.state import STUCK, Scratch, State, is_moving
from detector.memory.tables import Tables
from detector.support.blocks import Block
from detector.support.jit import inlined
from detector.support.lanes import Lanes, isnan, where

_CLEARLY = 0.8  # A fault that grows, or a load that hardly moves, gives about 1.
_STRAYING = 4  # From a mean distance to a peak, as for three standard deviations.


@inlined
def drift(model: Tables, state: State, sensors: Block) -> Lanes:
    """What is taken off a reading for the seasons, in its own units, if training showed none."""
    level = state.signals[sensors]["level"] * model.sensors[sensors]["deviation"]
    return level * model.expected.is_brief


@inlined
def is_suspect(state: State, sensors: Block) -> Lanes:
    finding = state.findings[sensors]
    return is_moving(finding) & (finding["symptom"] == 0)


@inlined
def is_estimated(state: State, scratch: Scratch, sensors: Block) -> Lanes:
    return isnan(scratch.values[sensors]) | (state.findings[sensors]["state"] >= STUCK)


@inlined
def level_as_gain(state: State, sensors: Block) -> Lanes:
    """A finding's level at the present load, if it grows in proportion, up to twice its own."""
    deviation, seen_at = state.deviations[sensors], state.findings[sensors]["load"]
    ratio = where(seen_at != 0, min(max(deviation["load"] / seen_at, 0), 2), 1)
    return deviation["accepted"] + (deviation["level"] - deviation["accepted"]) * ratio


@inlined
def level_at_load(state: State, sensors: Block) -> Lanes:
    """As a gain, unless the finding has shown itself to be an offset."""
    level = state.deviations[sensors]["level"]
    return where(is_offset(state, sensors), level, level_as_gain(state, sensors))


@inlined
def is_offset(state: State, sensors: Block) -> Lanes:
    finding = state.findings[sensors]
    return finding["as_offset"] < _CLEARLY * finding["as_gain"]


@inlined
def doubt(model: Tables, state: State, sensors: Block) -> Lanes:
    """How far a finding's error strays from its level, beyond the noise. Not every fault is an
    offset or a gain, and one that is neither must not be news at each change of load."""
    finding = state.findings[sensors]
    healthy = max(model.expected.sensors[sensors]["noise"], state.deviations[sensors]["limit"] / 3)
    return _STRAYING * max(min(finding["as_offset"], finding["as_gain"]) - healthy, 0)
