"""The `law` residual: how far each sensor is from its relation, in each regime."""

import numpy as np

from detector.memory.state import Scratch, State
from detector.memory.tables import Tables
from detector.paper.quantizer import MISSING
from detector.paper.transitions import code_at
from detector.relations.law import ALONE, BEFORE, CHANGE, LAGS, NOW, POOLED
from detector.support.blocks import Block, blocks, take
from detector.support.jit import inlined
from detector.support.lanes import sqrt, squared, total, where, zeros


@inlined
def observe(model: Tables, state: State, scratch: Scratch) -> None:
    """Fill `scratch.residuals` for every regime."""
    head, count = state.head, len(model.sensors)
    if head["run"] < model.relation_rows:
        for sensors in blocks(count):
            for regime in range(len(model.sizes)):
                scratch.residuals[regime, sensors] = np.nan
            scratch.codes[sensors] = POOLED
        return
    for sensors in blocks(count):
        _gather(model, state, scratch, sensors)
    for regime in range(len(model.sizes)):
        for sensor in range(count):
            relation = scratch.relations[regime, sensor] = model.relations[
                regime, sensor, scratch.codes[sensor]
            ]
            scratch.residuals[regime, sensor] = _residual(model, scratch, regime, sensor, relation)
        for sensor in range(count if head["uncertain_rows"] else 0):
            _allow_for_errors(model, state, scratch, regime, sensor)
        for sensors in blocks(count):
            # A value at rest has no dynamics. Its relation saw no noise there, and is too exact.
            signal = state.signals[sensors]
            at_rest = sensors[(signal["resting"] != 0) & (signal["same"] >= model.relation_rows)]
            if at_rest:
                scratch.residuals[regime, at_rest] = np.nan


@inlined
def _gather(model: Tables, state: State, scratch: Scratch, sensors: Block) -> None:
    """The terms that these sensors offer, and the transitions that choose their relations."""
    now, wrap = state.head["seen"] - 1, len(state.past) - 1
    terms, variances, later = scratch.terms, scratch.term_variances, state.past[now & wrap, sensors]
    for level in (NOW, BEFORE):
        cell = state.past[(now - level * model.stride) & wrap, sensors]
        terms[level, sensors] = cell["mean"]
        variances[level, sensors] = cell["mean_variance"] + scratch.level_variances[sensors]
    for lag in range(LAGS):
        earlier = state.past[(now - (lag + 1) * model.stride) & wrap, sensors]
        terms[CHANGE + lag, sensors] = later["mean"] - earlier["mean"]
        variances[CHANGE + lag, sensors] = later["mean_variance"] + earlier["mean_variance"]
        later = earlier
    # The transition is one stride old. A newer one would depend on the value that is judged.
    code = code_at(state.bins, sensors, now - model.stride, model.delta, model.n_q)
    is_known = (code != MISSING) & (state.head["run"] > model.delta + model.stride)
    scratch.codes[sensors] = where(is_known, code, POOLED)


@inlined
def _residual(model: Tables, scratch: Scratch, regime: int, sensor: int, relation: int) -> float:
    terms = zeros()
    for part in blocks(model.sizes[regime, sensor]):  # The padding weighs nothing.
        terms += model.weights[relation, part] * take(
            scratch.terms, model.sources[regime, sensor, part]
        )
    return model.offsets[relation] + total(terms)  # type: ignore[no-any-return]


@inlined
def _allow_for_errors(
    model: Tables, state: State, scratch: Scratch, regime: int, sensor: int
) -> None:
    """Those of missing or rounded values. If they are large, the sensor's own past does better."""
    relation, alone = scratch.relations[regime, sensor], model.relations[regime, sensor, ALONE]
    residual, of_both, of_alone = scratch.residuals[regime, sensor], zeros(), zeros()
    for part in blocks(model.sizes[regime, sensor]):
        variances = take(scratch.term_variances, model.sources[regime, sensor, part])
        of_both += squared(model.weights[relation, part]) * variances
        of_alone += squared(model.weights[alone, part]) * variances
    widening, widening_alone = sqrt(1 + total(of_both)), sqrt(1 + total(of_alone))
    if model.deviations[alone] * widening_alone < 0.5 * model.deviations[relation] * widening:
        scratch.relations[regime, sensor], widening = alone, widening_alone
        residual = _residual(model, scratch, regime, sensor, alone)
    scratch.residuals[regime, sensor] = (
        np.nan if state.signals[sensor]["age"] else residual / widening
    )
