"""The samples of an asset that has no model yet, or no own part."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec import Struct, structs

from detector.support.arrays import Ints
from worker.config import condition
from worker.intake.samples import Samples
from worker.messages import Residuals, record_id
from worker.rows.stops import while_running
from worker.times import to_datetime

BACKLOG = 10
"""An asset with no model keeps at most this many times the commissioning span."""

CROWD, CROWDED_BACKLOG = 64, 1.5
"""The same for a live asset while more than so many of its partition wait, as when a fleet is
switched on. Their fits take hours, and all that they send meanwhile would fill Redis."""

_PROGRESS_EVERY = 100


class Collection(Struct):
    """How much has been collected. The samples themselves are stored in numbered pieces.

    Samples before `since` are not taken, and those up to `scored_to` have had their results.
    """

    counts: dict[str, int] = {}
    latest: dict[str, float] = {}  # Of the sensors in the `off` condition.
    readings: int = 0
    skipped: int = 0
    pieces: int = 0
    stored_rows: int = 0
    since: int = 0
    scored_to: int = 0
    newest: int = 0
    trouble: str = ""  # Why the last samples taught nothing.

    def stored(self, added: bool) -> "Collection":
        """This collection, once its latest samples are stored, in an added piece or its last."""
        return structs.replace(self, pieces=self.pieces + added, stored_rows=self.rows)

    @property
    def rows(self) -> int:
        """Values of the sensor that is sent most often."""
        return max(self.counts.copy().values(), default=0)

    def is_news(self, samples: Samples, wanted: Sequence[str]) -> bool:
        """True if the samples hold a value, at a time that the last ones did not have, and of one
        of the `wanted` sensors if there are any."""
        newest = int(samples.stamps.max(initial=0))
        if not np.isfinite(samples.values).any():
            self.trouble = "bad_values"
        elif wanted and set(wanted).isdisjoint(samples.names):
            self.trouble = "unknown_sensors"
        else:
            self.trouble, self.newest = "stale_times" * (newest == self.newest), newest
        return not self.trouble

    def is_full(self, span: int, spans: float) -> bool:
        most = spans * span
        return self.rows >= most or self.readings >= most * max(1, len(self.counts))

    def take(self, offered: Samples, off: str | None, most_sensors: int) -> Samples:
        """Count the samples to keep, and return them: not those of a stopped machine."""
        running = while_running(condition.parse(off), offered, self.latest) if off else offered
        samples = _with_values(running)
        self.readings += len(samples)
        self.skipped += len(offered) - len(samples)
        counts = np.bincount(samples.codes[~np.isnan(samples.values)], minlength=len(samples.names))
        for name, count in zip(samples.names, counts.tolist(), strict=True):
            if name in self.counts or len(self.counts) < most_sensors:
                self.counts[name] = self.counts.get(name, 0) + count
        return samples


def progress_records(
    asset: str, model: str, stamps: Ints, taken: int, shares: tuple[float, float]
) -> Iterator[Residuals]:
    """One for each hundred readings. `taken` came before these, which take the share of the
    commissioning span from one of `shares` to the other."""
    for k in range(-taken % _PROGRESS_EVERY, len(stamps), _PROGRESS_EVERY):
        stamp, share = int(stamps[k]), shares[0] + (shares[1] - shares[0]) * (k + 1) / len(stamps)
        yield Residuals(
            id=record_id(asset, stamp, "learning"),
            asset=asset,
            ts=to_datetime(stamp),
            status="learning",
            score=None,
            model=model,
            model_version=None,
            residuals={},
            progress=round(min(1.0, share + 1e-9), 3),
        )


def _with_values(samples: Samples) -> Samples:
    """Without the readings that are wholly bad. They would fill a collection, and teach nothing."""
    good = np.r_[0, np.isfinite(samples.values).cumsum()][samples.starts]
    return samples if np.diff(good).all() else samples.take(np.flatnonzero(np.diff(good)))


def first_rows(samples: Samples, rows: int) -> Samples:
    """The samples that had arrived when some sensor had had `rows` values."""
    ends = [len(samples)]
    for name in samples.names:
        readings, values = samples.column(name)
        ends += (readings[~np.isnan(values)][rows - 1 : rows] + 1).tolist()
    return samples.take(np.arange(min(ends)))
