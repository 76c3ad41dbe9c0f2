"""Following the slow drift of each sensor's level, so that the seasons raise no alarm.

The level moves to where the law's residuals say it is, but only slowly, only so far, and only
while the asset looks healthy. A step, a fast ramp and a ramp that goes on all still alarm.
"""

from dataclasses import dataclass

import numpy as np

from detector.arrays import Floats
from detector.jit import inlined
from detector.relations import CHANGE, TERMS, Design, Law
from detector.state import Scratch, State
from detector.tables import Tables
from detector.traits import Traits

ALLOWANCE = 2.0
"""The most drift that is taken off, in deviations."""

SLEW = 0.04
"""The fastest drift that is followed, in deviations for each window."""

WARY = 0.1
"""The share of its usual pace at which a model follows drift if it knows a fault like it."""

_WOBBLE = 0.25
_NOTICEABLE = 0.4
_GAIN = 0.1
_TETHER = 0.1  # Keeps a level that the law hardly sees from wandering off by chance.
_CALM = 0.8
_UNLIKE_A_FAULT = 0.25
_CLIP = np.float32(3)
_LOOKS_A_WINDOW = 25
_MOVES_A_WINDOW = 4


@dataclass(frozen=True)
class Compass:
    """Directions in which the levels can move, as rows in units of each sensor's spread, and how
    much a move of one unit along each shifts the residuals.

    Moving direction by direction keeps tight relations intact while loose ones are adjusted.
    """

    directions: Floats
    stiffness: Floats


def compass(law: Law, design: Design, traits: Traits) -> Compass:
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
    return Compass(
        np.ascontiguousarray(vectors.T, np.float32), np.sqrt(values.clip(0)).astype(np.float32)
    )


def wobble(compass: Compass, scales: Floats, rows: int, window: int) -> Floats:
    """Errors of level as large and as slow as following leaves behind, in the sensors' units."""
    random, count = np.random.default_rng(0), len(compass.stiffness)
    turns = np.arange(rows)[:, None] / (window * random.uniform(8, 16, count)) + random.random(
        count
    )
    sizes = _WOBBLE * np.sqrt(2) / np.maximum(compass.stiffness, 1)
    return np.asarray(np.sin(2 * np.pi * turns) * sizes @ compass.directions * scales)


@inlined
def follow(model: Tables, state: State, scratch: Scratch, slot: int) -> None:
    head, sensors = state.head[slot], len(model.sensors)
    regime, every = head["regime"], max(1, model.window // _LOOKS_A_WINDOW)
    if head["run"] % every:
        return
    for sensor in range(sensors):
        residual = scratch.residuals[regime, sensor]
        if np.isnan(residual):
            continue
        residual, relation = min(max(residual, -_CLIP), _CLIP), scratch.relations[regime, sensor]
        for k in range(model.sizes[regime, sensor]):
            source = model.sources[regime, sensor, k]
            if source % TERMS < CHANGE:
                state.signals[slot, source // TERMS]["pull"] += (
                    residual * model.weights[relation, k]
                )
    block = every * max(1, model.window // _MOVES_A_WINDOW // every)
    if head["run"] % block == 0:
        calm = head["alarm"] == 0 and head["above"] == 0 and head["score"] < _CALM
        for k in range(len(model.paces)):
            calm &= not model.like_drift[k] or state.matches[slot, k] < _UNLIKE_A_FAULT
        if calm:
            _move(model, state, scratch, slot, every / model.window, block / model.window)
        for sensor in range(sensors):
            state.signals[slot, sensor]["pull"] = 0


@inlined
def _move(
    model: Tables, state: State, scratch: Scratch, slot: int, look: float, block: float
) -> None:
    """`look` and `block` are the shares of a window between two pulls and between two moves."""
    sensors, moves, most = len(model.sensors), scratch.moves, SLEW * block
    for sensor in range(sensors):
        moves[sensor] = 0
    for k in range(len(model.stiffness)):
        pull, level, stiffness = 0.0, 0.0, model.stiffness[k]
        for sensor in range(sensors):
            spread = model.sensors[sensor]["spread"]
            pull += model.directions[k, sensor] * state.signals[slot, sensor]["pull"] * spread
            level += model.directions[k, sensor] * state.signals[slot, sensor]["level"] / spread
        # Equal noise in every direction, but never more than closes the error within a window.
        move = (look * pull - block * _TETHER * level) / ((stiffness + 0.1) / _GAIN + stiffness**2)
        move *= model.following
        for sensor in range(sensors):
            moves[sensor] += min(max(move, -most), most) * model.directions[k, sensor]
    fastest, farthest = most, ALLOWANCE
    for sensor in range(sensors):
        fastest = max(fastest, abs(moves[sensor]))
    for sensor in range(sensors):
        signal, spread = state.signals[slot, sensor], model.sensors[sensor]["spread"]
        signal["level"] += moves[sensor] * most / fastest * spread
        farthest = max(farthest, abs(signal["level"]) / spread)
    for sensor in range(sensors):
        state.signals[slot, sensor]["level"] *= ALLOWANCE / farthest


@inlined
def drop_if_slight(model: Tables, state: State, slot: int) -> None:
    """After a gap: a level too small to shift a residual is noise, and is not carried over."""
    for k in range(len(model.stiffness)):
        along = 0.0
        for sensor in range(len(model.sensors)):
            level = state.signals[slot, sensor]["level"] / model.sensors[sensor]["spread"]
            along += model.directions[k, sensor] * level
        if abs(along) * model.stiffness[k] > _NOTICEABLE:
            return
    for sensor in range(len(model.sensors)):
        state.signals[slot, sensor]["level"] = 0
