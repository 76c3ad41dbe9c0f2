"""The `law` residual: how far each sensor is from its relation, in the regime that fits best."""

import numpy as np

from detector.memory.state import Scratch, State
from detector.memory.tables import Tables
from detector.paper.quantizer import MISSING
from detector.relations.law import ALONE, BEFORE, CHANGE, LAGS, NOW, POOLED, TERMS
from detector.support.jit import inlined

WORST_FIT = np.float32(25)


@inlined
def observe(model: Tables, state: State, scratch: Scratch, slot: int) -> None:
    """Fill `scratch.residuals` for every regime, and choose the asset's regime."""
    head, sensors = state.head[slot], len(model.sensors)
    if head["run"] < model.relation_rows:
        for sensor in range(sensors):
            scratch.residuals[head["regime"], sensor] = np.nan
            scratch.codes[sensor] = POOLED
        return
    _gather(model, state, scratch, slot)
    wrap = state.bins.shape[1] - 1
    # The transition is one stride old. A newer one would depend on the value that is judged.
    end = head["seen"] - 1 - model.stride
    for sensor in range(sensors):
        first = state.bins[slot, (end - model.delta) & wrap, sensor]
        second = state.bins[slot, end & wrap, sensor]
        known = first != MISSING and second != MISSING and head["run"] > model.delta + model.stride
        code = first * model.n_q + second if known else POOLED
        scratch.codes[sensor] = code
        for regime in range(len(model.sizes)):
            relation = model.relations[regime, sensor, code]
            residual = _residual(model, scratch, regime, sensor, relation)
            if head["uncertain_rows"]:
                widening = _widening(model, scratch, regime, sensor, relation)
                alone = model.relations[regime, sensor, ALONE]
                widening_alone = _widening(model, scratch, regime, sensor, alone)
                if (
                    model.deviations[alone] * widening_alone
                    < 0.5 * model.deviations[relation] * widening
                ):
                    relation, widening = alone, widening_alone
                    residual = _residual(model, scratch, regime, sensor, alone)
                residual = np.nan if state.signals[slot, sensor]["age"] else residual / widening
            scratch.residuals[regime, sensor] = residual
            scratch.relations[regime, sensor] = relation
    if len(model.sizes) > 1:
        _choose_regime(model, state, scratch, slot)


@inlined
def _gather(model: Tables, state: State, scratch: Scratch, slot: int) -> None:
    now, wrap = state.head[slot]["seen"] - 1, state.bins.shape[1] - 1
    for sensor in range(len(model.sensors)):
        first = sensor * TERMS
        later = state.past[slot, now & wrap, sensor]
        scratch.terms[0, first + NOW], scratch.terms[1, first + NOW] = (
            later["mean"],
            later["mean_variance"],
        )
        for lag in range(LAGS):
            earlier = state.past[slot, (now - (lag + 1) * model.stride) & wrap, sensor]
            if lag == 0:
                scratch.terms[0, first + BEFORE] = earlier["mean"]
                scratch.terms[1, first + BEFORE] = earlier["mean_variance"]
            scratch.terms[0, first + CHANGE + lag] = later["mean"] - earlier["mean"]
            scratch.terms[1, first + CHANGE + lag] = (
                later["mean_variance"] + earlier["mean_variance"]
            )
            later = earlier


@inlined
def _residual(model: Tables, scratch: Scratch, regime: int, sensor: int, relation: int) -> float:
    total: float = model.offsets[relation]
    for k in range(model.sizes[regime, sensor]):
        total += model.weights[relation, k] * scratch.terms[0, model.sources[regime, sensor, k]]
    return total


@inlined
def _widening(model: Tables, scratch: Scratch, regime: int, sensor: int, relation: int) -> float:
    """By how much missing or rounded values widen a relation's deviation."""
    variance = np.float32(1)
    for k in range(model.sizes[regime, sensor]):
        variance += (
            model.weights[relation, k] ** 2 * scratch.terms[1, model.sources[regime, sensor, k]]
        )
    return np.sqrt(variance)  # type: ignore[no-any-return]


@inlined
def _choose_regime(model: Tables, state: State, scratch: Scratch, slot: int) -> None:
    """Change regime once another has been more likely by a fixed penalty (a CUSUM test).

    The penalty keeps a fault from passing as healthy by borrowing from each regime in turn.
    """
    head, regimes = state.head[slot], len(model.sizes)
    least = np.float32(np.inf)
    for regime in range(regimes):
        for sensor in range(len(model.sensors)):
            residual = scratch.residuals[regime, sensor]
            if not np.isnan(residual):
                misfit = min(residual * residual, WORST_FIT) / np.float32(2)
                state.costs[slot, regime] += (
                    misfit + model.log_deviations[scratch.relations[regime, sensor]]
                )
        least = min(least, state.costs[slot, regime])
    penalty = min(model.switch_penalty, head["run"] / 4)  # A new run has no regime to keep to yet.
    head["rows_in_regime"] = min(head["rows_in_regime"] + 1, 2 * model.window)
    if state.costs[slot, head["regime"]] - least > penalty:
        # What built up on the way into a known regime is no fault, unless it keeps happening.
        if head["rows_in_regime"] == 2 * model.window or head["run"] <= model.window:
            _reset_evidence(state, slot)
        head["rows_in_regime"] = 0
        for regime in range(regimes):
            if state.costs[slot, regime] == least:
                head["regime"] = regime
    base = state.costs[slot, head["regime"]]
    for regime in range(regimes):
        state.costs[slot, regime] = min(state.costs[slot, regime] - base, np.float32(0))


@inlined
def _reset_evidence(state: State, slot: int) -> None:
    head = state.head[slot]
    head["above"] = head["critical"] = 0
    for channel in range(state.evidence.shape[1]):
        for sensor in range(state.evidence.shape[2]):
            state.evidence[slot, channel, sensor] = 0
    for signature in range(state.matches.shape[1]):
        state.matches[slot, signature] = 0
