"""Assembles each asset's readings into evenly spaced rows, by event time."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from detector.support.arrays import Bools, Ints, Records
from detector.support.packing import compress, decompress, unpack
from detector.support.slots import Kind, Slots, aligned, as_bytes
from worker.intake.samples import Samples
from worker.rows import ticks
from worker.rows.ticks import NEVER, Picks, Rows, Rules, State

_HEAD = np.dtype(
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
    ]
)
_CELL = np.dtype([("value", "f8"), ("stamp", "i8")])
_HELD = np.dtype([("value", "f8"), ("stamp", "i8"), ("tick", "i8")])


_decode = msgspec.msgpack.Decoder(tuple[int, int, bytes]).decode


class Grid:
    """Holds each asset's open rows in a numbered slot, as the tracker does its window.

    A slot must be reset before it is used.
    """

    def __init__(self, sensors: int, rules: Rules) -> None:
        self.rules, self._sensors = rules, sensors
        self.slots = Slots(rules, State, _record_of(rules.grace + 1, sensors), 1)
        self.reset(0)

    def reset(self, slot: int) -> None:
        as_bytes(self.slots.records)[slot] = 0
        record = self.slots.records[slot]
        record["head"]["suspect"] = record["open"]["stamp"] = NEVER

    def feed(self, samples: Samples, columns: Ints) -> Iterator[Rows]:
        """`assemble` for the asset in the first slot."""
        first = np.zeros(len(samples), np.int64)
        picks = Picks(np.arange(len(samples)), first + self.slots.address, first, first)
        return assemble(self.slots.kind, samples, picks, columns, self._sensors, self.rules.burst)

    def finish(self, slot: int, owner: int = 0) -> Rows:
        """Close the rows that are still open, as at the end of a file."""
        out = _room(0, self._sensors, self.rules.burst)
        out.written[1] = owner
        ticks.finish(self.rules, self.slots[slot], out)
        return _trimmed(out)

    def stamp(self, slot: int) -> int:
        """The time of the last row that was closed."""
        return int(self.slots.records[slot]["head"]["stamp"])

    def newest(self, slot: int) -> int:
        """The time of the newest reading that it has taken."""
        return max(self.stamp(slot), int(self.slots.records[slot]["open"]["stamp"].max()))

    def fate(self, slot: int) -> tuple[str, int]:
        """What became of the last reading, and how long after the one before it that came."""
        head = self.slots.records[slot]["head"]
        return ticks.FATES[head["fate"]], int(head["wait"])

    def is_too_slow(self, slots: Ints) -> Bools:
        return np.asarray(self.slots.records["head"]["fate"][slots] == ticks.SLOW)

    def save(self, slot: int) -> bytes:
        return _saved(self.slots.records[slot : slot + 1], self.rules.grace + 1, self._sensors)

    def restore(self, slot: int, saved: bytes) -> None:
        """If the grace period has been shortened, open rows that no longer fit are dropped."""
        depth, sensors, packed = _decode(saved)
        layout = _record_of(depth, sensors)
        records = decompress(packed, layout.itemsize).view(layout)
        if depth == self.rules.grace + 1:
            as_bytes(self.slots.records)[slot] = as_bytes(records)[0]
            return
        old, new = records[0], self.slots.records[slot]
        for name in ("head", "held", "suspect"):
            new[name] = old[name]
        head = new["head"]
        if head["phase"] != ticks.UNSTARTED:
            head["next"] = max(head["next"], head["newest"] - self.rules.grace)
        waiting = np.arange(head["next"], head["newest"] + 1)
        for name in ("open", "filled"):
            new[name][waiting % len(new[name])] = old[name][waiting % depth]


def columns_of(names: Sequence[str], sensors: Sequence[str]) -> Ints:
    """Each name's place among the sensors, or -1."""
    place = {name: column for column, name in enumerate(sensors)}
    return np.array([place.get(name, -1) for name in names], np.int64)


def assemble(
    kind: Kind, samples: Samples, picks: Picks, columns: Ints, sensors: int, burst: int
) -> Iterator[Rows]:
    """The rows that the picked readings close, in one or more pieces. Their grids all have so many
    sensors, and none has a larger `burst` in its rules."""
    readings = samples.stamps, samples.starts, samples.codes, samples.values
    done, row = 0, np.empty(sensors)
    while done < len(picks.readings):
        out = _room(min(len(picks.readings) - done, 65_536), sensors, burst)
        done = ticks.assemble(kind, readings, picks, columns, row, out, done)
        yield _trimmed(out)


def saved_from_version1(stored: dict[str, Records]) -> bytes:
    _, depth, sensors = stored["open"].shape
    records = np.zeros(1, _record_of(depth, sensors))
    for name in ("open", "filled", "held", "suspect"):
        records[name] = stored[name]
    for name in stored["head"].dtype.names or ():
        records["head"][name] = stored["head"][name]
    return _saved(records, depth, sensors)


def saved_from_version2(saved: bytes) -> bytes:
    depth, sensors, packed = _decode(saved)
    return _saved(unpack(packed, _record_of(depth, sensors)), depth, sensors)


def _saved(records: Records, depth: int, sensors: int) -> bytes:
    return msgspec.msgpack.encode((depth, sensors, compress(as_bytes(records).tobytes())))


@lru_cache(256)
def _record_of(depth: int, sensors: int) -> np.dtype[Any]:
    """Checkpoints store the two sizes in place of the fields: a change is a new format version."""
    fields = [
        ("head", _HEAD),
        ("filled", "i4", (depth,)),
        ("held", _HELD, (sensors,)),
        ("suspect", "f8", (sensors,)),
        ("open", _CELL, (depth, sensors)),
    ]
    return aligned(fields)


def _room(rows: int, sensors: int, burst: int) -> Rows:
    size = rows + rows // 8 + 2 * burst
    return Rows(
        owners=np.empty(size, np.int64),
        stamps=np.empty(size, np.int64),
        values=np.empty((size, sensors)),
        sent=np.empty(size, np.bool_),
        written=np.zeros(2, np.int64),
        counted=np.zeros((len(ticks.COUNTED), 2), np.int64),
    )


def _trimmed(out: Rows) -> Rows:
    n = out.written[0]
    return Rows(
        out.owners[:n], out.stamps[:n], out.values[:n], out.sent[:n], out.written, out.counted
    )
