"""Which of a model's regimes an asset is running in."""

import numpy as np

from detector.alarms import deviations, dynamics
from detector.memory.state import Scratch, State
from detector.memory.tables import Tables
from detector.support.blocks import blocks, take
from detector.support.jit import inlined, rare
from detector.support.lanes import isnan, squared, total, where, zeros

WORST_FIT = np.float32(25)
"""A residual counts as five deviations at most, so that one broken sensor cannot decide."""

DEVIATIONS_IN_A_LIMIT = np.float32(3)
"""Turns the limit of an expected value into a deviation, to weigh it beside the law's residual."""


@rare
def choose(model: Tables, state: State, scratch: Scratch, has_law: bool) -> None:
    """Change regime once another has been more likely by a fixed penalty (a CUSUM test).

    The penalty keeps a fault from passing as healthy by borrowing from each regime in turn.
    """
    head, regimes = state.head, len(model.sizes)
    least = np.float32(np.inf)
    for regime in range(regimes):
        if has_law:
            state.costs[regime] += _cost_by_law(model, scratch, regime)
        state.costs[regime] += _cost_by_expected_values(model, state, scratch, regime)
        least = min(least, state.costs[regime])
    penalty = min(model.switch_penalty, head["run"] / 4)  # A new run has no regime to keep to yet.
    head["rows_in_regime"] = min(head["rows_in_regime"] + 1, 2 * model.window)
    if state.costs[head["regime"]] - least > penalty:
        # What built up on the way into a known regime is no fault, unless it keeps happening.
        if head["rows_in_regime"] == 2 * model.window or head["run"] <= model.window:
            head["critical"] = 0
            dynamics.reset(state)
            for sensor in range(len(model.sensors)):
                deviations.reset(state, sensor)
        head["rows_in_regime"] = 0
        for regime in range(regimes):
            if state.costs[regime] == least:
                head["regime"] = regime
    base = state.costs[head["regime"]]
    for regime in range(regimes):
        state.costs[regime] = min(state.costs[regime] - base, np.float32(0))


@inlined
def _cost_by_law(model: Tables, scratch: Scratch, regime: int) -> np.float32:
    costs = zeros()
    for sensors in blocks(len(model.sensors)):
        residual = scratch.residuals[regime, sensors]
        known = sensors[~isnan(residual)]
        width = take(model.log_deviations, where(known, scratch.relations[regime, sensors], 0))
        costs += where(known, min(squared(residual), WORST_FIT) / 2 + width, 0)
    return total(costs)  # type: ignore[no-any-return]


@inlined
def _cost_by_expected_values(
    model: Tables, state: State, scratch: Scratch, regime: int
) -> np.float32:
    tables, costs = model.expected, zeros()
    for sensors in blocks(len(tables.sensors)):
        error = scratch.values[sensors] - scratch.predictions[sensors]
        error -= tables.offsets[regime, sensors] + state.deviations[sensors]["accepted"]
        variance = squared(tables.limits[regime, 0, sensors]) + scratch.variances[sensors]
        cost = min(squared(DEVIATIONS_IN_A_LIMIT * error) / variance, WORST_FIT) / 2
        known = sensors[~isnan(error) & ~tables.sensors[sensors]["context"]]
        costs += where(known, cost + tables.log_widening[regime, sensors], 0)
    return total(costs)  # type: ignore[no-any-return]
