"""Assembles each asset's readings into evenly spaced rows, by event time."""

from collections.abc import Iterator, Mapping, Sequence

import msgspec
import numpy as np

from detector.support.arrays import Bools, Ints, Records
from detector.support.packing import compress, decompress, unpack
from detector.support.slots import Kind, Slots, as_bytes
from worker.intake.samples import SOURCE, Latest, Samples
from worker.rows import ticks
from worker.rows.on_change import SENT_EACH_TICK
from worker.rows.state import HEAD, HELD, LONG_AGO, NEVER, Rules, State, keys_of, record_of
from worker.rows.ticks import Picks, Readings, Rows

_decode = msgspec.msgpack.Decoder(tuple[int, int, bytes]).decode


class Grid:
    """Holds each asset's open rows in a numbered slot, as the tracker does its window.

    A slot must be reset before it is used.
    """

    def __init__(self, rules: Rules) -> None:
        self.rules, self._sensors = rules, len(rules.sensors)
        self.slots = Slots(rules, State, record_of(rules.grace + 1, self._sensors), 1)
        self.reset(0)

    def reset(self, slot: int) -> None:
        as_bytes(self.slots.records)[slot] = 0
        record = self.slots.records[slot]
        record["head"]["suspect"] = record["open"]["stamp"] = record["held"]["stamp"] = NEVER
        record["held"]["value"] = np.nan

    def hold(self, slot: int, standing: Latest, sensors: Sequence[str]) -> None:
        """Go on from values that it has not seen. They count only if the feed sends on change."""
        record = self.slots.records[slot]
        if SOURCE in standing:
            record["head"]["source"] = np.nan_to_num(standing[SOURCE][1])
        for column, name in enumerate(sensors):
            if name in standing and (stamp := standing[name][0]) > record["held"]["stamp"][column]:
                record["held"][column] = standing[name][1], stamp, LONG_AGO, 0

    def feed(self, samples: Samples) -> Iterator[Rows]:
        """`assemble` for the asset in the first slot."""
        first = np.zeros(len(samples), np.int64)
        picks = Picks(np.arange(len(samples)), first + self.slots.address, first, first)
        return assemble(
            self.slots.kind, readings_of(samples), picks, self._sensors, self.rules.burst
        )

    def finish(self, slot: int, owner: int = 0) -> Rows:
        """Close the rows that are still open, as at the end of a file."""
        out = _room(0, self._sensors, self.rules.burst + ticks.JUMP_BURST)
        out.written[1] = owner
        ticks.finish(self.slots.kind, self.slots.address, slot, out)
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

    def source(self, slot: int) -> int:
        """What the asset's source has last said of itself, or 0."""
        return int(self.slots.records[slot]["head"]["source"])

    def is_too_slow(self, slots: Ints) -> Bools:
        return np.asarray(self.slots.records["head"]["fate"][slots] == ticks.SLOW)

    def save(self, slot: int) -> bytes:
        return _saved(self.slots.records[slot : slot + 1], self.rules.grace + 1, self._sensors)

    def restore(self, slot: int, saved: bytes) -> None:
        """If the grace period has been shortened, open rows that no longer fit are dropped."""
        depth, sensors, packed = _decode(saved)
        layout = record_of(depth, sensors)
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


def readings_of(samples: Samples) -> Readings:
    arrays = samples.stamps, samples.starts, samples.codes, samples.values
    unknown = np.zeros(len(samples.values), np.bool_)
    return Readings(*arrays, keys_of(samples.names), hash(SOURCE), unknown)


def assemble(
    kind: Kind, readings: Readings, picks: Picks, sensors: int, burst: int
) -> Iterator[Rows]:
    """The rows that the picked readings close, in one or more pieces. Their grids all have so many
    sensors, and none has a larger `burst` in its rules."""
    done, row = 0, np.empty(sensors)
    while done < len(picks.readings):
        out = _room(min(len(picks.readings) - done, 65_536), sensors, burst)
        before, done = done, ticks.assemble(kind, readings, picks, row, out, done)
        if done > before:
            yield _trimmed(out)
        else:  # Few batches need room for a silence, and it is much more.
            burst += ticks.JUMP_BURST


def standing_values(saved: bytes, sensors: Sequence[str]) -> Latest:
    """Of a saved grid, the last values of the sensors that its feed sends only on change."""
    depth, count, packed = _decode(saved)
    [record] = decompress(packed, (layout := record_of(depth, count)).itemsize).view(layout)
    head, held = record["head"], record["held"]
    stamps, values = (np.vstack([held[name], record["open"][name]]) for name in ("stamp", "value"))
    found = {
        name: (int(stamps[newest, k]), float(values[newest, k]))
        for k, (name, newest) in enumerate(zip(sensors, stamps.argmax(axis=0), strict=True))
        if np.isfinite(values[newest, k])
        if head["source"] or held["regularity"][k] < SENT_EACH_TICK
    }
    return found | ({SOURCE: (0, float(head["source"]))} if head["source"] else {})


def saved_from_version1(stored: Mapping[str, Records] | Records) -> bytes:
    _, depth, sensors = stored["open"].shape
    records = np.zeros(1, record_of(depth, sensors))
    for name in ("open", "filled", "suspect"):
        records[name] = stored[name]
    for part in ("head", "held"):
        for name in stored[part].dtype.names or ():
            records[part][name] = stored[part][name]
    return _saved(records, depth, sensors)


def saved_from_version2(saved: bytes) -> bytes:
    depth, sensors, packed = _decode(saved)
    head, held = np.dtype(HEAD.descr[:-2]), np.dtype(HELD.descr[:-1])
    return saved_from_version1(unpack(packed, record_of(depth, sensors, head, held)))


def _saved(records: Records, depth: int, sensors: int) -> bytes:
    return msgspec.msgpack.encode((depth, sensors, compress(as_bytes(records).tobytes())))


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
