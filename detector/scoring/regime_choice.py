"""Which of a model's regimes an asset is running in."""

import numpy as np

from detector.alarms import deviations, dynamics
from detector.memory.state import Scratch, State
from detector.memory.tables import Tables
from detector.support.jit import inlined

WORST_FIT = np.float32(25)
"""A residual counts as five deviations at most, so that one broken sensor cannot decide."""

DEVIATIONS_IN_A_LIMIT = np.float32(3)
"""Turns the limit of an expected value into a deviation, to weigh it beside the law's residual."""


@inlined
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
    cost = np.float32(0)
    for sensor in range(len(model.sensors)):
        residual = scratch.residuals[regime, sensor]
        if not np.isnan(residual):
            cost += min(residual * residual, WORST_FIT) / np.float32(2)
            cost += model.log_deviations[scratch.relations[regime, sensor]]
    return cost


@inlined
def _cost_by_expected_values(
    model: Tables, state: State, scratch: Scratch, regime: int
) -> np.float32:
    tables, cost = model.expected, np.float32(0)
    for sensor in range(len(tables.sensors)):
        error = scratch.values[sensor] - scratch.predictions[sensor]
        if not (np.isnan(error) or tables.sensors[sensor]["context"]):
            error -= tables.offsets[regime, sensor] + state.deviations[sensor]["accepted"]
            variance = tables.limits[regime, 0, sensor] ** 2 + scratch.variances[sensor]
            cost += min((DEVIATIONS_IN_A_LIMIT * error) ** 2 / variance, WORST_FIT) / np.float32(2)
            cost += tables.log_widening[regime, sensor]
    return cost
