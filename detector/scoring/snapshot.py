"""One asset's state apart from a tracker."""

from typing import Any, NamedTuple

import msgspec
import numpy as np

from detector.paper import window
from detector.scoring.allocation import Layout, record_of
from detector.support.arrays import Floats, Ints, Records
from detector.support.packing import compress, decompress

_decode = msgspec.msgpack.Decoder(tuple[Layout, bytes, list[int], list[int]]).decode


class Snapshot(NamedTuple):
    """`records` holds the one record. The keys are those of the model that it was scored with."""

    layout: Layout
    records: Records
    keys: Ints
    expected_keys: Ints

    def to_bytes(self) -> bytes:
        keys = self.keys.tolist(), self.expected_keys.tolist()
        record = compress(self.records.view(np.uint8).tobytes())
        return msgspec.msgpack.encode((self.layout, record, *keys))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Snapshot":
        layout, packed, keys, expected_keys = _decode(data)
        records = decompress(packed, record_of(layout).itemsize).view(record_of(layout))
        return cls(layout, records, np.array(keys, np.int64), np.array(expected_keys, np.int64))

    def laid_out(self, layout: Layout) -> Records:
        """The record for a tracker of the same model. One from an earlier format has no sums of
        its window yet."""
        if layout == self.layout:
            return self.records
        records = np.zeros(1, record_of(layout))
        old, new = self.records[0], records[0]
        for name in set(records.dtype.names or ()).difference(("sums", "tallies")):
            new[name] = old[name]
        window.count_all(new["cells"], old["head"]["transitions"], new["sums"], new["tallies"])
        return records


def recent(record: Any) -> tuple[Ints, Floats]:
    """The stamps and rows that the ring holds, oldest first."""
    seen, ring = int(record["head"]["seen"]), len(record["stamps"])
    order = np.arange(max(0, seen - ring), seen) % ring
    return record["stamps"][order], record["rows"][order]
