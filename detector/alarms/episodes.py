"""From findings to alarm episodes: their start, their severity, what is told, and their end."""

from detector.alarms import excuses, findings, isolation, score
from detector.memory.state import INSTRUMENT, MACHINE, NEW, STUCK, Scratch, State
from detector.memory.tables import Tables
from detector.support.jit import inlined, rare

QUIET, WARNING, CRITICAL = 0, 1, 2

CRITICAL_SCORE = 3.0
CRITICAL_DELAY = 3
"""Rows at the critical score that raise an alarm without waiting for the on-delay."""

MERGE_ROWS = 80
"""Findings this soon after the last that was told are the same fault, as it spreads. The longest
average of an error needs about so many rows."""


@inlined
def step(model: Tables, state: State, scratch: Scratch, stamp: int) -> bool:
    """Advance one asset's alarm. True if a person is told something new."""
    head = state.head
    gross = head["score"] >= CRITICAL_SCORE
    head["critical"] = min(head["critical"] + 1, model.critical_delay) if gross else 0
    if head["score"] >= findings.THRESHOLD and head["above"] == 0 and head["alarm"] == QUIET:
        head["since"] = stamp
    above = head["above"] + (1 if head["score"] >= findings.THRESHOLD else -1)
    head["above"] = min(max(above, 0), model.on_delay)
    news = findings.update(model, state, scratch)
    outgrown = excuses.update(model, state, model.off_delay)
    if news < 0 or state.findings[news]["excused"]:
        news = outgrown
        if news >= 0 and head["alarm"] == QUIET:
            head["since"] = stamp
    if news < 0 and head["alarm"] == QUIET:
        return False
    head["since_told"] = min(head["since_told"] + 1, MERGE_ROWS)
    if news >= 0 and (head["alarm"] == QUIET or _is_news(state, news)):
        _tell(model, state, news, news != outgrown and _has_grown(state, news))
    else:
        news = _outlasting(state)
        if news >= 0:
            _tell(model, state, news, news == head["finding"] and _has_grown(state, news))
    sum_up(model, state)
    score.put_likeliest_first(model, state)
    return news >= 0


@rare
def sum_up(model: Tables, state: State) -> None:
    """Set the alarm by its findings. Its severity only rises while any is of the machine."""
    head, any_open = state.head, False
    head["machine"] = 0
    for number in range(len(state.findings)):
        kind = excuses.kind(state.findings[number])
        any_open |= kind != 0
        head["machine"] |= kind == MACHINE
    if not any_open:
        head["alarm"], head["above"] = QUIET, 0
        for number in range(len(state.findings)):
            state.findings[number]["told"] = 0
    elif head["machine"] and head["critical"] == model.critical_delay:
        head["alarm"] = CRITICAL
    elif head["alarm"] == QUIET or not head["machine"]:
        head["alarm"] = WARNING


@inlined
def _is_news(state: State, number: int) -> bool:
    """A gauge's failure and a machine's are never taken for one fault."""
    head, finding = state.head, state.findings[number]
    kind, last = excuses.kind(finding), max(state.findings[head["finding"]]["told"], MACHINE)
    return bool(finding["told"] != kind and (kind != last or head["since_told"] >= MERGE_ROWS))


@rare
def _outlasting(state: State) -> int:
    """A finding that has yet to be told, or -1. The machine's wait while the last that was told
    is open, since they were taken for a part of that."""
    last, found = state.findings[state.head["finding"]], -1
    is_merged = excuses.kind(last) == MACHINE
    for number in range(len(state.findings)):
        finding = state.findings[number]
        kind = excuses.kind(finding)
        is_due = kind and kind != finding["told"] and not (is_merged and kind == MACHINE)
        if (
            is_due
            and not finding["idle"]
            and (found < 0 or _odds(state, number) > _odds(state, found))
        ):
            found = number
    is_grown = is_merged and not last["told"] and not last["idle"]
    found = state.head["finding"] if is_grown else found
    return found if state.head["since_told"] >= findings.NEW_ROWS else -1


@inlined
def _odds(state: State, number: int) -> float:
    return state.suspects[number]["odds"] if number < len(state.suspects) else 0.0


@rare
def _tell(model: Tables, state: State, number: int, worse: bool) -> None:
    head, finding = state.head, state.findings[number]
    finding["told"] = excuses.kind(finding)
    head["finding"], head["since_told"], head["worse"] = number, 0, worse
    if number == len(model.sensors):
        head["named"] = head["leading"]
    elif finding["state"] >= STUCK:
        head["named"] = number
        for sensor in range(len(model.sensors)):  # Gauges that fail together are told together.
            if excuses.kind(state.findings[sensor]) == INSTRUMENT:
                state.findings[sensor]["told"] = INSTRUMENT
    else:
        head["named"] = number if worse else isolation.culprit(model, state, number, 0.0)


@inlined
def _has_grown(state: State, number: int) -> bool:
    """True if a finding with news was open already, and has moved away from normal."""
    finding = state.findings[number]
    if not finding["size"] or finding["state"] != NEW:
        return finding["size"] > 0  # type: ignore[no-any-return]
    deviation = state.deviations[number]
    moved = deviation["error"] - deviation["level"]
    return moved * (deviation["level"] - deviation["accepted"]) > 0  # type: ignore[no-any-return]
