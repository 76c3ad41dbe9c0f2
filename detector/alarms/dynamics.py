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
from detector.support.jit import inlined

_SLOW_CEILING = np.float32(1.25)
"""Slow evidence stops here, so that it does not hold an alarm long after a gross fault ends."""

FEATURES = 2 + WIDTH
"""What a signature reads of each residual: its size, itself, and its product with each term."""

LARGEST_TERM = np.float32(6)
_MATCH_CEILING = np.float32(1.6)  # The same for a remembered fault.
_TINY = np.float32(1e-20)  # Numbers much smaller than this are slow.
_LARGEST_CONTRIBUTION = np.float32(200)  # So that a wild value is soon forgotten.


@inlined
def update(model: Tables, state: State, scratch: Scratch) -> None:
    """Add this row's residuals to the evidence."""
    regime, sensors = state.head["regime"], len(model.sensors)
    recent = np.float32(min(1.0, 10 / model.window))
    for sensor in range(sensors):
        residual, signal = scratch.residuals[regime, sensor], state.signals[sensor]
        size = np.float32(np.nan) if np.isnan(residual) else compressed(abs(residual))
        scratch.inputs[SPREAD, sensor] = scratch.inputs[SLOW_SPREAD, sensor] = size
        scratch.inputs[SHIFT, sensor] = scratch.inputs[SLOW_SHIFT, sensor] = np.copysign(
            size, residual
        )
        plain = np.float32(0) if np.isnan(residual) else abs(residual)
        signal["contribution"] += recent * (
            min(plain, _LARGEST_CONTRIBUTION) + np.float32(1e-6) - signal["contribution"]
        )
    if model.published:
        _as_published(model, state)
    elif state.head["untrained"]:
        reset(state)
        return
    else:
        _average(model, state, scratch, regime)
    if len(model.match_rates):
        _match(model, state, scratch)


@inlined
def cut_down(model: Tables, state: State, score: float) -> None:
    """Leave no evidence above this score."""
    regime = state.head["regime"]
    for channel in range(AVERAGED):
        for sensor in range(len(model.sensors)):
            part = abs(state.evidence[channel, sensor]) * model.gains[regime, channel, sensor]
            if part > score:
                state.evidence[channel, sensor] *= score / part
    for signature in range(len(state.matches)):
        state.matches[signature] = min(state.matches[signature], score)


@inlined
def reset(state: State) -> None:
    state.findings[state.evidence.shape[1]]["above"] = 0
    for channel in range(AVERAGED):
        for sensor in range(state.evidence.shape[1]):
            state.evidence[channel, sensor] = 0
    for signature in range(len(state.matches)):
        state.matches[signature] = 0


@inlined
def _match(model: Tables, state: State, scratch: Scratch) -> None:
    """Run the matched filter of each remembered fault."""
    signatures, similarity = len(model.match_rates), scratch.similarity
    for k in range(signatures):
        similarity[k] = 0
    for sensor in range(len(model.sensors)):
        shift, size = scratch.inputs[SHIFT, sensor], scratch.inputs[SPREAD, sensor]
        if not np.isnan(size):
            for k in range(signatures):
                similarity[k] += (
                    model.filters[sensor, 0, k] * size + model.filters[sensor, 1, k] * shift
                )
                similarity[k] -= model.baselines[sensor, k]
            for j in range(model.sizes[0, sensor]):
                term = scratch.terms[0, model.sources[0, sensor, j]]
                product = shift * min(max(term, -LARGEST_TERM), LARGEST_TERM)
                for k in range(signatures):
                    similarity[k] += model.filters[sensor, 2 + j, k] * product
    for k in range(signatures):
        match = state.matches[k]
        match += model.match_rates[k] * (similarity[k] - match)
        state.matches[k] = min(max(match, -_MATCH_CEILING), _MATCH_CEILING)


@inlined
def _average(model: Tables, state: State, scratch: Scratch, regime: int) -> None:
    for channel in range(AVERAGED):
        rate, zero = model.rates[channel], np.float32(0)
        for sensor in range(len(model.sensors)):
            excess = scratch.inputs[channel, sensor] - model.centres[regime, channel, sensor]
            evidence = state.evidence[channel, sensor]
            evidence += rate * ((zero if np.isnan(excess) else excess) - evidence)
            state.evidence[channel, sensor] = evidence if abs(evidence) > _TINY else zero
    for channel in (SLOW_SPREAD, SLOW_SHIFT):
        for sensor in range(len(model.sensors)):
            part = abs(state.evidence[channel, sensor]) * model.gains[regime, channel, sensor]
            if part > _SLOW_CEILING:
                state.evidence[channel, sensor] *= _SLOW_CEILING / part


@inlined
def _as_published(model: Tables, state: State) -> None:
    for sensor in range(len(model.sensors)):
        sums = state.sums[sensor]
        state.evidence[TRANS, sensor] = sums["unseen"]
        state.evidence[BOUND, sensor] = sums["bound"] / model.window
        state.evidence[CONF, sensor] = window.r_conf(state.tallies[sensor])
