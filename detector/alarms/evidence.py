"""From one row's terms to the score: the largest evidence, each over its calibrated limit."""

from typing import Any

import numpy as np

from detector.alarms.channels import (
    AVERAGED,
    BOUND,
    BURST,
    CONF,
    FROZEN,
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
_MATCH_CEILING = np.float32(1.6)
_TINY = np.float32(1e-20)  # Numbers much smaller than this are slow.
_LARGEST_CONTRIBUTION = np.float32(200)


@inlined
def update(model: Tables, state: State, scratch: Scratch, slot: int) -> float:
    """Update the evidence and each sensor's part, and return the score."""
    regime, sensors = state.head[slot]["regime"], len(model.sensors)
    recent = np.float32(min(1.0, 10 / model.window))
    for sensor in range(sensors):
        residual, signal = scratch.residuals[regime, sensor], state.signals[slot, sensor]
        size = np.float32(np.nan) if np.isnan(residual) else compressed(abs(residual))
        scratch.inputs[SPREAD, sensor] = scratch.inputs[SLOW_SPREAD, sensor] = size
        scratch.inputs[SHIFT, sensor] = scratch.inputs[SLOW_SHIFT, sensor] = np.copysign(
            size, residual
        )
        burst = np.float32(0) if np.isnan(residual) else abs(residual)
        state.evidence[slot, BURST, sensor] = burst
        signal["contribution"] += recent * (
            min(burst, _LARGEST_CONTRIBUTION) + np.float32(1e-6) - signal["contribution"]
        )
        present = signal["same"] > 0 and signal["same"] >= signal["age"]
        state.evidence[slot, FROZEN, sensor] = (
            signal["same"] / signal["stuck_limit"] if present else 0
        )
    if model.published:
        _as_published(model, state, slot)
    else:
        _average(model, state, scratch, slot, regime)
    score = _attribute(model, state, slot, regime)
    return max(score, _match(model, state, scratch, slot)) if len(model.match_rates) else score


@inlined
def _attribute(model: Tables, state: State, slot: int, regime: int) -> float:
    """A fault in one sensor breaks the relations of others too, but its own the most. So the law's
    part of the score goes to the sensors whose residuals have lately been largest."""
    law = worst = score = np.float32(0)
    evidence, gains = state.evidence[slot], model.gains[regime]
    for sensor in range(len(model.sensors)):
        own = np.float32(0)
        for channel in (TRANS, BOUND, CONF, FROZEN):
            own = _larger(own, evidence[channel, sensor] * gains[channel, sensor])
        for channel in (SPREAD, SLOW_SPREAD, BURST):
            law = _larger(law, evidence[channel, sensor] * gains[channel, sensor])
        for channel in (SHIFT, SLOW_SHIFT):
            law = _larger(law, abs(evidence[channel, sensor]) * gains[channel, sensor])
        state.signals[slot, sensor]["part"] = own
        worst, score = (
            _larger(worst, state.signals[slot, sensor]["contribution"]),
            _larger(score, own),
        )
    for sensor in range(len(model.sensors)):
        signal = state.signals[slot, sensor]
        share = signal["contribution"] / worst
        signal["part"] = _larger(signal["part"], law * share * share)
    return max(score, law)  # type: ignore[return-value]


@inlined
def _match(model: Tables, state: State, scratch: Scratch, slot: int) -> float:
    """Run the matched filter of each remembered fault, and return the best match."""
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
    best = 0
    for k in range(signatures):
        match = state.matches[slot, k] + model.match_rates[k] * (
            similarity[k] - state.matches[slot, k]
        )
        state.matches[slot, k] = min(max(match, -_MATCH_CEILING), _MATCH_CEILING)
        best = k if state.matches[slot, k] > state.matches[slot, best] else best
    for sensor in range(len(model.sensors)):
        signal = state.signals[slot, sensor]
        signal["part"] = max(signal["part"], state.matches[slot, best] * model.shares[best, sensor])
    return state.matches[slot, best]  # type: ignore[no-any-return]


@inlined
def _average(model: Tables, state: State, scratch: Scratch, slot: int, regime: int) -> None:
    for channel in range(AVERAGED):
        rate, zero = model.rates[channel], np.float32(0)
        for sensor in range(len(model.sensors)):
            excess = scratch.inputs[channel, sensor] - model.centres[regime, channel, sensor]
            evidence = state.evidence[slot, channel, sensor]
            evidence += rate * ((zero if np.isnan(excess) else excess) - evidence)
            state.evidence[slot, channel, sensor] = evidence if abs(evidence) > _TINY else zero
    for channel in (SLOW_SPREAD, SLOW_SHIFT):
        for sensor in range(len(model.sensors)):
            part = abs(state.evidence[slot, channel, sensor]) * model.gains[regime, channel, sensor]
            if part > _SLOW_CEILING:
                state.evidence[slot, channel, sensor] *= _SLOW_CEILING / part


@inlined
def _larger(a: Any, b: Any) -> Any:
    """One instruction, where `max` also has to think of NaN."""
    return a if a > b else b


@inlined
def _as_published(model: Tables, state: State, slot: int) -> None:
    for sensor in range(len(model.sensors)):
        sums = state.sums[slot, sensor]
        state.evidence[slot, TRANS, sensor] = sums["unseen"]
        state.evidence[slot, BOUND, sensor] = sums["bound"] / model.window
        state.evidence[slot, CONF, sensor] = window.r_conf(state.tallies, slot, sensor)
