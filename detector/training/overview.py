"""Fitting on weeks of a fast feed, which are too many rows to keep.

Expected values need all of the time, but not every row: they are fitted on an overview of one row
in so many. `law` and the paper's residuals need every row, but not all of the time: they are fitted
on excerpts.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from detector.expected.limits import NEVER
from detector.parameters import Expected, Parameters
from detector.sensors.kinds import Kinds
from detector.settings import Settings
from detector.support.arrays import Bools, Floats
from detector.training import fitting, fleet, reference


def fit(
    excerpts: Sequence[Floats],
    overviews: Sequence[Floats],
    every: int,
    sensors: tuple[str, ...],
    settings: Settings,
    period_s: float,
    context: Collection[str] = (),
) -> Parameters:
    """Each machine has excerpts, with a gap after each, and an overview. Raises DataError."""
    kinds = Kinds.of(reference.joined(list(excerpts)))
    # A step over many rows says nothing of that over one, so those sensors are left to `law`.
    steps = np.nanmean(kinds.watched(reference.joined(list(excerpts))), axis=0)
    levels = [np.where(kinds.stepped, steps + 0 * rows, rows) for rows in overviews]
    no = np.zeros_like(kinds.counter)
    plain = replace(kinds, counter=no, circling=no, turn=kinds.turn * ~kinds.circling)
    coarse = fleet.fit(
        levels, sensors, settings, period_s * every, context, kinds=plain, every=every
    )
    coverage = fitting.Coverage(max(map(len, overviews)) * every * period_s)
    siblings = [
        np.where(kinds.stepped, np.zeros_like(calibration), calibration)
        for calibration in coarse.siblings
    ]
    fine = fleet.fit_typical(
        excerpts, siblings, kinds, coverage, sensors, settings, period_s, context
    )
    assert coarse.expected
    traits = replace(
        fine.traits,
        resting=np.where(np.isnan(fine.traits.resting), coarse.traits.resting, fine.traits.resting),
        longest_constant=np.maximum(
            fine.traits.longest_constant, every * (coarse.traits.longest_constant - 1)
        ),
    )
    report = replace(fine.report, distrusted=())
    expected = _for_every_row(coarse.expected, kinds.stepped)
    return replace(fine, traits=traits, expected=expected, report=report)


def _for_every_row(expected: Expected, unjudged: Bools) -> Expected:
    fitted, limits = expected.regression, expected.limits
    return replace(
        expected,
        regression=replace(fitted, rates=fitted.rates / np.float32(expected.every)),
        limits=replace(limits, averages=np.where(unjudged, np.float32(NEVER), limits.averages)),
    )
