"""The samples of an asset that is not being scored: to fit on, to calibrate on, or for later."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec import Struct, structs

from detector.support.arrays import Bools, Ints
from worker.config import condition
from worker.intake.samples import SOURCE, Latest, Samples
from worker.messages import Residuals, record_id
from worker.rows.stops import stopped_readings
from worker.times import to_datetime
from worker.training.model import Model

BACKLOG = 10
"""An asset with no model keeps at most this many times the commissioning span."""

CROWD, CROWDED_BACKLOG = 64, 1.5
"""The same for a live asset while more than so many of its partition wait, as when a fleet is
switched on. Their fits take hours, and all that they send meanwhile would fill Redis."""

_FEWEST_ROWS = 400  # Of the model's grid, that a calibration waits for however fast the feed is.
_KEPT_STOPPED = 0.5  # Spans. Usual stops show how a machine cools, and more would swamp the rest.
_PIECE_READINGS = 50  # A slow feed would else store each reading apart, at twenty times its size.
_PROGRESS_EVERY = 100


class Tally(Struct):
    """How much has been collected. The samples themselves are stored in numbered pieces.

    Samples before `since` are not taken, and those up to `scored_to` have had their results.
    Those that are `owed` have a `last` value which was not kept, and which a feed that sends on
    change will not send again. The last four serve a calibration: the fit that it is counted for,
    each sensor's last time step, the values of a stopped machine, and how many readings made up the
    span.
    """

    counts: dict[str, int] = {}
    latest: dict[str, float] = {}  # Of the sensors that tell a stop.
    readings: int = 0
    skipped: int = 0
    pieces: int = 0
    stored_rows: int = 0
    since: int = 0
    scored_to: int = 0
    newest: int = 0
    trouble: str = ""  # Why the last samples taught nothing.
    last: Latest = {}
    owed: list[str] = []
    fit: int | None = None
    steps: dict[str, int] = {}
    stopped: int = 0
    enough: int = 0

    @property
    def rows(self) -> int:
        """Values that count, of the sensor that is sent most often."""
        return max(self.counts.copy().values(), default=0)

    def is_full(self, span: int, spans: float) -> bool:
        most = spans * span
        return self.rows >= most or self.readings >= most * max(1, len(self.counts))


@dataclass(slots=True)
class Collection:
    """`fresh` came after the last checkpoint. `open_piece` is the last stored piece, while that is
    short enough to be added to."""

    tally: Tally = field(default_factory=Tally)
    fresh: list[Samples] = field(default_factory=list)
    open_piece: Samples | None = None

    @classmethod
    def after(cls, standing: Latest) -> "Collection":
        return cls(Tally(last=dict(standing), owed=list(standing)))

    def note_trouble(self, samples: Samples, wanted: Sequence[str]) -> None:
        """There is none if the samples hold a value, at a time that the last ones did not have, and
        of one of the `wanted` sensors if there are any."""
        tally, newest = self.tally, int(samples.stamps.max(initial=0))
        if SOURCE in samples.names and not len((samples := samples.without([SOURCE])).values):
            return
        if not np.isfinite(samples.values).any():
            tally.trouble = "bad_values"
        elif wanted and set(wanted).isdisjoint(samples.names):
            tally.trouble = "unknown_sensors"
        else:
            tally.trouble, tally.newest = "stale_times" * (newest == tally.newest), newest

    def take(
        self, offered: Samples, off: str | None, model: Model | None, span: int, most_sensors: int
    ) -> list[tuple[int, int]]:
        """Keep and count what is of use. With a `model`, it is for a calibration on that.

        Returns the time of every hundredth reading, and the rows that were counted up to it.
        """
        tally, values = self.tally, np.r_[0, np.isfinite(offered.values).cumsum()]
        is_kept = np.diff(values[offered.starts]) > 0  # Wholly bad readings would teach nothing.
        if off:  # The first reading of a stop is kept, for the grid to see it.
            stopped = stopped_readings(condition.parse(off), offered, tally.latest)
            is_kept &= ~(stopped[1:] & stopped[:-1])
        picks = np.flatnonzero(is_kept)
        for name in offered.names:  # Each name has a count, so that there is one bound on them.
            if len(tally.counts) < most_sensors:
                tally.counts.setdefault(name, 0)
        samples, tally.fit = offered.take(picks), model.fit if model else None
        counted: Bools = (
            ~np.isnan(samples.values) & (np.array(samples.names) != SOURCE)[samples.codes]
        )
        completing = None  # The reading that makes up the span.
        if model and not tally.enough and len(samples):
            kept, counted, last = self._for_calibration(samples, model, span, find_stops=not off)
            completing = picks[last] if last < len(picks) else None
            counted, picks = counted[samples.value_positions(kept)], picks[kept]
            samples = samples.take(kept)
        before = np.array([tally.counts.get(name, 0) for name in samples.names], np.int64)
        codes, readings = samples.codes[counted], np.repeat(picks, np.diff(samples.starts))[counted]

        def counts(last: int) -> Ints:
            so_far = codes[: np.searchsorted(readings, last, "right")]
            return before + np.bincount(so_far, minlength=len(before))

        marks = [(k, int(counts(k).max(initial=tally.rows))) for k in self._marks(offered)]
        for name, count in zip(samples.names, counts(len(offered)).tolist(), strict=True):
            if name in tally.counts:
                tally.counts[name] = count
        samples, origins = self._with_owed(offered, picks)
        if completing is not None:
            tally.enough = tally.readings + int((origins <= completing).sum())
        tally.readings += len(samples)
        tally.skipped += len(offered) - len(samples)
        self.fresh += [samples] if len(samples) else []
        return [(int(offered.stamps[k]), rows) for k, rows in marks]

    def skip(self, offered: Samples) -> list[tuple[int, int]]:
        """As `take`, when there is no room."""
        marks = [(int(offered.stamps[k]), self.tally.rows) for k in self._marks(offered)]
        self.tally.skipped += len(offered)
        self._note(offered, is_kept=False)
        return marks

    def owed(self, following: Samples | None = None) -> Samples:
        """One reading of the last values that were not kept, or none. Without those that the first
        of `following` has anew, and those from after it."""
        last = {name: self.tally.last[name] for name in self.tally.owed}
        if following and last:
            first = following.take(np.arange(1))
            last = {
                n: v for n, v in last.items() if n not in first.names and v[0] <= first.stamps[0]
            }
        stamps = sorted(stamp for stamp, _ in last.values())[-1:]
        values = [{name: value for name, (_, value) in last.items()}]
        return Samples.of_dicts(np.array(stamps, np.int64), values[: len(stamps)])

    def next_piece(self) -> tuple[Tally, Samples]:
        """The piece that stores the fresh samples, which is the last of the tally given."""
        earlier, tally = [self.open_piece] if self.open_piece else [], self.tally
        stored = structs.replace(tally, pieces=tally.pieces + (not earlier), stored_rows=tally.rows)
        return stored, Samples.joined(earlier + self.fresh)

    def note_stored(self, tally: Tally, piece: Samples) -> None:
        self.tally, self.fresh = tally, []
        self.open_piece = piece if len(piece) < _PIECE_READINGS else None

    def _with_owed(self, offered: Samples, picks: Ints) -> tuple[Samples, Ints]:
        """The picked readings, each run of them after what is owed. Also the place of each."""
        is_whole = len(offered.values) == len(offered) * len(offered.names)
        if is_whole and len(picks) and set(self.tally.owed) <= set(offered.names):
            runs = [picks]  # Each reading makes up for all before it.
        else:
            runs = np.split(picks, np.flatnonzero(np.diff(picks) > 1) + 1) if len(picks) else []
        parts, origins, done = [], [picks[:0]], 0
        for run in runs:
            self._note(offered.take(np.arange(done, run[0])), is_kept=False)
            owed, done = self.owed(kept := offered.take(run)), run[-1] + 1
            self._note(kept, is_kept=True)
            parts += [owed, kept]
            origins += [run[: len(owed)], run]
        self._note(offered.take(np.arange(done, len(offered))), is_kept=False)
        return Samples.joined(parts), np.concatenate(origins)

    def _note(self, samples: Samples, is_kept: bool) -> None:
        if not len(samples):
            return
        tally, latest = self.tally, samples.latest()
        known = {n: v for n, v in latest.items() if n in tally.counts or n in tally.last}
        tally.last |= known
        tally.owed = [] if is_kept else list(dict.fromkeys([*tally.owed, *known]))

    def _marks(self, offered: Samples) -> range:
        taken = self.tally.readings + self.tally.skipped
        return range(-taken % _PROGRESS_EVERY, len(offered), _PROGRESS_EVERY)

    def _for_calibration(
        self, samples: Samples, model: Model, span: int, find_stops: bool
    ) -> tuple[Ints, Bools, int]:
        """The readings to keep, the values that count, and the reading that makes up the span if
        one does. Those of the model's sensors count on a running machine, and of a faster feed one
        in each step. Past the span all are kept."""
        tally, sensors, sizes = self.tally, model.detector.sensors, np.diff(samples.starts)
        step = model.sampling.period * min(0.5, _FEWEST_ROWS / span)
        readings, steps = np.repeat(np.arange(len(samples)), sizes), samples.stamps // step
        stopped = np.zeros(len(samples), np.bool_)
        if find_stops:
            stopped = stopped_readings(model.standstill, samples, tally.latest)[1:]
        is_new, last = np.zeros(len(readings), np.bool_), len(samples)
        for code, name in enumerate(samples.names):
            own = np.flatnonzero((samples.codes == code) & ~np.isnan(samples.values))
            if name in sensors and len(own):
                is_new[own] = np.diff(steps[readings[own]], prepend=tally.steps.get(name, -1)) != 0
                tally.steps[name] = int(steps[readings[own[-1]]])
                running = readings[own[is_new[own] & ~stopped[readings[own]]]]
                last = min([last, *running[span - tally.counts.get(name, 0) - 1 :][:1].tolist()])
        news = np.bincount(readings[is_new], minlength=len(samples))
        stood = tally.stopped + np.cumsum(news * stopped)
        kept = (news > 0) & ~(stopped & (stood > _KEPT_STOPPED * span * len(sensors)))
        kept[last:], tally.stopped = True, int(stood[-1])
        if last == len(samples) and stopped[-1] and tally.stopped > BACKLOG * span * len(sensors):
            tally.trouble = "stopped"
        return np.flatnonzero(kept), (is_new & ~stopped[readings]) | (readings > last), last


def progress_record(asset: str, model: str, stamp: int, share: float) -> Residuals:
    return Residuals(
        id=record_id(asset, stamp, "learning"),
        asset=asset,
        ts=to_datetime(stamp),
        status="learning",
        score=None,
        model=model,
        model_version=None,
        residuals={},
        progress=round(min(1.0, share), 3),
    )
