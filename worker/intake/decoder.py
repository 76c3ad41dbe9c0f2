"""From a batch of sensor messages to samples, and a reason for each message that is refused."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from worker import times
from worker.config.schema import Config
from worker.intake import native
from worker.intake.formats import detect
from worker.intake.reading import Reading, Unreadable
from worker.intake.samples import Samples


@dataclass(frozen=True)
class Decoded:
    """`assets` and `origins` give each reading's asset, and its message's place in the batch."""

    samples: Samples
    assets: list[str]
    origins: Sequence[int]
    refused: dict[int, str]


class Decoder:
    def __init__(self, config: Config) -> None:
        self._limits, self._input = config.limits, config.input

    def decode(
        self, payloads: Sequence[bytes | None], key_of: Callable[[int], bytes | None]
    ) -> Decoded:
        """Never raises on bad input. `key_of` gives the key of the message at a place."""
        try:
            return self._all_native(payloads)  # type: ignore[arg-type]
        except native.UNUSUAL:
            return self._one_by_one(payloads, key_of)

    def _all_native(self, payloads: Sequence[bytes]) -> Decoded:
        """Raises at anything unusual."""
        limits = self._limits
        if max(map(len, payloads)) > limits.message_bytes:
            raise ValueError
        assets, samples = native.decode_all(payloads)
        lengths = set(map(len, assets)).union(map(len, samples.names))
        counts = np.diff(samples.starts)
        if 0 in lengths or max(lengths) > limits.name_length:
            raise ValueError
        if counts.min() == 0 or counts.max() > limits.sensors:
            raise ValueError
        return Decoded(samples, assets, range(len(assets)), {})

    def _one_by_one(
        self, payloads: Sequence[bytes | None], key_of: Callable[[int], bytes | None]
    ) -> Decoded:
        readings: list[Reading] = []
        origins: list[int] = []
        refused: dict[int, str] = {}
        for place, payload in enumerate(payloads):
            try:
                found = self.read(payload, key_of(place))
            except ValueError as error:
                refused[place] = str(error)
            else:
                readings += found
                origins += [place] * len(found)
        stamps = np.array([reading.stamp for reading in readings], np.int64)
        samples = Samples.of_dicts(stamps, [reading.values for reading in readings])
        return Decoded(samples, [reading.asset for reading in readings], origins, refused)

    def read(self, payload: bytes | None, key: bytes | None) -> list[Reading]:
        """One message in any format. Raises ValueError, whose text is the reason."""
        if not payload or payload.isspace():
            raise Unreadable("a tombstone" if payload is None else "an empty message")
        if len(payload) > self._limits.message_bytes:
            raise Unreadable(f"larger than limits.message_bytes ({self._limits.message_bytes})")
        try:
            message = native.decode_one(payload)
        except native.UNUSUAL:
            found = detect.readings(payload, key, self._input, self._limits.nesting)
        else:
            found = [Reading(message.asset, times.to_stamp(message.ts), message.values)]
        for reading in found:
            self._check(reading)
        return found

    def _check(self, reading: Reading) -> None:
        limits = self._limits
        if not reading.values:
            raise Unreadable("no values")
        if len(reading.values) > limits.sensors:
            raise Unreadable(f"more sensors than limits.sensors ({limits.sensors})")
        names = [reading.asset, *reading.values]
        if not all(names):
            raise Unreadable("an asset or sensor has an empty name")
        if max(map(len, names)) > limits.name_length:
            raise Unreadable(f"a name is longer than limits.name_length ({limits.name_length})")
        try:
            "".join(names).encode()
        except UnicodeError:
            raise Unreadable("a name is not valid Unicode") from None
