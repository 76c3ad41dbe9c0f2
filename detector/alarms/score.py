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
from detector.memory.state import NEW, SETTLING, STANDING, STUCK, State
from detector.memory.tables import Tables
from detector.support.jit import inlined

EXCUSED = np.float32(0.5)  # The most that an excused finding gives, as health often does.
_BEHIND = np.float32(0.9)  # Of the score: the most that is left to the others.


@inlined
def update(model: Tables, state: State) -> None:
    """A failed gauge gives a score of 1, however far off it is."""
    head, sensors = state.head, len(model.sensors)
    for sensor in range(sensors):
        state.signals[sensor]["part"] = 0
    head["dynamics"] = 0 if head["muted"] else _of_dynamics(model, state)
    if head["dynamics"] >= CLEARING_SCORE:
        head["leading"] = _leading_sensor(state)
    for sensor in range(sensors if state.findings[sensors]["excused"] else 0):
        state.signals[sensor]["part"] = min(state.signals[sensor]["part"], EXCUSED)
    if len(model.expected.sensors):
        _of_expected_values(model, state)
    score, one = np.float32(0), np.float32(1)
    for sensor in range(sensors):
        signal, finding = state.signals[sensor], state.findings[sensor]
        failed = signal["wild"] or (finding["state"] >= STUCK and not finding["idle"])
        part = one if failed else min(instruments.stillness(model, state, sensor), one)
        state.evidence[FROZEN, sensor] = part = part * (not model.sensors[sensor]["context"])
        signal["part"] = _larger(signal["part"], min(part, EXCUSED) if finding["excused"] else part)
        score = _larger(score, signal["part"])
    head["score"] = score


@inlined
def put_likeliest_first(model: Tables, state: State) -> None:
    """While a sensor's finding is fresh, its likeliest cause has the largest part, and not some
    larger fault that everyone knows of. News names its own, and a failed gauge is beyond doubt."""
    head, first, any_fresh, any_moving = state.head, state.head["named"], False, False
    for sensor in range(len(model.sensors)):
        any_fresh |= _is_fresh(state.findings[sensor])
        any_moving |= state.findings[sensor]["state"] in (NEW, SETTLING)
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
    law = score = np.float32(0)
    worst, trust = np.float32(1e-9), np.float32(1) / (np.float32(1) + state.own[0]["margin"])
    evidence, gains = state.evidence, model.gains[state.head["regime"]]
    for sensor in range(len(model.sensors)):
        signal, own = state.signals[sensor], np.float32(0)
        if model.sensors[sensor]["context"]:
            continue
        for channel in (TRANS, BOUND, CONF):
            own = _larger(own, evidence[channel, sensor] * gains[channel, sensor])
        for channel in (SPREAD, SLOW_SPREAD):
            law = _larger(law, evidence[channel, sensor] * gains[channel, sensor])
        for channel in (SHIFT, SLOW_SHIFT):
            law = _larger(law, abs(evidence[channel, sensor]) * gains[channel, sensor])
        signal["part"] = own * trust
        worst = _larger(worst, _weight(model, state, sensor))
    law *= trust
    best = 0
    for k in range(len(model.match_rates)):
        best = k if state.matches[k] > state.matches[best] else best
    for sensor in range(len(model.sensors)):
        signal = state.signals[sensor]
        if not model.sensors[sensor]["context"]:
            signal["part"] = _larger(
                signal["part"], law * (_weight(model, state, sensor) / worst) ** 2
            )
            if len(model.match_rates):
                match = state.matches[best] * model.shares[best, sensor]
                signal["part"] = _larger(signal["part"], match)
            score = _larger(score, signal["part"])
    return score  # type: ignore[return-value]


@inlined
def _weight(model: Tables, state: State, sensor: int) -> np.float32:
    """Two sensors that only explain each other break their relation alike. Then the one that has
    left its range is the likelier cause, so it counts up to double."""
    weight: np.float32 = state.signals[sensor]["contribution"]
    if len(model.expected.sensors):
        own, value = model.expected.sensors[sensor], state.deviations[sensor]["input"]
        outside = _larger(_larger(own["low"] - value, value - own["high"]), np.float32(0))
        weight += weight * min(outside, np.float32(1))
    return weight


@inlined
def _of_expected_values(model: Tables, state: State) -> None:
    """The largest evidence goes to the likeliest culprit, and a standing finding keeps its own."""
    largest, likeliest = np.float32(0), np.float32(1e-30)
    for sensor in range(len(model.sensors)):
        finding, deviation = state.findings[sensor], state.deviations[sensor]
        if finding["excused"]:
            deviation["part"] = min(deviation["part"], EXCUSED)
        elif finding["state"] < STANDING and not model.sensors[sensor]["context"]:
            largest = _larger(largest, state.deviations[sensor]["part"])
            likeliest = _larger(likeliest, state.suspects[sensor]["odds"])
    for sensor in range(len(model.sensors)):
        finding, signal = state.findings[sensor], state.signals[sensor]
        if finding["state"] < STUCK and not model.sensors[sensor]["context"]:
            is_known = finding["state"] == STANDING or finding["excused"]
            part = largest * (state.suspects[sensor]["odds"] / likeliest) ** 2
            signal["part"] = _larger(
                signal["part"],
                state.deviations[sensor]["part"] if is_known else part,
            )


@inlined
def _larger(a: Any, b: Any) -> Any:
    """One instruction, where `max` also has to think of NaN."""
    return a if a > b else b
