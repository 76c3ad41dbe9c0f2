"""Telling a value that has not changed from one that is lost. The grid's kernel calls these.

A feed that polls sends each sensor in each period, changed or not, so one that stays away is lost.
A feed that sends on change leaves out what is unchanged, so a value stands until the next.
Sparkplug and OPC UA's delta frames say which they are. Other feeds show it by their steady sensors.
"""

from typing import Any

import numpy as np

from detector.support.arrays import Floats
from detector.support.jit import inlined, rare
from worker.rows.state import ABSENT, NEVER, Rules, State

LONGEST_FILL = 3_600
"""Ticks of a silence that are filled at most. It bounds the rows that one reading can close."""

NONE, STEADY, ALL = range(3)
"""Which values stand: on a feed that polls, on one that polls some sensors, and on change."""

SENT_EACH_TICK, _POLLED, _MOST_REGULAR = 3, 6, 9
"""Levels of a sensor's regularity. Being in three rows on end brings it to the first, and only
repeats of an unchanged value further. A change after it was left out takes up to three off. So
neither a rebirth nor a lost message decides."""


@inlined
def note_sent(held: Any, value: float, wait: int, silence: int, hold: int) -> None:
    """Before `held` takes the value. The last `silence` ticks of its `wait` were empty."""
    is_same, level = value == held["value"], held["regularity"]
    if is_same and wait <= hold:
        held["regularity"] = min(level + 1, _MOST_REGULAR)
    elif wait == silence + 1:
        held["regularity"] = level + (level < SENT_EACH_TICK)
    elif not (silence or is_same):
        held["regularity"] = max(0, level - min(wait - 1, SENT_EACH_TICK))


@rare
def which_stand(rules: Rules, state: State) -> int:
    if not rules.may_stand:
        return NONE
    if state.head["source"]:
        return ALL
    some_left_out = some_polled = False
    for sensor in range(len(state.held)):
        some_left_out |= _is_left_out(rules, state, sensor)
        some_polled |= state.held[sensor]["regularity"] >= _POLLED
    return NONE if not some_left_out else STEADY if some_polled else ALL


@inlined
def stands(rules: Rules, state: State, sensor: int, standing: int) -> bool:
    """`standing` is what `which_stand` gives."""
    return standing == ALL or (standing == STEADY and _is_left_out(rules, state, sensor))


@inlined
def _is_left_out(rules: Rules, state: State, sensor: int) -> bool:
    held = state.held[sensor]
    is_irregular = held["regularity"] < SENT_EACH_TICK and not np.isnan(held["value"])
    return rules.steady[sensor] and is_irregular


@rare
def longest_silence(rules: Rules, state: State) -> int:
    """In ticks, that is filled with the last values. A longer one is a gap."""
    standing = which_stand(rules, state)
    if standing != NONE and _is_stopped(rules, state, False):
        return LONGEST_FILL
    return rules.quiet if standing == ALL else rules.silence


@inlined
def tells_of_stop(rules: Rules, state: State, row: Floats) -> bool:
    """True if this reading stops the machine, and may be the last for as long as the stop lasts."""
    for comparison in rules.stop:
        sensor = comparison["sensor"]
        if row[sensor] != ABSENT and _holds(comparison, row[sensor]):
            is_new = not _is_stopped(rules, state, False) and _is_stopped(rules, state, True)
            return is_new and which_stand(rules, state) != NONE
    return False


@rare
def _is_stopped(rules: Rules, state: State, with_open_rows: bool) -> bool:
    all_hold = True
    for comparison in rules.stop:
        sensor = comparison["sensor"]
        value = _newest(state, sensor) if with_open_rows else state.held[sensor]["value"]
        all_hold &= _holds(comparison, value)
        if comparison["is_last"]:
            if all_hold:
                return True
            all_hold = True
    return False


@inlined
def _holds(comparison: Any, value: float) -> bool:
    side = 1 + (value > comparison["limit"]) - (value < comparison["limit"])
    return not np.isnan(value) and comparison["holds"][side] != 0


@inlined
def _newest(state: State, sensor: int) -> float:
    if state.head["suspect"] != NEVER and state.suspect[sensor] != ABSENT:
        return state.suspect[sensor]  # type: ignore[no-any-return]
    value, stamp = state.held[sensor]["value"], state.held[sensor]["stamp"]
    for position in range(len(state.filled)):
        cell = state.open[position, sensor]
        if cell["stamp"] > stamp:
            value, stamp = cell["value"], cell["stamp"]
    return value  # type: ignore[no-any-return]
