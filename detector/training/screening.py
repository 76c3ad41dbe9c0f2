"""Finding the outages and faults in a training span, so that they are not learned as healthy."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from detector.expected import limits, regression
from detector.paper.transitions import run_lengths
from detector.parameters import Distrusted
from detector.sensors import codes
from detector.support.arrays import Bools, Floats
from detector.support.averages import running_mean
from detector.support.spans import LONGEST_GLITCH, bulk, outlying, spans_of

MOST_SPANS = 8
MOST_SHARE = 0.15
"""What comes more often than that, or fills more of the rows, is how the machine runs."""

_SPAN = 8  # Rows that the error is averaged over, and the fewest that it must stand out for.
_USUAL, _STANDS_OUT = 0.8, 8  # A span's error is 8 times that which 80% of the rows stay under.
_GAP = 2  # And twice that of any span which is kept. A long tail has no such gap.
_MATTERS = 2  # Times the smallest limit.
_STUCK_ROWS = 50  # As in scoring, where it is half of the usual window.


def distrusted(
    signal: Floats,
    sensors: tuple[str, ...],
    context: Bools,
    edges: list[int],
    period_s: float | None,
) -> tuple[Distrusted, ...]:
    """Spans on which a sensor is far from its expected value, although the fit has seen them.

    The rows after a gap do not count: the machine may be starting cold, or be another one.
    """
    low, high = bulk(signal)
    width = np.where(high > low, high - low, np.inf)
    bounded = signal.clip(low - 2 * width, high + 2 * width)  # A sentinel must not set the scale.
    scale = np.nanstd(bounded, axis=0)
    varies = high > low
    fitted = regression.fit(bounded, np.where(varies, scale, 1), varies, edges, period_s)[0]
    errors, least = fitted.errors(bounded), limits.smallest(fitted.mean, fitted.scale, varies)
    errors[regression.unsettled(signal, fitted.rates)] = np.nan
    found = [
        (weight, Distrusted(start, stop, sensors[k]))
        for k in np.flatnonzero(varies & ~context)
        for weight, start, stop in _outstanding(errors[:, k], _MATTERS * least[k])
        if not _is_a_stop(signal[start:stop, varies], low[varies], high[varies])
    ]
    present, left_out = run_lengths(signal) > 0, np.zeros(len(signal), np.bool_)
    kept: list[Distrusted] = []
    for _, span in sorted(found, key=lambda pair: -pair[0]):
        rows = slice(span.start, span.stop)
        fits = left_out.sum() + present[rows].sum() <= MOST_SHARE * present.sum()
        if len(kept) < MOST_SPANS and fits and left_out[rows].sum() < present[rows].sum() / 2:
            left_out[rows] = present[rows]
            kept.append(span)
    last = np.flatnonzero(present)[-_SPAN]
    kept = [replace(span, treatment="kept") if span.stop > last else span for span in kept]
    return tuple(sorted(kept, key=lambda span: span.start))


def stuck(rows: Floats, sensors: tuple[str, ...]) -> tuple[Distrusted, ...]:
    """Spans on which a gauge had died or stuck, and no other sensor noticed. In a stop, they do."""
    found = []
    varies = [
        len(np.unique(column[np.isfinite(column)])) >= codes.FEWEST_LEVELS for column in rows.T
    ]
    for sensor in np.flatnonzero(varies).tolist():
        column = rows[:, sensor]
        known = np.flatnonzero(np.isfinite(column))
        for first, last in _too_still(column[known]):
            start, stop = int(known[first]), int(known[last]) + 1
            still = (np.fmax.reduce(rows[start:stop]) == np.fmin.reduce(rows[start:stop])) & varies
            if still.sum() == 1 and not codes.is_noticed(rows, sensor, column == column[start]):
                found.append(Distrusted(start, stop, sensors[sensor], "values"))
    return tuple(found)


def _too_still(values: Floats) -> list[list[int]]:
    """The few long spans of one value that begin or end with a jump, or of a sensor that otherwise
    hardly ever repeats one. Any other may be held by a controller or a historian."""
    spans = spans_of(np.diff(values) == 0)
    long = [span for span in outlying(spans) if _STUCK_ROWS <= span[1] - span[0] < len(values) / 2]
    restless = sum(stop - start > 2 * LONGEST_GLITCH for start, stop in spans) == 1

    jumps = np.abs(np.diff(values, prepend=values[0], append=values[-1])) > values.std()
    return [[a, b] for a, b in long if restless or jumps[a] or jumps[b + 1]]


def _is_a_stop(span: Floats, low: Floats, high: Floats) -> bool:
    """Half of the sensors leave their usual range together, and not all go dead. A stop that comes
    this seldom is too rare for the fit to explain, but nothing in it contradicts anything else."""
    away = (((span < low) | (span > high)).mean(axis=0) > 0.5).sum()
    alive = (np.abs(np.diff(span, axis=0)) > 0).any(axis=1).mean() > 0.5
    return bool(alive and away >= max(2, len(low) / 2))


def _outstanding(errors: Floats, least: float) -> list[tuple[float, int, int]]:
    """The weight, start and stop of each span that stands out, with its flanks."""
    if not len(rows := np.flatnonzero(np.isfinite(errors))):
        return []
    sizes = np.abs(running_mean(errors[rows], _SPAN))
    sizes /= max(_STANDS_OUT * float(np.quantile(sizes, _USUAL)), least)
    spans = [(a, b) for a, b in spans_of(sizes > 1 / 3)]
    peaks = [float(sizes[a:b].max()) for a, b in spans]
    ranked = sorted([*peaks, 1 / 3], reverse=True)[: MOST_SPANS + 1]
    apart = [peak for peak, below in pairwise(ranked) if peak >= max(1, _GAP * below)]
    return [
        (float(sizes[start:stop].sum()), int(rows[max(0, start - _SPAN)]), int(rows[stop - 1]) + 1)
        for (start, stop), peak in zip(spans, peaks, strict=True)
        if apart and peak >= apart[-1] and (sizes[start:stop] > 1).sum() >= _SPAN
    ]
