"""Rows prepared for fitting: counters as steps, outliers blanked, values scaled and binned."""

import numpy as np

from detector.paper import transitions
from detector.paper.quantizer import Quantizer
from detector.paper.transitions import Series
from detector.sensors import traits
from detector.sensors.kinds import Kinds
from detector.settings import Chosen
from detector.support.arrays import Floats

_LEVELS_APART = 0.5
"""In deviations. Values this far apart, with none between, are separate levels of a sensor."""


def series_of(rows: Floats, kinds: Kinds, quantizer: Quantizer, settings: Chosen) -> Series:
    runs = transitions.run_lengths(rows)
    if not settings.published:
        rows = traits.without_glitches(kinds.watched(rows))
    scaled = quantizer.scale(rows)
    codes = transitions.completed(quantizer.bins(scaled), runs, settings.n_q, settings.delta)
    return Series(np.ascontiguousarray(scaled, np.float32), codes, runs)


def quantizer_for(rows: Floats, scaling: traits.Scaling, n_q: int) -> Quantizer:
    """Edges midway between training values, so that no common value sits on one.

    A sensor that keeps to a few levels has edges only between them. Spare edges are infinite.
    """
    mean, deviation = np.nanmean(rows, axis=0), scaling.deviation
    steady = scaling.steady | traits.is_flat(mean, deviation * scaling.spread)
    edges = np.full((len(mean), n_q - 1), np.inf)
    for sensor in np.flatnonzero(~steady):
        values = np.sort((rows[:, sensor] - mean[sensor]) / deviation[sensor])
        values = values[~np.isnan(values)]
        gaps = np.diff(values)
        has_levels = gaps[gaps > _LEVELS_APART].sum() > 0.8 * gaps.sum()
        steps = np.flatnonzero(gaps > (_LEVELS_APART if has_levels else 0))
        if len(steps):
            ranks = np.arange(1, n_q) * len(values) // n_q
            chosen = np.unique(steps[np.searchsorted(steps, ranks).clip(max=len(steps) - 1)])
            edges[sensor, : len(chosen)] = (values[chosen] + values[chosen + 1]) / 2
    return Quantizer(mean, deviation, edges)
