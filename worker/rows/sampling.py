"""How an asset is sampled: its period, and how long each of its values stays good."""

import math
from dataclasses import dataclass

import numpy as np

from detector.streaming import FEWEST_ROWS
from detector.support.arrays import Bools, Floats, Ints
from worker.errors import UserError
from worker.intake.samples import Samples
from worker.rows.ticks import JUMP, Rules
from worker.times import SECOND

SHORTEST_HOLD = 5
LONGEST_HOLD = 3_600
LONGEST_GRACE = 1_000

_BRIDGED = 2
"""Lost messages in a row that are filled with the last values. More such copies would make one
odd row pass for a lasting fault."""

_COMPLETE = 0.95  # A feed sends unchanged values too if each sensor is in this share of its rows.
_LONG_RUNS = 0.1  # The share of the rows that must lie in runs which are long enough to fit on.
_USUAL_GRACE_S = 10
_USUAL_GRACE_TICKS = (2, 100)


@dataclass(frozen=True)
class Sampling:
    """`period` is in microseconds. `holds` (for each sensor) and `silence` are in ticks."""

    period: float
    holds: list[int]
    silence: int

    @classmethod
    def of_arrivals(cls, feeds: list[Samples], sensors: list[str]) -> "Sampling":
        """From the times at which each sensor was sent. Each feed is one asset, in time order."""
        waits = [
            np.concatenate([_waits(feed.stamps[feed.column(name)[0]]) for feed in feeds])
            for name in sensors
        ]
        period = _period(np.concatenate([wait[:: 1 + len(wait) // 1_000_000] for wait in waits]))
        silences = np.concatenate([_waits(feed.stamps) for feed in feeds])
        lossy = _silence_is_loss(silences / period, min(map(len, waits)))
        silence = _BRIDGED if lossy else _hold(silences / period)
        return cls(period, [_hold(wait / period) for wait in waits], silence)

    def allowing_for(self, rows: Floats) -> "Sampling":
        """Hold a value as long as it stood still in training: it may be sent only on change."""
        still = rows[1:] == rows[:-1]
        holds = [max(hold, _longest_constant(still[:, k])) for k, hold in enumerate(self.holds)]
        longest = 0 if self.silence == _BRIDGED else _longest_constant(still.all(axis=1))
        return Sampling(self.period, holds, max(self.silence, longest))

    def rules(self, grace_s: float | None, hold_s: float | None, opening: int) -> Rules:
        """The grid's rules, with the configured grace period and hold if there are any."""
        if grace_s is None:
            grace = int(np.clip(self._ticks(_USUAL_GRACE_S), *_USUAL_GRACE_TICKS))
        else:
            grace = min(self._ticks(grace_s), LONGEST_GRACE)
        holds, silence = np.array(self.holds, np.int64), self.silence
        if hold_s is not None:
            holds[:] = silence = min(self._ticks(hold_s), LONGEST_HOLD)
        burst = 3 * (grace + silence + JUMP)
        return Rules(float(self.period), grace, min(grace, opening), silence, holds, burst)

    def _ticks(self, seconds: float) -> int:
        return math.ceil(seconds * SECOND / self.period - 1e-6)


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
