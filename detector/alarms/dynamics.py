"""Evidence on an asset's dynamics: running means of `law` and of the paper's residuals."""

import numpy as np

from detector.alarms.channels import (
    AVERAGED,
    BOUND,
    CONF,
    SHIFT,
    SLOW_SHIFT,
    SLOW_SPREAD,
    SPREAD,
    TRANS,
    compressed,
)
from detector.memory.state import Scratch, State
from detector.memory.tables import Tables
from detector.paper import window
from detector.relations.law import WIDTH
from detector.support.blocks import blocks
from detector.support.jit import inlined, rare
from detector.support.lanes import clipped, flushed, isnan, where, zeros

_SLOW_CEILING = 1.25
"""Slow evidence stops here, so that it does not hold an alarm long after a gross fault ends."""

FEATURES = 2 + WIDTH
"""What a signature reads of each residual: its size, itself, and its product with each term."""

LARGEST_TERM = np.float32(6)
_MATCH_CEILING = np.float32(1.6)  # The same for a remembered fault.
_LARGEST_CONTRIBUTION = np.float32(200)  # So that a wild value is soon forgotten.


@inlined
def update(model: Tables, state: State, scratch: Scratch) -> None:
    """Add this row's residuals to the evidence."""
    regime, recent = state.head["regime"], min(1.0, 10 / model.window)
    for sensors in blocks(len(model.sensors)):
        residual, signal = scratch.residuals[regime, sensors], state.signals[sensors]
        size = compressed(abs(residual))
        scratch.inputs[SPREAD, sensors] = scratch.inputs[SLOW_SPREAD, sensors] = size
        shift = where(residual < 0, -size, size)
        scratch.inputs[SHIFT, sensors] = scratch.inputs[SLOW_SHIFT, sensors] = shift
        plain = min(max(0, abs(residual)), _LARGEST_CONTRIBUTION) + 1e-6
        signal["contribution"] += recent * (plain - signal["contribution"])
    if model.published:
        _as_published(model, state)
    elif state.head["untrained"]:
        reset(state)
        return
    else:
        _average(model, state, scratch, regime)
    if model.signatures:
        _match(model, state, scratch)


@rare
def cut_down(model: Tables, state: State, score: float) -> None:
    """Leave no evidence above this score."""
    for channel in range(AVERAGED):
        _cap(model, state, channel, score)
    for signature in range(len(state.matches)):
        state.matches[signature] = min(state.matches[signature], score)


@rare
def reset(state: State) -> None:
    state.findings[len(state.signals)]["above"] = 0
    for channel in range(AVERAGED):
        for sensors in blocks(len(state.signals)):
            state.evidence[channel, sensors] = 0
    for signature in range(len(state.matches)):
        state.matches[signature] = 0


@rare
def _match(model: Tables, state: State, scratch: Scratch) -> None:
    """Run the matched filter of each remembered fault."""
    for signatures in blocks(model.signatures):
        similarity = zeros()
        for sensor in range(len(model.sensors)):
            shift, size = scratch.inputs[SHIFT, sensor], scratch.inputs[SPREAD, sensor]
            if isnan(size):
                continue
            similarity += model.filters[sensor, 0, signatures] * size
            similarity += model.filters[sensor, 1, signatures] * shift
            similarity -= model.baselines[sensor, signatures]
            for k in range(model.sizes[0, sensor]):
                term = clipped(scratch.terms.flat[model.sources[0, sensor, k]], LARGEST_TERM)
                similarity += model.filters[sensor, 2 + k, signatures] * (shift * term)
        match = state.matches[signatures]
        match += model.match_rates[signatures] * (similarity - match)
        state.matches[signatures] = clipped(match, _MATCH_CEILING)


@inlined
def _average(model: Tables, state: State, scratch: Scratch, regime: int) -> None:
    for sensors in blocks(len(model.sensors)):
        for channel in range(AVERAGED):
            excess = scratch.inputs[channel, sensors] - model.centres[regime, channel, sensors]
            evidence = state.evidence[channel, sensors]
            evidence += model.rates[channel] * (where(isnan(excess), 0, excess) - evidence)
            state.evidence[channel, sensors] = flushed(evidence)
    for channel in (SLOW_SPREAD, SLOW_SHIFT):
        _cap(model, state, channel, _SLOW_CEILING)


@inlined
def _cap(model: Tables, state: State, channel: int, score: float) -> None:
    for sensors in blocks(len(model.sensors)):
        gain = model.gains[state.head["regime"], channel, sensors]
        part = abs(state.evidence[channel, sensors]) * gain
        over = sensors[part > score]
        if over:
            state.evidence[channel, over] *= score / part


@rare
def _as_published(model: Tables, state: State) -> None:
    for sensors in blocks(len(model.sensors)):
        sums = state.sums[sensors]
        state.evidence[TRANS, sensors] = sums["unseen"]
        state.evidence[BOUND, sensors] = sums["bound"] / model.window
        state.evidence[CONF, sensors] = window.r_conf(state.tallies, sensors, model.window)
