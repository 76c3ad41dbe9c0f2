"""No-value codes: numbers that a source sends when it has no measurement, such as 32767 or -127."""

import numpy as np

from detector.support.arrays import Bools, Floats, Ints
from detector.support.spans import LONGEST_GLITCH, bulk, spans_of

MOST_CODES = 3
"""Of one sensor: over range, under range and no signal."""

SCALE_FACTOR = 6
"""A reading that is off by this factor is a gauge's fault. A slipped decimal point gives ten."""

FEWEST_LEVELS = 20
"""A sensor with fewer values is a state or a set-point, and any may lie far from the rest."""

_FEWEST_TIMES = 3  # Twice can be chance.


def find(rows: Floats) -> tuple[Floats, Ints]:
    """Each sensor's codes, padded with NaN, and the most rows that they usually last.

    A code is a value that repeats exactly, far from all others. Either no working gauge would give
    it, or it comes in glitches that no other sensor notices. The zeros of a stop are neither.
    """
    found: list[list[float]] = [[] for _ in rows.T]
    for sensor, column in enumerate(rows.T):
        for value, impossible, near in _far_values(column[np.isfinite(column)]):
            marked = column == value
            short = np.median(np.diff(spans_of(np.abs(column - value) < near))) <= LONGEST_GLITCH
            if impossible or (short and not is_noticed(rows, sensor, marked)):
                # A logger's glitch gives it to other sensors too, to which it is less far.
                same = rows == value
                for other in np.flatnonzero(2 * same[marked].sum(axis=0) > same.sum(axis=0)):
                    found[other] += [value] * (value not in found[other])
    codes, usual_rows = np.full((len(found), MOST_CODES), np.nan), np.zeros(len(found), np.int32)
    for sensor, own in enumerate(found):
        if own := own[:MOST_CODES]:
            lengths = np.diff(spans_of(np.isin(rows[:, sensor], own)))
            codes[sensor, : len(own)] = own
            usual_rows[sensor] = max(LONGEST_GLITCH, 2 * np.quantile(lengths, 0.9))
    return codes, usual_rows


def blanked(rows: Floats, codes: Floats, usual_rows: Ints) -> Floats:
    """A zero that lasts longer than usual is a stop, and stays."""
    if np.isnan(codes).all():
        return rows
    result = rows.copy()
    for sensor in np.flatnonzero(np.isfinite(codes).any(axis=1)):
        for start, stop in spans_of(np.isin(rows[:, sensor], codes[sensor])):
            span = result[start:stop, sensor]
            span[(span != 0) | (stop - start <= usual_rows[sensor])] = np.nan
    return result


def is_noticed(rows: Floats, sensor: int, marked: Bools) -> bool:
    """True if another sensor leaves its usual range on the marked rows, other than to the same
    value."""
    during, (low, high) = rows[marked], bulk(rows[~marked][:: 1 + len(rows) // 20_000])
    away = ((during < low) | (during > high)) & (during != during[:, [sensor]])
    return bool((away.mean(axis=0) > 0.5).any())


def _far_values(values: Floats) -> list[tuple[float, bool, float]]:
    """Those that lie farther from the next than the rest is wide, each with whether it is beyond
    the rest's scale or sign, and that width. Each level counts once, so that a frequent code is no
    part of the rest."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < FEWEST_LEVELS:
        return []
    low, high = levels[MOST_CODES], levels[-1 - MOST_CODES]
    outer = np.r_[:MOST_CODES, -MOST_CODES:0]
    far = [k for k in outer if max(low - levels[k], levels[k] - high) > high - low]
    far = [k for k in far if _FEWEST_TIMES <= counts[k] < len(values) / 2]
    largest = SCALE_FACTOR * max(-low, high)
    return [
        (levels[k], abs(levels[k]) > largest or levels[k] < -high < 0 <= low, high - low)
        for k in sorted(far, key=lambda k: -counts[k])[:MOST_CODES]
    ]
