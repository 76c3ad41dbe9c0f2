"""What kind of signal each sensor is, found once from the training rows."""

import warnings
from dataclasses import dataclass

import numpy as np

from detector.support.arrays import Bools, Floats

RESOLUTIONS = 12
"""Resolutions for which `longest_constant` is known: one deviation, half of one, and so on."""

_NOISE_FLOOR = 0.005
_WIDENING = 20
_WANDER_BLOCKS, _WANDER_SHARE = 8, 0.5
_DERIVED_SHARE = 0.001


@dataclass(frozen=True)
class Traits:
    """One entry for each sensor. Sizes are in scaled units, and `resolution` in the sensor's own.

    Attributes:
        counter: It only counts up, so its increments are what is watched.
        wandering: Its level changed so slowly that the training rows cannot show its range.
        derived: It is a copy or a sum of earlier sensors, and tells them nothing new.
        never_repeats: It never repeats a value, so a repeat is a held value and no measurement.
        spread: Its deviation. 1, but less for a wandering sensor, whose scale is widened.
        floor: The noise that every relation allows for, however exact it was in training.
        step: The root mean square of its change from one row to the next.
        curvature: The same, of its distance from the middle of its two neighbours.
        spike: A lone value this far from both neighbours is a glitch.
        resolution: Its resolution.
        longest_constant: (sensor, resolution), its longest run of one value if rounded to that.
    """

    counter: Bools
    wandering: Bools
    derived: Bools
    never_repeats: Bools
    spread: Floats
    floor: Floats
    step: Floats
    curvature: Floats
    spike: Floats
    resolution: Floats
    longest_constant: Floats


def counters(rows: Floats) -> Bools:
    steps = np.diff(rows, axis=0)
    rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    resets = ((steps < 0) & (rows[1:] < rows[:-1] / 2)).sum(axis=0)
    found: Bools = (rises >= 2) & (falls - resets <= rises // 200) & (resets <= rises // 20)
    return found


def increments(rows: Floats, counter: Bools) -> Floats:
    """The rows, with each counter replaced by its step. A reset is a missing value."""
    signal = rows.copy()
    counts = rows[:, counter]
    steps = np.diff(counts, axis=0, prepend=np.nan)
    steps[1:][(steps[1:] < 0) & (counts[1:] < counts[:-1] / 2)] = np.nan
    signal[:, counter] = steps
    return signal


def without_outliers(signal: Floats) -> Floats:
    """Blank the rare values that lie farther outside the bulk than the bulk is wide."""
    cleaned = signal.copy()
    for column in cleaned.T:
        low, high = np.nanquantile(column, [0.02, 0.98]) if np.isfinite(column).any() else (0, 0)
        if high > low:
            column[(column < 2 * low - high) | (column > 2 * high - low)] = np.nan
    return cleaned


def scales(signal: Floats, counter: Bools) -> tuple[Floats, Bools, Bools]:
    """Each sensor's deviation for scaling, and whether it is steady, or wandering."""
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
    return (
        np.where(steady, stand_in, deviation * np.where(wandering, _WIDENING, 1)),
        steady,
        wandering,
    )


def describe(
    rows: Floats, scaled: Floats, deviation: Floats, counter: Bools, steady: Bools, wandering: Bools
) -> Traits:
    spread = np.where(wandering, 1 / _WIDENING, 1.0)
    steps = np.diff(scaled, axis=0)
    changes = np.abs(np.diff(rows, axis=0))
    resolution = np.where(changes > 0, changes, np.inf).min(axis=0)
    resolution[np.isinf(resolution)] = 0
    floor = np.maximum(_NOISE_FLOOR * spread, np.minimum(resolution / deviation, spread) / 12**0.5)
    floor = np.where(steady, 0.5, np.where(counter, _NOISE_FLOOR * spread, floor))
    largest = np.nan_to_num(np.abs(steps))
    return Traits(
        counter=counter,
        wandering=wandering,
        derived=_derived(np.nan_to_num(steps)) | steady,
        never_repeats=(changes == 0).sum(axis=0) < 0.01 * (changes > 0).sum(axis=0),
        spread=spread,
        floor=floor,
        step=np.maximum(_size(steps), floor),
        curvature=np.maximum(_size(np.diff(steps, axis=0) / 2), floor),
        spike=2 * np.maximum(np.quantile(largest, 0.98, axis=0), 2 * floor),
        resolution=resolution,
        longest_constant=np.array(
            [longest_constant(*pair) for pair in zip(rows.T, deviation * spread, strict=True)]
        ),
    )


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


def longest_constant(column: Floats, deviation: float) -> list[float]:
    """Infinite for a sensor that stood still for much of the training: it may do so for good."""
    values = column[np.isfinite(column)][:200_000]
    longest = []
    for halvings in reversed(range(RESOLUTIONS)):
        rounded = (
            values if halvings == RESOLUTIONS - 1 else np.floor(values / deviation * 2**halvings)
        )
        run = np.diff(np.flatnonzero(np.concatenate([[True], np.diff(rounded) != 0, [True]]))).max()
        longest.append(np.inf if run > len(values) / 4 else float(run))
    result: list[float] = np.maximum.accumulate(longest)[::-1].tolist()
    return result
