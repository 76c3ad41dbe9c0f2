"""Limits, from scoring each quarter of the training rows with a model of the rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from detector.alarms import thresholds
from detector.alarms.channels import AVERAGED, ERROR, VARIANCE
from detector.alarms.thresholds import Thresholds
from detector.expected import limits, regression
from detector.paper.normality import Normality
from detector.paper.transitions import Series, run_lengths
from detector.parameters import Expected, Parameters, Regime
from detector.relations.law import Design, Law
from detector.scoring.tracker import score_rows
from detector.support.arrays import Bools, Floats
from detector.support.averages import slow_share
from detector.training import reference

FOLDS = 4

_MOST_FITTED, _MOST_LEFT_OUT = 1_500_000, 400_000
"""Values of each fold that are fitted on and scored. More would hardly move a threshold."""

_HALF = 0.5  # Of a deviation, or of the variance: what tells "mostly" from "hardly".


class Fold(NamedTuple):
    """A model that has not seen `rows`, and the kernel's trace of them."""

    model: Parameters
    rows: Floats
    lead: int  # Rows from before the fold, to warm up on.
    trace: Floats
    errors: Floats  # (row, 2, sensor): the error of each expected value, and its variance


def leave_out(
    model: Parameters,
    rows: Floats,
    series: Series,
    design: Design,
    normality_of: Callable[[Series], Normality],
    law_of: Callable[[Design], Law],
    expected: Sequence[Expected | None] = (),
) -> list[Fold]:
    """Fit without each quarter of the rows in turn, and score that quarter."""
    settings, sensors, folds = model.settings, len(model.sensors), []
    edges = fold_edges(series.runs >= 2 * settings.delta)
    for (start, stop), own in zip(pairwise(edges), expected or [None] * FOLDS, strict=True):
        law = law_of(design.without(start, stop, _MOST_FITTED))
        rest = replace(
            model.without_drift(),
            normality=normality_of(series.without(start, stop, _MOST_FITTED)),
            regimes=(Regime.of(law, *Thresholds.unset(sensors), rows[:0]),),
            signatures=(),
            expected=own,
        )
        lead, most = min(start, settings.warm_up), max(2_000, _MOST_LEFT_OUT // sensors)
        block = reference.sample(
            reference.without_long_gaps(rows[start - lead : stop]), most, most // 4
        )
        out = score_rows(rest, block, traced=True)
        counted = out.ready if settings.published else run_lengths(block) >= 2 * settings.delta
        trace = out.inputs[lead:, :AVERAGED][counted[lead:]]
        if own:  # Limits are wider on those rows, so their errors must not count too.
            out.inputs[regression.unsettled(block, own.regression.rates), ERROR] = np.nan
        folds.append(
            Fold(rest, block, lead, trace, out.inputs[lead:, [ERROR, VARIANCE]][out.ready[lead:]])
        )
    return folds


def fold_edges(counted: Bools) -> list[int]:
    """The bounds of folds that hold equally many of the counted rows."""
    rows = np.flatnonzero(counted)
    return [0, *rows[np.arange(1, FOLDS) * len(rows) // FOLDS].tolist(), len(counted)]


def calibrated(
    model: Parameters, folds: list[Fold], floor: Floats | None, series: Series
) -> Parameters:
    """The model with its limits. `floor` holds the smallest for each expected value."""
    centres, found = thresholds.calibrate([fold.trace for fold in folds], model.settings)
    expected = model.expected
    if expected and floor is not None:
        errors, variances = np.concatenate([fold.errors for fold in folds]).swapaxes(0, 1)
        own = limits.calibrate(errors, variances, floor, expected.every, expected.is_brief)
        expected = replace(expected, limits=own)
        if expected.is_brief:
            # A short training span shows nothing of how far such a level goes, as of the weather's.
            unexplained = model.traits.wandering & (expected.limits.noise > _HALF)
            expected.limits.drift[unexplained] = 1 / model.traits.spread[unexplained]
        else:
            found = thresholds.for_long_records(found, errors, model.settings)
        # Steps say something of health only where other sensors account for them: energy does
        # beside power, but not an hour meter or the turning of the wind.
        slow = np.array([slow_share(column, 10) for column in series.scaled.T])
        constant = np.nanstd(series.scaled, axis=0) < _HALF * model.traits.spread
        idle = model.traits.kinds.stepped & (
            (expected.limits.noise > _HALF) | (slow > _HALF) | constant
        )
        if not (idle | model.traits.context).all():
            expected.limits.averages[:, idle], found[:AVERAGED, idle] = limits.NEVER, np.inf
    regime = replace(model.regimes[0], centres=centres, limits=found)
    return replace(model, regimes=(regime,), expected=expected)


def false_alarms(
    model: Parameters, folds: list[Fold], floor: Floats | None, series: Series
) -> tuple[int, int]:
    """Rows scored and rows in alarm, each fold with limits from the other folds alone."""
    scored = in_alarm = 0
    for fold in folds:
        others = [other for other in folds if other is not fold]
        if any(len(other.trace) for other in others):
            following = replace(fold.model, drift_basis=model.drift_basis)
            out = score_rows(calibrated(following, others, floor, series), fold.rows)
            scored += int(out.ready[fold.lead :].sum())
            in_alarm += int(((out.alarm > 0) & out.ready)[fold.lead :].sum())
    return scored, in_alarm
