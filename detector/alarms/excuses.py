"""Findings that a person has called normal. They are followed as any other, but raise no alarm.

A finding is excused while it stays within what was answered. That is either this very finding, up
to the size that it had then, or one like it: on the same sensor, in the same direction, at about
the same size and length, and begun at about the same expected value. So is one to a side that is
not watched, such as a bearing that runs cooler.
"""

from typing import Any

import numpy as np

from detector.memory.state import INSTRUMENT, MACHINE, NORMAL, STUCK, State
from detector.memory.tables import Tables
from detector.support.jit import inlined, rare

ABOUT = np.float32(1.25)
"""Times the size that was shown. With a limit on top, a like event seldom exceeds it by chance."""


@inlined
def update(model: Tables, state: State, delay: int) -> int:
    """Returns a finding that has just outgrown its excuse, or -1. One that has been told must be
    covered for `delay` rows, so that it does not chatter."""
    outgrown = -1
    for number in range(len(state.findings)):
        finding = state.findings[number]
        if finding["state"] != NORMAL:
            was_excused, is_covered = finding["excused"], _is_covered(model, state, number)
            finding["covered"] = min(finding["covered"] + 1, delay) if is_covered else 0
            finding["excused"] = is_covered and (finding["covered"] >= delay or not finding["told"])
            if finding["excused"]:
                finding["told"] = 0
            elif was_excused:
                outgrown = number
    return outgrown


@inlined
def kind(finding: Any) -> int:
    """What a finding holds an alarm as: MACHINE, INSTRUMENT or 0."""
    if finding["state"] == NORMAL or finding["excused"]:
        return 0
    return INSTRUMENT if finding["state"] >= STUCK else MACHINE


@rare
def _is_covered(model: Tables, state: State, number: int) -> bool:
    finding = state.findings[number]
    failed, answered = finding["state"] >= STUCK, finding["answered"]
    if finding["idle"] and finding["age"] and not answered:  # It does not show on this row.
        return bool(finding["excused"])
    if not failed and number < len(model.sensors) and _is_unwatched(state, number):
        return True
    if answered and failed == np.isinf(answered) and _is_within(model, state, number, answered):
        return True
    for k in range(len(model.excuses)):
        excuse = model.excuses[k]
        if excuse["finding"] == number and failed == np.isinf(excuse["size"]):
            alike = excuse["low"] <= finding["onset"] <= excuse["high"]
            alike &= finding["age"] - finding["idle"] <= excuse["rows"]
            if (alike or answered) and _is_within(model, state, number, excuse["size"]):
                return True
    return False


@inlined
def _is_unwatched(state: State, sensor: int) -> bool:
    """One that is excused may swing past normal by a limit as it ends."""
    side, deviation = state.watch[sensor]["side"], state.deviations[sensor]
    margin = deviation["limit"] * state.findings[sensor]["excused"]
    return bool(side and side * (deviation["quick"] - deviation["accepted"]) < margin)


@inlined
def _is_within(model: Tables, state: State, number: int, size: float) -> bool:
    """One that has been told must come well back, and its level too."""
    finding = state.findings[number]
    if np.isinf(size):
        return True
    if number == len(model.sensors):
        return bool(state.head["dynamics"] <= (ABOUT * size + 1 if not finding["told"] else size))
    deviation = state.deviations[number]
    margin = deviation["limit"] * (0.5 if finding["told"] else 1)
    low = min(ABOUT * size, deviation["accepted"]) - margin
    high = max(ABOUT * size, deviation["accepted"]) + margin
    if finding["told"] and not (finding["size"] and low <= deviation["level"] <= high):
        return False
    return bool(low <= deviation["quick"] <= high)
