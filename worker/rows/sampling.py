"""How an asset is sampled: its period, and how long each of its values stays good."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from detector.streaming import FEWEST_ROWS
from detector.support.arrays import Bools, Floats, Ints, Records
from worker.config import condition
from worker.config.schema import AssetClass
from worker.errors import UserError
from worker.intake.samples import Samples
from worker.rows.on_change import LONGEST_FILL
from worker.rows.state import COMPARISON, Rules, keys_of
from worker.rows.ticks import JUMP
from worker.times import SECOND

SHORTEST_HOLD = 5
LONGEST_HOLD = LONGEST_FILL
LONGEST_GRACE = 1_000

_BRIDGED = 2
"""Lost messages in a row that are filled with the last values. More such copies would make one
odd row pass for a lasting fault."""

_COMPLETE = 0.95  # A feed sends unchanged values too if each sensor is in this share of its rows.
_LONG_RUNS = 0.1  # The share of the rows that must lie in runs which are long enough to fit on.
_OFTEN_SAME = 0.02  # A sensor that repeats itself so often shows within minutes if it is polled.
_ON_SCHEDULE = 0.8  # The share of its waits that are alike, if a slow sensor is polled.
_USUAL_GRACE_S = 10
_USUAL_GRACE_TICKS = (2, 100)


@dataclass(frozen=True)
class Sampling:
    """`period` is in microseconds. The rest is as in `Rules`. Earlier releases' models have only
    the first three."""

    period: float
    holds: list[int]
    silence: int
    quiet: int = 0
    steady: tuple[bool, ...] = ()
    codes: tuple[float, ...] = ()

    @classmethod
    def of_arrivals(cls, feeds: list[Samples], sensors: list[str]) -> "Sampling":
        """From the times at which each sensor was sent. Each feed is one asset, in time order."""
        waits, values = [], []
        for name in sensors:
            columns = [(feed, *feed.column(name)) for feed in feeds]
            waits.append(np.concatenate([_waits(feed.stamps[at]) for feed, at, _ in columns]))
            values.append(np.concatenate([sent[~np.isnan(sent)] for _, _, sent in columns]))
        some = np.concatenate([wait[:: 1 + len(wait) // 1_000_000] for wait in waits])
        unscheduled = sum(len(wait) for wait in waits if not _is_on_schedule(wait))
        on_change = 2 * unscheduled > sum(map(len, waits)) and all(
            _share_same(own, 1) < _OFTEN_SAME for own in values
        )
        period = _period(_of_one_scan(some) if on_change else some)
        silences = np.concatenate([_waits(feed.stamps) for feed in feeds])
        lossy = _silence_is_loss(silences / period, min(map(len, waits)))
        silence = _BRIDGED if lossy else _hold(silences / period)
        steady = tuple(_is_steady(v, wait / period) for v, wait in zip(values, waits, strict=True))
        return cls(period, [_hold(wait / period) for wait in waits], silence, steady=steady)

    def allowing_for(self, rows: Floats) -> "Sampling":
        """Hold a value as long as it stood still in training: it may be sent only on change."""
        still = rows[1:] == rows[:-1]
        holds = [max(hold, _longest_constant(still[:, k])) for k, hold in enumerate(self.holds)]
        quiet = max(self.quiet, SHORTEST_HOLD, _longest_constant(still.all(axis=1)))
        silence = self.silence if self.silence == _BRIDGED else max(self.silence, quiet)
        return replace(self, holds=holds, silence=silence, quiet=quiet)

    def rules(
        self, sensors: Sequence[str], asset_class: AssetClass, grace_s: float | None, opening: int
    ) -> Rules:
        """The grid's rules, with the configured grace period and hold if there are any."""
        if grace_s is None:
            grace = int(np.clip(self._ticks(_USUAL_GRACE_S), *_USUAL_GRACE_TICKS))
        else:
            grace = min(self._ticks(grace_s), LONGEST_GRACE)
        holds, silence = np.array(self.holds, np.int64), self.silence
        steady = np.array(self.steady, np.bool_) if self.steady else holds == LONGEST_HOLD
        if asset_class.hold_s is not None:
            holds[:] = self._ticks(asset_class.hold_s)
            silence = min(int(holds[0]), LONGEST_FILL)
        return Rules(
            sensors=keys_of(sensors),
            period=float(self.period),
            grace=grace,
            opening=min(grace, opening),
            silence=silence,
            quiet=(quiet := max(silence, self.quiet)),
            holds=holds,
            may_stand=asset_class.hold_s is None,
            steady=steady,
            codes=np.array(self.codes, np.float64),
            stop=_comparisons(asset_class.off, sensors),
            burst=3 * (grace + quiet + JUMP),
        )

    def _ticks(self, seconds: float) -> int:
        return math.ceil(seconds * SECOND / self.period - 1e-6)


def _comparisons(off: str | None, sensors: Sequence[str]) -> Records:
    """Without the alternatives that name a sensor which is not there."""
    found = [
        (
            *(sensors.index(name), limit),
            [condition.OPERATORS[symbol](side, 0) for side in (-1, 0, 1)],
            place == len(alternative),
        )
        for alternative in (condition.parse(off).alternatives if off else ())
        if all(name in sensors for name, _, _ in alternative)
        for place, (name, symbol, limit) in enumerate(alternative, 1)
    ]
    return np.array(found, COMPARISON)


def _is_steady(values: Floats, waits: Floats) -> bool:
    """If a feed that sends on change would often leave it out, or has. False of a sensor that is
    polled less often than the others. `waits` are in ticks."""
    if len(waits) < 2:
        return True
    same, back, usual = _share_same(values, 1), _share_same(values, 2), float(np.median(waits))
    if back >= _OFTEN_SAME and same < back / 4:  # It comes back to a value, and yet repeats none.
        return True
    if usual < 1.5:
        return same >= _OFTEN_SAME
    return not _is_on_schedule(waits)


def _is_on_schedule(waits: Floats | Ints) -> bool:
    usual = np.median(waits) if len(waits) else 0
    return bool((np.abs(waits - usual) < usual / 4).sum() >= _ON_SCHEDULE * len(waits))


def _share_same(values: Floats, lag: int) -> float:
    return float((values[lag:] == values[:-lag]).mean()) if len(values) > lag else 0.0


def _of_one_scan(waits: Ints) -> Ints:
    """Values that are sent on change wait for one scan or several. If most wait for several, the
    waits of one."""
    scans = waits / np.quantile(waits, 0.1, method="lower")
    is_scanned = np.median(scans) > 1.5 and (np.abs(scans - scans.round()) < 0.1).mean() > 0.9
    return waits[scans < 1.5] if is_scanned else waits


def _waits(stamps: Ints) -> Ints:
    waits: Ints = np.diff(stamps)
    return waits[waits > 0]


def _period(waits: Ints) -> float:
    if not len(waits):
        raise UserError("all samples have the same time, so there is no sampling period")
    median = float(np.quantile(waits, 0.5, method="lower"))
    single = waits[np.abs(waits - median) < median / 2]
    if (single == median).mean() > 0.9:
        return median
    # Jitter cancels in the mean of neighbouring waits, and a period is likely a round number.
    mean = float(single.mean())
    rounded = float(f"{mean:.2g}")
    error = 3 * float(single.std()) / math.sqrt(len(single))
    return rounded if abs(rounded - mean) <= error else mean


def _silence_is_loss(waits: Floats, fewest_values: int) -> bool:
    """True of a feed that sends every sensor in every period, and yet falls silent at times.
    In any other, a silence may mean that nothing has changed. `waits` are in ticks."""
    ticks = np.cumsum(waits > 0.5)
    gaps = ticks[waits > _BRIDGED + 1.5]
    runs = np.diff(gaps, prepend=0, append=ticks[-1])
    long_enough = runs[runs >= FEWEST_ROWS].sum() >= _LONG_RUNS * ticks[-1]
    return bool(len(gaps) and fewest_values >= _COMPLETE * ticks[-1] and long_enough)


def _hold(waits: Floats) -> int:
    usual = np.quantile(waits, 0.98, method="lower") if len(waits) else LONGEST_HOLD
    return int(np.clip(round(2.5 * usual), SHORTEST_HOLD, LONGEST_HOLD))


def _longest_constant(still: Bools) -> int:
    if still.all():
        return LONGEST_HOLD
    edges = np.flatnonzero(np.concatenate([[True], ~still, [True]]))
    return min(2 * (int(np.diff(edges).max()) - 1), LONGEST_HOLD)
