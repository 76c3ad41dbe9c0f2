"""Findings: each is one thing that is wrong. An alarm is open while it has any.

Each sensor has one, and the last is that of the asset's dynamics. These are all the moves:

    NORMAL        -> NEW       its evidence is over the limit, and it is the likeliest cause
    NEW           -> SETTLING  NEW_ROWS later, with its size measured
    SETTLING      -> STANDING  its level has held for STEADY_ROWS, or it crept up
    STANDING      -> NEW       its evidence against that level is over the limit
    any of those  -> STUCK or OUT_OF_SCALE: see `instruments.py`
    all but NEW   -> NORMAL    it is gone: see `_is_gone`

A move to NEW, STUCK or OUT_OF_SCALE is news, and so is a size that has doubled. The dynamics have
no level, so their finding opens as SETTLING, and stands once it is old.
"""

from typing import Any

from detector.alarms import deviations, dynamics, instruments, isolation
from detector.alarms.channels import FROZEN
from detector.expected import levels, prediction
from detector.memory.state import (
    MACHINE,
    NEW,
    NORMAL,
    SETTLING,
    STANDING,
    STUCK,
    Scratch,
    State,
)
from detector.memory.tables import Tables
from detector.support.blocks import Block, blocks
from detector.support.jit import inlined, rare
from detector.support.lanes import Lanes, isnan

THRESHOLD = 1.0
CLEARING_SCORE = 0.7
"""What a finding must fall below. A healthy score often reaches a half."""
_CLEARED_SHARE, _HIGHEST_CLEARING = 0.4, 0.9
"""The end of a large fault is plain: it is gone under this share of its size, up to 0.9 limits.
So is a small one that has lasted, since a fault near its limit comes and goes with the load."""
_PLAIN_SYMPTOM = 1.5  # In limits. Up to here, a symptom waits for its cause to reach a limit.

NEW_ROWS = 32
"""Two time constants of the error's mean, which then shows the size of a step."""
STEADY_ROWS = 200
"""A level that has held so long is known: the longest average of an error has settled on it."""
LASTING_ROWS = 500
"""A finding this old is a state of the machine, and no passing event."""
RETURN_ROWS, RETURNS, HOLD_ROWS = 300, 2, 200
"""A finding that has come back RETURNS times, each within RETURN_ROWS, is intermittent. It must
then be away for HOLD_ROWS, so that one fault is not many tickets. So must one that crept up."""

_OLDEST = 1_000_000_000


@inlined
def update(model: Tables, state: State, scratch: Scratch) -> int:
    """Move each finding on by a row. Returns the one that has news, or -1."""
    news = suspect = -1
    delay = 1 if _is_urgent(model, state.head) else model.on_delay
    for sensors in blocks(len(model.sensors)):
        for sensor in sensors[_may_move(state, sensors)]:
            finding = state.findings[sensor]
            if finding["state"] != NORMAL and _follow(model, state, scratch, sensor):
                news = sensor
            if finding["state"] >= STUCK or model.sensors[sensor]["context"]:
                continue
            wild = state.signals[sensor]["wild"]
            if wild or not isnan(scratch.measured[sensor]):
                over = wild or state.deviations[sensor]["change"] >= THRESHOLD
                finding["above"] = finding["above"] + 1 if over else 0
            failure = instruments.failure(model, state, sensor)
            if failure == STUCK or (failure != NORMAL and finding["above"] >= model.on_delay):
                news = _open(model, state, sensor, failure)
            elif finding["above"] >= delay and _may_open(finding) and not wild:
                odds = state.suspects[sensor]["odds"]
                suspect = (
                    sensor if suspect < 0 or odds > state.suspects[suspect]["odds"] else suspect
                )
    if news < 0 and suspect >= 0:
        news = _open_on_cause(model, state, scratch, suspect)
    return news if news >= 0 else _follow_dynamics(model, state)


@rare
def stop(state: State) -> None:
    """A row of a machine that is switched off. That ends its findings, but mends no gauge."""
    for number in range(len(state.findings)):
        finding = state.findings[number]
        if NORMAL < finding["state"] < STUCK:
            finding["quiet"] += 1
            if finding["returns"] < RETURNS or finding["quiet"] >= HOLD_ROWS:
                _close(state, number)


@inlined
def _may_move(state: State, sensors: Block) -> Lanes:
    """False of a sensor with no finding and no evidence for one, which is nearly always so."""
    finding = state.findings[sensors]
    evidence = max(state.deviations[sensors]["change"], state.evidence[FROZEN, sensors])
    return (finding["state"] != NORMAL) | (finding["above"] != 0) | (evidence >= THRESHOLD)


@inlined
def _may_open(finding: Any) -> bool:
    """A step that has brought a standing finding back to normal is a repair."""
    is_standing = finding["state"] == STANDING and not finding["idle"]
    return bool(finding["state"] == NORMAL or is_standing)


@rare
def _open_on_cause(model: Tables, state: State, scratch: Scratch, suspect: int) -> int:
    sensor = isolation.culprit(model, state, suspect, CLEARING_SCORE)
    is_symptom = sensor == suspect and isolation.culprit(model, state, suspect, 0.0) != suspect
    if is_symptom and state.deviations[suspect]["change"] < _PLAIN_SYMPTOM:
        return -1
    failure = instruments.suspected_failure(model, state, scratch, sensor)
    return _open(model, state, sensor, NEW if failure == NORMAL else failure)


@rare
def _open(model: Tables, state: State, number: int, to: int) -> int:
    head, finding = state.head, state.findings[number]
    if finding["state"] == NORMAL:
        away = head["rows"] - finding["ended"] if finding["ended"] else _OLDEST
        back = away < RETURN_ROWS and not model.published
        finding["returns"] = min(finding["returns"] + 1, RETURNS) if back else 0
        # Beside a standing fault, the dynamics come and go with the day's load.
        finding["told"] *= back or (number == len(model.sensors) and away < model.slow_rows)
        finding["age"] = finding["answered"] = finding["excused"] = finding["onset"] = 0
        if number < len(model.sensors):
            finding["onset"] = state.deviations[number]["expected"]
    elif to == NEW and (head["finding"] != number or head["since_told"] >= NEW_ROWS):
        finding["told"] = 0
    finding["state"], finding["ended"] = to, head["rows"]
    finding["steady"] = finding["quiet"] = finding["idle"] = finding["symptom"] = 0
    if number < len(model.sensors):
        _set_apart(model, state, number)
    return number


@inlined
def _set_apart(model: Tables, state: State, sensor: int) -> None:
    """What this sensor's fault has done to the others, and to the dynamics, is no evidence now."""
    head, finding = state.head, state.findings[sensor]
    of_dynamics = state.findings[len(model.sensors)]
    head["muted"] = model.settling
    if not finding["size"]:
        finding["as_offset"] = finding["as_gain"] = 0
    if of_dynamics["state"] == SETTLING:  # They saw it first, and may have named it.
        named = head["named"] == sensor or prediction.reads(model, head["named"], sensor)
        if of_dynamics["told"] and named and finding["state"] == NEW:
            finding["told"] = MACHINE
        of_dynamics["state"] = of_dynamics["above"] = of_dynamics["ended"] = 0
        of_dynamics["excused"] = 0
    if finding["state"] >= STUCK:
        finding["size"], state.deviations[sensor]["level"] = 0, state.deviations[sensor]["accepted"]
        prediction.forget_readings(state, sensor)
    for other in range(len(model.sensors)):
        if other != sensor and prediction.reads(model, other, sensor):
            deviations.reset(state, other)


@rare
def _follow(model: Tables, state: State, scratch: Scratch, sensor: int) -> bool:
    """True if the sensor's deviation has doubled since it was told."""
    head, finding, deviation = state.head, state.findings[sensor], state.deviations[sensor]
    abnormal, shows = _signs(model, state, scratch, sensor)
    gone = _is_gone(model, head, finding, abnormal, shows)
    # Without expected values, nothing can stand in for a failed gauge.
    fresh = finding["steady"] < LASTING_ROWS or not len(model.expected.sensors)
    if finding["state"] == NEW or (abnormal and fresh):
        head["muted"] = model.settling
    if finding["state"] == NEW:
        if finding["steady"] >= NEW_ROWS:
            _measure(state, sensor)
    elif gone:
        head["muted"] = model.settling
        for other in range(len(model.sensors) if finding["returns"] >= RETURNS else 0):
            state.signals[other]["level"] = 0  # What `law` took for drift was this fault.
        _close(state, sensor)
    elif finding["state"] == SETTLING and finding["above"] >= model.on_delay:
        finding["steady"] = 0  # Its level has moved again.
        deviations.reset(state, sensor)
    elif finding["state"] == SETTLING and finding["steady"] >= STEADY_ROWS and abnormal:
        finding["state"] = STANDING
        prediction.forget_readings(state, sensor)
    elif finding["state"] < STUCK and finding["steady"] >= NEW_ROWS:
        size = deviations.size(state, sensor)
        if size >= 2 * finding["size"] and deviation["sure"]:
            finding["size"], finding["told"] = size, 0
            return True
    return False


@inlined
def _signs(model: Tables, state: State, scratch: Scratch, sensor: int) -> tuple[bool, bool]:
    """Whether a finding shows on this row, and whether it would if it were still there.

    A fault of load does not show while the machine stands still. One that has lasted is looked
    for only within a deviation of the load at which it was seen. Nor does a widened limit show one.
    """
    finding, deviation = state.findings[sensor], state.deviations[sensor]
    if model.sensors[sensor]["context"]:  # It has just been declared so.
        return False, True
    if finding["state"] >= STUCK:
        failed = instruments.suspected_failure(model, state, scratch, sensor) != NORMAL
        return failed, instruments.would_show(model, state, scratch, sensor)
    if isnan(scratch.measured[sensor]):
        return False, False
    recent, large = abs(deviation["recent"]), _CLEARED_SHARE * finding["size"] / deviation["limit"]
    abnormal = recent >= min(max(large, CLEARING_SCORE), _HIGHEST_CLEARING)
    if finding["age"] >= LASTING_ROWS:
        alike = deviation["sure"] != 0 and abs(deviation["load"] - finding["load"]) < 1
        return abnormal, alike and recent < max(large, _CLEARED_SHARE)
    limit = model.expected.limits[state.head["regime"], -1, sensor]
    plain = deviation["sure"] != 0 or abs(deviation["error"] - deviation["accepted"]) < limit
    idling = instruments.should_rest(model, state, sensor)
    idling |= instruments.is_at_rest(model, sensor, scratch.measured[sensor])
    return abnormal, plain and (levels.is_offset(state, sensor) or not idling)


@inlined
def _is_gone(model: Tables, head: Any, finding: Any, abnormal: bool, shows: bool) -> bool:
    """Count a row. A finding is gone after `off_delay` rows on which it would have shown and did
    not. No sign at all is no sign of health, but holds it for no longer than a day."""
    finding["age"] = min(finding["age"] + 1, _OLDEST)
    finding["steady"] = min(finding["steady"] + 1, _OLDEST)
    if abnormal:
        finding["quiet"], finding["idle"], finding["ended"] = 0, 0, head["rows"]
        return False
    finding["quiet"] += shows
    finding["idle"] += 1
    needed = max(model.off_delay, HOLD_ROWS if finding["returns"] >= RETURNS else 0)
    return finding["quiet"] >= needed or finding["idle"] >= model.slow_rows  # type: ignore[no-any-return]


@inlined
def _measure(state: State, sensor: int) -> None:
    finding = state.findings[sensor]
    if not finding["size"]:
        # A fault first seen in conditions that training lacks is looked for at the usual load.
        deviation = state.deviations[sensor]
        finding["load"] = deviation["load"] - (0 if deviation["sure"] else deviation["expected"])
    finding["state"], finding["steady"] = SETTLING, NEW_ROWS // 2  # The rows that its mean holds.
    if deviations.measure(state, sensor, finding["size"] == 0):
        finding["age"], finding["steady"], finding["returns"] = LASTING_ROWS, LASTING_ROWS, RETURNS
    size = max(deviations.size(state, sensor), state.deviations[sensor]["limit"])
    finding["size"] = max(finding["size"], size)
    deviations.reset(state, sensor)


@rare
def _close(state: State, number: int) -> None:
    finding = state.findings[number]
    if number < len(state.deviations):
        if levels.is_suspect(state, number):
            prediction.forget_readings(state, number)
        if finding["size"]:
            state.deviations[number]["level"] = state.deviations[number]["accepted"]
        deviations.reset(state, number)
    finding["state"] = finding["size"] = finding["above"] = finding["excused"] = NORMAL


@inlined
def _follow_dynamics(model: Tables, state: State) -> int:
    """They react to a sensor's fault too, so they are muted until that stands or has gone."""
    head, number = state.head, len(model.sensors)
    finding, score = state.findings[number], head["dynamics"]
    if head["muted"]:
        head["muted"] -= 1
        if not head["muted"] and finding["state"] == NORMAL:
            dynamics.cut_down(model, state, THRESHOLD / 2)
        return -1
    above = finding["above"] + (1 if score >= THRESHOLD else -1)
    finding["above"] = min(max(above, 0), model.on_delay)
    if finding["state"] == NORMAL:
        due = finding["above"] == model.on_delay or _is_urgent(model, head)
        return _open(model, state, number, SETTLING) if due and score >= THRESHOLD else -1
    if _is_gone(model, head, finding, score >= CLEARING_SCORE, True):
        _close(state, number)
    elif finding["age"] >= LASTING_ROWS:
        finding["state"] = STANDING
    return -1


@inlined
def _is_urgent(model: Tables, head: Any) -> bool:
    """A critical score raises an alarm without waiting for the on-delay."""
    return head["alarm"] == 0 and head["critical"] == model.critical_delay  # type: ignore[no-any-return]
