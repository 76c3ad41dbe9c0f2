"""Following the slow drift of each sensor's level, so that the seasons raise no alarm.

The level moves to where the law's residuals say it is, but only slowly, only so far, and only
while the asset looks healthy. A step, a fast ramp and a ramp that goes on all still alarm.
"""

from dataclasses import dataclass

import numpy as np

from detector.memory.state import Scratch, State
from detector.memory.tables import Tables
from detector.relations.law import BEFORE, CHANGE, NOW, TERMS, Design, Law
from detector.sensors.traits import Traits
from detector.support.arrays import Floats
from detector.support.blocks import blocks
from detector.support.jit import inlined, rare
from detector.support.lanes import clipped, isnan, largest, squared, total, zeros

ALLOWANCE = 2.0
"""The most drift that is taken off, in deviations."""

SLEW = 0.04
"""The fastest drift that is followed, in deviations for each window."""

SLOWED_RATE = 0.1
"""The share of its usual rate at which a model follows drift if it knows a fault like it."""

_TRACKING_ERROR = 0.25  # In deviations of a residual: how far a followed level is off.
_GAIN = 0.1  # Small, so that noise hardly moves a level.
_LEAK = 0.1  # Keeps a level that the law hardly sees from wandering off by chance.
_HEALTHY_SCORE = 0.8  # Above it, a fault may be building up, and is not followed.
_UNLIKE_A_FAULT = 0.25  # The same for a remembered fault that looks like drift.
_CLIP = np.float32(3)  # So that one wild row cannot move a level.
_SAMPLES_A_WINDOW = 25  # With the next: more often would cost time, and gain nothing.
_MOVES_A_WINDOW = 4


@dataclass(frozen=True)
class DriftBasis:
    """Directions in which the levels can move, as rows in units of each sensor's spread, and how
    much a move of one unit along each shifts the residuals.

    Moving direction by direction keeps tight relations intact while loose ones are adjusted.
    """

    directions: Floats
    sensitivity: Floats


def basis_of(law: Law, design: Design, traits: Traits) -> DriftBasis:
    sensors = len(traits.spread)
    information = np.zeros((sensors, sensors))
    for sensor in range(sensors):
        codes = design.codes[:, sensor]
        relations, visits = np.unique(law.index[sensor, codes[codes >= 0]], return_counts=True)
        slopes = np.zeros((len(relations), sensors))
        for k, source in enumerate(law.sources[sensor, : law.sizes[sensor]]):
            if source % TERMS < CHANGE:
                slopes[:, source // TERMS] += law.weights[relations, k]
        information += slopes.T @ (slopes * visits[:, None]) / max(1, visits.sum())
    scale = np.outer(traits.spread, traits.spread)
    values, vectors = np.linalg.eigh(information * scale)
    return DriftBasis(
        np.ascontiguousarray(vectors.T, np.float32), np.sqrt(values.clip(0)).astype(np.float32)
    )


def tracking_error(drift_basis: DriftBasis, scales: Floats, rows: int, window: int) -> Floats:
    """Level errors as large and as slow as drift tracking leaves, in the sensors' units."""
    random, count = np.random.default_rng(0), len(drift_basis.sensitivity)
    turns = np.arange(rows)[:, None] / (window * random.uniform(8, 16, count)) + random.random(
        count
    )
    sizes = _TRACKING_ERROR * np.sqrt(2) / np.maximum(drift_basis.sensitivity, 1)
    return np.asarray(np.sin(2 * np.pi * turns) * sizes @ drift_basis.directions * scales)


@inlined
def follow(model: Tables, state: State, scratch: Scratch) -> None:
    head, every = state.head, max(1, model.window // _SAMPLES_A_WINDOW)
    if head["run"] % every:
        return
    _add_gradients(model, state, scratch)
    block = every * max(1, model.window // _MOVES_A_WINDOW // every)
    if head["run"] % block == 0:
        healthy = head["dynamics"] < _HEALTHY_SCORE and not (head["muted"] or head["machine"])
        for k in range(model.signatures):
            healthy &= not model.like_drift[k] or state.matches[k] < _UNLIKE_A_FAULT
        if healthy:
            _move(model, state, scratch, every / model.window, block / model.window)
        for sensors in blocks(len(model.sensors)):
            state.signals[sensors]["gradient"] = 0


@inlined
def _add_gradients(model: Tables, state: State, scratch: Scratch) -> None:
    """Each residual pulls at the terms that its relation reads. Two of a sensor's are its level."""
    regime, pulls = state.head["regime"], scratch.pulls
    for sensors in blocks(len(model.sensors)):
        for term in range(TERMS):
            pulls[term, sensors] = 0
    for sensor in range(len(model.sensors)):
        residual, relation = (
            clipped(scratch.residuals[regime, sensor], _CLIP),
            scratch.relations[regime, sensor],
        )
        for k in range(0 if isnan(residual) else model.sizes[regime, sensor]):
            pulls.flat[model.sources[regime, sensor, k]] += residual * model.weights[relation, k]
    for sensors in blocks(len(model.sensors)):
        state.signals[sensors]["gradient"] += pulls[NOW, sensors] + pulls[BEFORE, sensors]


@rare
def _move(model: Tables, state: State, scratch: Scratch, sample: float, block: float) -> None:
    """`sample` and `block` are the shares of a window between two gradients, and two moves."""
    count, moves, most = len(model.sensors), scratch.moves, SLEW * block
    for sensors in blocks(count):
        signal, spread = state.signals[sensors], model.sensors[sensors]["spread"]
        scratch.totals[sensors] = (
            sample * signal["gradient"] * spread - block * _LEAK * signal["level"] / spread
        )
        moves[sensors] = 0
    for k in range(len(model.drift_sensitivity)):
        pull, sensitivity = zeros(), model.drift_sensitivity[k]
        for sensors in blocks(count):
            pull += model.directions[k, sensors] * scratch.totals[sensors]
        # Equal noise in every direction, but never more than closes the error within a window.
        move = total(pull) / ((sensitivity + 0.1) / _GAIN + squared(sensitivity)) * model.drift_rate
        for sensors in blocks(count):
            moves[sensors] += clipped(move, most) * model.directions[k, sensors]
    fastest, farthest = most, ALLOWANCE
    for sensors in blocks(count):
        fastest = max(fastest, largest(abs(moves[sensors])))
    for sensors in blocks(count):
        signal, spread = state.signals[sensors], model.sensors[sensors]["spread"]
        signal["level"] += moves[sensors] * (most / fastest) * spread
        farthest = max(farthest, largest(abs(signal["level"]) / spread))
    for sensors in blocks(count):
        state.signals[sensors]["level"] *= ALLOWANCE / farthest
