"""The score, which is the largest evidence over its limit, and each sensor's part in it."""

from typing import Any

import numpy as np

from detector.alarms import excuses, instruments
from detector.alarms.channels import (
    BOUND,
    CONF,
    FROZEN,
    SHIFT,
    SLOW_SHIFT,
    SLOW_SPREAD,
    SPREAD,
    TRANS,
)
from detector.alarms.findings import CLEARING_SCORE, LASTING_ROWS
from detector.expected import uncertainty
from detector.memory.state import STANDING, STUCK, State, is_moving
from detector.memory.tables import Tables
from detector.support.blocks import Block, blocks
from detector.support.jit import inlined, rare
from detector.support.lanes import Lanes, largest, squared, where, zeros

EXCUSED = np.float32(0.5)  # The most that an excused finding gives, as health often does.
_BEHIND = np.float32(0.9)  # Of the score: the most that is left to the others.


@inlined
def update(model: Tables, state: State) -> None:
    """A failed gauge gives a score of 1, however far off it is."""
    head, count = state.head, len(model.sensors)
    for sensors in blocks(count):
        state.signals[sensors]["part"] = 0
    head["dynamics"] = 0 if head["muted"] else _of_dynamics(model, state)
    if head["dynamics"] >= CLEARING_SCORE:
        head["leading"] = _leading_sensor(state)
    for sensors in blocks(count if state.findings[count]["excused"] else 0):
        state.signals[sensors]["part"] = min(state.signals[sensors]["part"], EXCUSED)
    if len(model.expected.sensors):
        _of_expected_values(model, state)
    score = zeros()
    for sensors in blocks(count):
        signal, finding = state.signals[sensors], state.findings[sensors]
        failed = (signal["wild"] != 0) | ((finding["state"] >= STUCK) & (finding["idle"] == 0))
        part = where(failed, 1, min(instruments.stillness(model, state, sensors), 1))
        state.evidence[FROZEN, sensors] = part = where(model.sensors[sensors]["context"], 0, part)
        signal["part"] = max(
            where(finding["excused"] != 0, min(part, EXCUSED), part), signal["part"]
        )
        score = max(score, signal["part"])
    head["score"] = largest(score)


@rare
def put_likeliest_first(model: Tables, state: State) -> None:
    """While a sensor's finding is fresh, its likeliest cause has the largest part, and not some
    larger fault that everyone knows of. News names its own, and a failed gauge is beyond doubt."""
    head, first, any_fresh, any_moving = state.head, state.head["named"], False, False
    for sensor in range(len(model.sensors)):
        any_fresh |= _is_fresh(state.findings[sensor])
        any_moving |= is_moving(state.findings[sensor])
    told = state.findings[head["finding"]]
    certain = head["since_told"] == 0 or (told["state"] >= STUCK and _is_fresh(told))
    for sensor in range(len(model.sensors) if any_moving and not certain else 0):
        finding = state.findings[sensor]
        likelier = state.suspects[sensor]["odds"] > state.suspects[first]["odds"]
        if likelier and (finding["state"] < STUCK or _is_fresh(finding)):
            first = sensor
    if any_fresh and not model.sensors[first]["context"]:
        for sensor in range(len(model.sensors)):
            signal = state.signals[sensor]
            signal["part"] = min(signal["part"], _BEHIND * head["score"])
        state.signals[first]["part"] = head["score"]


@inlined
def _leading_sensor(state: State) -> int:
    leading = 0
    for sensor in range(len(state.signals)):
        if state.signals[sensor]["part"] > state.signals[leading]["part"]:
            leading = sensor
    return leading


@inlined
def _is_fresh(finding: Any) -> bool:
    return excuses.kind(finding) != 0 and finding["steady"] < LASTING_ROWS and not finding["idle"]


@inlined
def _of_dynamics(model: Tables, state: State) -> float:
    """A fault in one sensor breaks the relations of others too, but its own the most. So the law's
    part goes to the sensors whose residuals have lately been largest."""
    laws, weights, score = zeros(), zeros(), zeros()
    evidence, gains = state.evidence, model.gains[state.head["regime"]]
    trust = 1 / (1 + state.own[0]["margin"])
    for sensors in blocks(len(model.sensors)):
        judged, own, law = sensors[~model.sensors[sensors]["context"]], zeros(), zeros()
        for channel in (TRANS, BOUND, CONF):
            own = max(own, evidence[channel, sensors] * gains[channel, sensors])
        for channel in (SPREAD, SLOW_SPREAD):
            law = max(law, evidence[channel, sensors] * gains[channel, sensors])
        for channel in (SHIFT, SLOW_SHIFT):
            law = max(law, abs(evidence[channel, sensors]) * gains[channel, sensors])
        state.signals[judged]["part"] = own * trust
        laws = max(laws, where(judged, law * trust, 0))
        weights = max(weights, where(judged, _weight(model, state, sensors), 0))
    most, worst, best = largest(laws), max(largest(weights), 1e-9), 0
    for k in range(model.signatures):
        best = k if state.matches[k] > state.matches[best] else best
    for sensors in blocks(len(model.sensors)):
        signal = state.signals[sensors[~model.sensors[sensors]["context"]]]
        part = max(signal["part"], most * squared(_weight(model, state, sensors) / worst))
        if model.signatures:
            part = max(part, state.matches[best] * model.shares[best, sensors])
        signal["part"] = part
        score = max(score, signal["part"])
    return largest(score)  # type: ignore[no-any-return]


@inlined
def _weight(model: Tables, state: State, sensors: Block) -> Lanes:
    """Two sensors that only explain each other break their relation alike. Then the one that has
    left its range is the likelier cause, so it counts up to double."""
    weight = state.signals[sensors]["contribution"]
    if len(model.expected.sensors):
        own, value = model.expected.sensors[sensors], state.deviations[sensors]["input"]
        weight += weight * min(max(0, uncertainty.beyond(own, value)), 1)
    return weight


@inlined
def _of_expected_values(model: Tables, state: State) -> None:
    """The largest evidence goes to the likeliest culprit, and a standing finding keeps its own."""
    parts, odds = zeros(), zeros()
    for sensors in blocks(len(model.sensors)):
        finding, deviation = state.findings[sensors], state.deviations[sensors]
        is_excused, is_judged = finding["excused"] != 0, ~model.sensors[sensors]["context"]
        state.deviations[sensors[is_excused]]["part"] = min(deviation["part"], EXCUSED)
        unknown = sensors[~is_excused & (finding["state"] < STANDING) & is_judged]
        parts = max(parts, where(unknown, deviation["part"], 0))
        odds = max(odds, where(unknown, state.suspects[sensors]["odds"], 0))
    most, likeliest = largest(parts), max(largest(odds), 1e-30)
    for sensors in blocks(len(model.sensors)):
        finding = state.findings[sensors]
        is_known = (finding["state"] == STANDING) | (finding["excused"] != 0)
        share = most * squared(state.suspects[sensors]["odds"] / likeliest)
        part = where(is_known, state.deviations[sensors]["part"], share)
        signal = state.signals[
            sensors[(finding["state"] < STUCK) & ~model.sensors[sensors]["context"]]
        ]
        signal["part"] = max(signal["part"], part)
