"""What the grid knows of a model, and what it keeps of each asset."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from detector.support.arrays import Bools, Floats, Ints, Records
from detector.support.slots import aligned

NEVER = -1
LONG_AGO = -(2**40)  # A tick before those of any run.
ABSENT = np.inf  # In a reading, a sensor that it does not name.

HEAD = np.dtype(
    [
        ("phase", "i8"),
        ("origin", "i8"),  # The time of tick 0.
        ("next", "i8"),  # The first tick that is still open.
        ("newest", "i8"),  # The last tick that has a value.
        ("empty", "i8"),  # Ticks closed in a row with no reading.
        ("stamp", "i8"),  # The time of the last closed row.
        ("suspect", "i8"),  # A time that awaits confirmation.
        ("received", "i8"),  # The time of the last reading.
        ("wait", "i8"),  # From the time before that one.
        ("stray", "i8"),  # The last time far ahead that was set aside.
        ("left", "i8"),  # The newest time of a run that older times cut short, or 0.
        ("last_old", "i8"),  # These four tell stored data from a replay.
        ("calm_from", "i8"),
        ("old_times", "i4"),
        ("patience", "i4"),  # Negative while a replay has outlasted it.
        ("repeats", "i4"),  # Readings in a row with one time.
        ("fate", "i4"),
        ("source", "i8"),  # What its source has last said of itself, or 0.
        ("alive", "i8"),  # The tick of its last keep-alive.
    ]
)
CELL = np.dtype([("value", "f8"), ("stamp", "i8")])
HELD = np.dtype([("value", "f8"), ("stamp", "i8"), ("tick", "i8"), ("regularity", "i8")])

COMPARISON = np.dtype(
    [
        ("sensor", "i8"),
        ("limit", "f8"),
        ("holds", "i8", (3,)),  # For a value under the limit, at it, and over it.
        ("is_last", "?"),  # Of those that must all hold.
    ],
    align=True,
)


class Rules(NamedTuple):
    sensors: Ints  # Their `keys_of`.
    period: float
    grace: int  # Ticks that a row waits for its values.
    opening: int  # Ticks that a run's first row waits for earlier ones.
    silence: int  # Empty ticks that are filled. One more ends the run.
    quiet: int  # The same, for a feed that sends on change.
    holds: Ints  # For each sensor, ticks that its value is held.
    may_stand: bool  # For longer than that, if it is sent on change.
    steady: Bools  # For each sensor, whether a feed that sends on change would often leave it out.
    codes: Floats  # The numbers that mean no value.
    stop: Records  # The `off` condition, as comparisons.
    burst: int  # The most rows that one reading can close, unless it ends a silence.


class State(NamedTuple):
    head: Any
    open: Records  # (tick % depth, sensor)
    filled: Ints  # (tick % depth): values that each open row has
    held: Records  # (sensor)
    suspect: Floats  # (sensor): a reading whose time awaits confirmation


def keys_of(names: Sequence[str]) -> Ints:
    """Numbers that stand for names, in this process. Two share one by a chance of 1 in 2⁶⁴."""
    return np.fromiter(map(hash, names), np.int64, len(names))


@lru_cache(256)
def record_of(
    depth: int, sensors: int, head: np.dtype[Any] = HEAD, held: np.dtype[Any] = HELD
) -> np.dtype[Any]:
    """Checkpoints store the two sizes in place of the fields: a change is a new format version."""
    fields = [
        ("head", head),
        ("filled", "i4", (depth,)),
        ("held", held, (sensors,)),
        ("suspect", "f8", (sensors,)),
        ("open", CELL, (depth, sensors)),
    ]
    return aligned(fields, 8)
