"""What kind of signal each sensor is, found once from the training rows."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from detector.paper.quantizer import Quantizer
from detector.sensors.kinds import Kinds
from detector.support.arrays import Bools, Floats
from detector.support.spans import LONGEST_GLITCH, bulk, outlying, spans_of

RESOLUTIONS = 12
"""Resolutions for which `longest_constant` is known: one deviation, half of one, and so on."""

RESTING = 3

BROKEN = 30
"""Deviations out at which a value is no weather. A year's is within ten of a fortnight's."""

ACCURACY = 0.003
"""A share of the reading. Industrial instruments are no more accurate, so less does not matter."""

_DEVIATION_SHARE = 0.3  # Of ACCURACY, which is a bound: every relation allows for this noise.
_NOISE_FLOOR = 0.005  # In deviations: no relation is taken to be more exact.
_WIDENING = 20  # A wandering sensor's range may well be this much wider than training showed.
_WANDER_BLOCKS, _WANDER_SHARE = 8, 0.5  # It wanders if eight block means hold half its variance.
_DERIVED_SHARE = 0.001  # Of the variance of its steps, left once earlier sensors are known.


@dataclass(frozen=True)
class Traits:
    """One entry for each sensor. Sizes are in scaled units, and `resolution` in the sensor's own.

    Attributes:
        kinds: Which are counters or angles.
        context: It explains others, and never alarms itself.
        wandering: Its level changed so slowly that the training rows cannot show its range.
        derived: It is a copy or a sum of earlier sensors, and tells them nothing new.
        never_repeats: It never repeats a value, so a repeat is a held value and no measurement.
        spread: Its deviation. 1, but less for a wandering or flat sensor, whose scale is widened.
        floor: The noise that every relation allows for, however exact it was in training.
        step: The root mean square of its change from one row to the next.
        curvature: The same, of its distance from the middle of its two neighbours.
        spike: A lone value this far from both neighbours is a glitch.
        resolution: Its resolution.
        resting: (sensor, RESTING), values at which it may stand still for good, or NaN.
        longest_constant: (sensor, resolution), its longest run of one value if rounded to that.
    """

    kinds: Kinds
    context: Bools
    wandering: Bools
    derived: Bools
    never_repeats: Bools
    spread: Floats
    floor: Floats
    step: Floats
    curvature: Floats
    spike: Floats
    resolution: Floats
    resting: Floats
    longest_constant: Floats


def without_glitches(signal: Floats) -> Floats:
    """Blank what lies farther outside the bulk of a sensor's values than the bulk is wide, unless
    it lasts and another sensor leaves its bulk too: that is a way of running, such as a stop."""
    cleaned, (low, high) = signal.copy(), bulk(signal)
    far = (high > low) & ((signal < 2 * low - high) | (signal > 2 * high - low))
    for sensor in np.flatnonzero(far.any(axis=0)):
        for start, stop in spans_of(far[:, sensor]):
            outside = (signal[start:stop] < low) | (signal[start:stop] > high)
            if stop - start <= LONGEST_GLITCH or (outside.mean(axis=0) > 0.8).sum() < 2:
                cleaned[start:stop, sensor] = np.nan
    return cleaned


class Scaling(NamedTuple):
    deviation: Floats  # What the quantizer divides by.
    spread: Floats
    steady: Bools  # It hardly ever moves.
    wandering: Bools


def scaling(signal: Floats, counter: Bools) -> Scaling:
    mean, deviation = np.nanmean(signal, axis=0), np.nanstd(signal, axis=0)
    usual = np.nanmedian(signal, axis=0)
    tolerance = np.where(counter, 1e-4, 1e-13) * np.abs(usual)
    same = (np.abs(signal - usual) <= tolerance).sum(axis=0) / np.isfinite(signal).sum(axis=0)
    # A sensor that hardly ever moves has no deviation to go by, so 1% of its value stands in.
    stand_in = 0.01 * np.where(usual == 0, 1, np.abs(usual))
    steady = (same >= 0.99) & (deviation < stand_in)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        blocks = [np.nanmean(part, axis=0) for part in np.array_split(signal, _WANDER_BLOCKS)]
        slow = np.nanmean((np.array(blocks) - mean) ** 2, axis=0)
        moves = np.abs(np.diff(blocks, axis=0))
        # One step between two steady levels is no wandering.
        gradual = np.nanmedian(moves, axis=0) > np.nanmax(moves, axis=0) / 5
    wandering = ~steady & gradual & (slow > _WANDER_SHARE * deviation**2)
    own = np.where(steady, stand_in, deviation)
    widened = np.maximum(own * np.where(wandering, _WIDENING, 1), ACCURACY * np.abs(mean))
    return Scaling(widened, own / widened, steady, wandering)


def is_flat(mean: Floats, deviation: Floats) -> Bools:
    """True of a sensor whose whole swing lies within an instrument's accuracy."""
    return deviation < ACCURACY / 3 * np.abs(mean)


def describe(
    rows: Floats, scaled: Floats, quantizer: Quantizer, kinds: Kinds, found: Scaling, context: Bools
) -> Traits:
    deviation, spread, steps = quantizer.deviation, found.spread, np.diff(scaled, axis=0)
    seen = as_they_come(
        kinds.without_codes(rows), quantizer.mean, deviation * spread, ~found.steady
    )
    resolution = seen["resolution"]
    rounding = np.where(kinds.counter, 0, np.minimum(resolution / deviation, spread) / 12**0.5)
    flat = is_flat(quantizer.mean, deviation * spread)
    inaccuracy = ACCURACY * np.abs(quantizer.mean) / deviation * np.where(flat, 1, _DEVIATION_SHARE)
    floor = np.where(
        found.steady, 0.5, np.max([_NOISE_FLOOR * spread, rounding, inaccuracy], axis=0)
    )
    largest = np.nan_to_num(np.abs(steps))
    return Traits(
        kinds=kinds,
        context=context,
        wandering=found.wandering,
        derived=_derived(np.nan_to_num(steps)) | found.steady,
        spread=spread,
        floor=floor,
        step=np.maximum(_size(steps), floor),
        curvature=np.maximum(_size(np.diff(steps, axis=0) / 2), floor),
        spike=2 * np.maximum(np.quantile(largest, 0.98, axis=0), 2 * floor),
        **seen,
    )


def as_they_come(
    rows: Floats, mean: Floats, scale: Floats, varies: Bools | None = None
) -> dict[str, Any]:
    """The traits that say how values repeat and are rounded, by name."""
    changes = np.abs(np.diff(rows, axis=0))
    resolution = np.where(changes > 0, changes, np.inf).min(axis=0)
    resolution[np.isinf(resolution)] = 0
    resting = np.array([_resting(column[np.isfinite(column)]) for column in rows.T])
    # A logger that repeats whole rows has failed, which says nothing of how still a sensor gets.
    # But one that does so night after night will do it again.
    moving = (resolution > 0 if varies is None else varies).sum()
    failed = np.zeros(len(rows), np.bool_)
    for start, stop in outlying(spans_of((changes == 0).all(axis=1))) if moving > 2 else []:
        failed[start + 1 : stop + 1] = True
    live = rows[~failed]
    longest = np.array(list(map(longest_constant, live.T, scale, resting)))
    longest[is_flat(mean, scale / 3)] = np.inf
    return {
        "never_repeats": (changes == 0).sum(axis=0) < 0.01 * (changes > 0).sum(axis=0),
        "resolution": resolution,
        "resting": resting,
        "longest_constant": longest,
    }


def _resting(values: Floats) -> list[float]:
    """Of zero and the ends of its range, those at which a sensor has stood still."""
    held = values[1:][values[1:] == values[:-1]]
    ends = 0.0, float(values.min()), float(values.max())
    return [value if (held == value).sum() > LONGEST_GLITCH else np.nan for value in ends]


def _size(values: Floats) -> Floats:
    count = np.maximum(1, np.isfinite(values).sum(axis=0))
    return np.asarray(np.sqrt(np.nansum(values**2, axis=0) / count))


def _derived(steps: Floats) -> Bools:
    """Sensors whose changes follow all but exactly from those of the sensors before them."""
    sensors = steps.shape[1]
    found = np.zeros(sensors, np.bool_)
    left = steps.T @ steps
    total = left.diagonal().copy()
    for k in range(min(sensors, len(steps) // 2)):
        if left[k, k] <= _DERIVED_SHARE * total[k]:
            found[k] = True
        else:
            left -= np.outer(left[:, k], left[k] / left[k, k])
    return found


def longest_constant(column: Floats, deviation: float, resting: Floats) -> list[float]:
    """Infinite for a sensor that stood still for much of the training: it may do so for good."""
    values = column[np.isfinite(column) & ~np.isin(column, resting)][:200_000]
    longest = []
    for halvings in reversed(range(RESOLUTIONS)):
        rounded = (
            values if halvings == RESOLUTIONS - 1 else np.floor(values / deviation * 2**halvings)
        )
        run = np.diff(np.flatnonzero(np.concatenate([[True], np.diff(rounded) != 0, [True]]))).max()
        longest.append(np.inf if run > len(values) / 4 else float(run))
    result: list[float] = np.maximum.accumulate(longest)[::-1].tolist()
    return result
