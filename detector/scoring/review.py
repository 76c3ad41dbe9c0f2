"""Bringing an asset's alarm up to date with its excuses, between two rows."""

from detector.alarms import episodes, excuses, score
from detector.support.jit import compiled
from detector.support.slots import Kind, record_at, shared_at


@compiled
def review(kind: Kind, address: int, slot: int) -> None:
    """It can end an alarm, and raises none: that takes a row."""
    model, state = shared_at(kind, address), record_at(kind, address, slot)
    if state.head["alarm"]:
        excuses.update(model, state, 0)
        machine = state.head["machine"]
        episodes.sum_up(model, state)
        if state.head["alarm"]:
            state.head["machine"] = machine  # A change of kind is told on the next row.
        else:
            state.head["score"], state.head["critical"] = min(state.head["score"], score.EXCUSED), 0
