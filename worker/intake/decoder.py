"""From a batch of sensor messages to samples, and a reason for each message that is refused."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from worker import times
from worker.config.schema import Config
from worker.intake import flat, names, native
from worker.intake.births import Births
from worker.intake.context import Context, Feed
from worker.intake.formats import detect, framing, sparkplug
from worker.intake.notes import Kind, Notes
from worker.intake.reading import Reading, Unreadable
from worker.intake.samples import SOURCE, Samples
from worker.intake.schemas import Headers, Schemas
from worker.meaning import zones


@dataclass(frozen=True)
class Decoded:
    """`assets` and `origins` give each reading's asset, and its message's place in the batch.

    `repeated` has the readings of a local time that comes twice, each with its second meaning.
    """

    samples: Samples
    assets: list[str]
    origins: Sequence[int]
    refused: dict[int, str]
    repeated: dict[int, int] = field(default_factory=dict)

    def settle_times(self, newest: Callable[[str], int]) -> None:
        """Give each repeated time the meaning that is nearer to its asset's newest time.
        `newest` tells that of an asset before this batch."""
        stamps, before = self.samples.stamps, dict[str, int]()
        for k, asset in enumerate(self.assets if self.repeated else ()):
            due = before.get(asset) or newest(asset)
            if second := self.repeated.pop(k, None):
                stamps[k] = zones.nearer(stamps[k], second, due)
            before[asset] = max(due, stamps[k]) if due - stamps[k] < zones.REPLAYED else stamps[k]


class Decoder:
    """Every message gives readings, a refusal or a note. `format` is that of the last one read.

    Its methods raise Unavailable while `births` or `schemas` cannot be asked.
    """

    def __init__(
        self,
        config: Config,
        births: Births | None = None,
        schemas: Schemas | None = None,
        note: Callable[[Kind, str], None] | None = None,
    ) -> None:
        self.format, self._limits = "", config.limits
        nesting = config.limits.nesting
        self._feed = Feed(config.input, nesting, note or Notes(), births or Births(), schemas)
        self._native = native.Batches(self._feed)

    def decode(
        self,
        payloads: Sequence[bytes | None],
        key_of: Callable[[int], bytes | None],
        sent_of: Callable[[int], int] = lambda _: 0,
        headers_of: Callable[[int], Headers] = lambda _: (),
    ) -> Decoded:
        """Never raises on bad input. The functions give a message's key, time in ms and headers."""
        try:
            return self._all_alike(payloads)  # type: ignore[arg-type]
        except native.UNUSUAL:
            pass
        readings: list[Reading] = []
        origins: list[int] = []
        refused: dict[int, str] = {}
        for place, payload in enumerate(payloads):
            try:
                found = self.read(payload, key_of(place), sent_of(place), headers_of(place))
            except ValueError as error:
                refused[place] = str(error)
            else:
                readings += found
                origins += [place] * len(found)
        stamps = np.array([reading.stamp for reading in readings], np.int64)
        samples = Samples.of_dicts(stamps, [reading.values for reading in readings])
        repeated = {
            k: stamp.second
            for k, (_, stamp, _) in enumerate(readings)
            if isinstance(stamp, times.Repeated)
        }
        return Decoded(samples, [each.asset for each in readings], origins, refused, repeated)

    def read(
        self, payload: bytes | None, key: bytes | None, sent_ms: int = 0, headers: Headers = ()
    ) -> list[Reading]:
        """One message in any format. Raises ValueError, whose text is the reason."""
        if not payload or payload.isspace():
            raise Unreadable("a tombstone" if payload is None else "an empty message")
        if len(payload) > self._limits.message_bytes:
            raise Unreadable(f"larger than limits.message_bytes ({self._limits.message_bytes})")
        try:
            message = native.decode_one(payload)
        except native.UNUSUAL:
            context = Context(
                self._feed,
                framing.key_text(key, self._feed, payload, headers),
                max(0, sent_ms) * 1_000,
            )
            found = detect.readings(payload, headers, context)
        else:
            context = Context(self._feed, "", format="native")
            found = [Reading(message.asset, context.stamp(message.ts), message.values)]
        self.format = context.format
        found = list(context.each(found, lambda reading: self._checked(reading, context)))
        if not found and (context.problems or not context.noted):
            raise Unreadable(context.problems[0] if context.problems else "no values")
        for problem in context.problems:
            context.note("bad_item", f"an item of a message is left out: {problem}")
        return found

    def order_of(self, payload: bytes | None, key: bytes | None) -> int | None:
        """About its time, if the message depends on those before it and must be read in turn."""
        is_likely = key and b"spBv1.0/" in key
        topic = names.sparkplug_topic(framing.key_text(key, self._feed)) if is_likely else None
        return sparkplug.order_of(topic, payload or b"") if topic else None

    def _all_alike(self, payloads: Sequence[bytes]) -> Decoded:
        """Raises at anything unusual."""
        limits, sizes = self._limits, np.fromiter(map(len, payloads), np.int64, len(payloads))
        if sizes.max() > limits.message_bytes:
            raise ValueError
        try:
            assets, samples = self._native.decode(payloads, sizes)
        except native.UNUSUAL:
            assets, samples = flat.decode_all(payloads, self._feed)
        if self._feed.config.ignore:
            samples = samples.without(list(filter(self._feed.ignores, samples.names)))
        if codes := self._feed.words.codes:
            is_sensor = (np.array(samples.names) != SOURCE)[samples.codes]
            samples.values[np.isin(samples.values, codes) & is_sensor] = np.nan
        lengths = set(map(len, assets)).union(map(len, samples.names))
        counts = np.diff(samples.starts)
        if 0 in lengths or max(lengths) > limits.name_length:
            raise ValueError
        if counts.min() == 0 or counts.max() > limits.sensors:
            raise ValueError
        return Decoded(samples, assets, range(len(assets)), {})

    def _checked(self, reading: Reading, context: Context) -> list[Reading]:
        limits = self._limits
        if not reading.values:
            raise Unreadable("no values")
        for name in (
            list(filter(self._feed.ignores, reading.values)) if self._feed.config.ignore else ()
        ):
            del reading.values[name]
        if not reading.values:
            context.note("left_out", "sensors in input.ignore")
            return []
        if len(reading.values) > limits.sensors:
            raise Unreadable(f"more sensors than limits.sensors ({limits.sensors})")
        all_names = [reading.asset, *reading.values]
        if not all(all_names):
            raise Unreadable("an asset or sensor has an empty name")
        if max(map(len, all_names)) > limits.name_length:
            raise Unreadable(f"a name is longer than limits.name_length ({limits.name_length})")
        try:
            "".join(all_names).encode()
        except UnicodeError:
            raise Unreadable("a name is not valid Unicode") from None
        if codes := self._feed.words.codes:
            coded = [n for n, value in reading.values.items() if value in codes and n != SOURCE]
            reading.values.update(dict.fromkeys(coded))
        return [reading._replace(stamp=times.checked(reading.stamp))]
