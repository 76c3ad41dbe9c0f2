"""From healthy rows to a calibrated model."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from detector.alarms.channels import BURST
from detector.alarms.thresholds import Thresholds, calibrate
from detector.errors import DataError
from detector.paper.normality import Normality
from detector.paper.quantizer import Quantizer
from detector.paper.transitions import Series, run_lengths
from detector.parameters import Parameters, Regime, Report
from detector.relations import drift
from detector.relations.law import Design, Law
from detector.scoring.tracker import score_rows
from detector.sensors import traits
from detector.sensors.preparation import quantizer_for, series_of
from detector.settings import Chosen, Settings
from detector.support.arrays import Floats
from detector.training import defaults, reference

FOLDS = 4

_MOST_FITTED, _MOST_LEFT_OUT = 1_500_000, 400_000
"""Values of each fold that are fitted on and scored. More would hardly move a threshold."""


class Fold(NamedTuple):
    """A model that has not seen `rows`, and the kernel's trace of them."""

    model: Parameters
    rows: Floats
    trace: Floats


def fit(rows: Floats, sensors: tuple[str, ...], settings: Settings) -> Parameters:
    """Deterministic. Raises DataError, naming the cause, if the rows will not do."""
    _check(rows, sensors, settings)
    counter = traits.counters(rows) & (not settings.published)
    signal = (
        rows if settings.published else traits.without_outliers(traits.increments(rows, counter))
    )
    deviation, steady, wandering = traits.scales(signal, counter)
    if steady.all() and not settings.published:
        raise DataError(
            "every sensor is constant in the training rows, so there is nothing to learn"
        )
    chosen = defaults.choose(settings, rows, signal, ~(steady | wandering))
    if settings.published:
        quantizer, wandering = Quantizer.published(signal, chosen.n_q), np.zeros_like(wandering)
    else:
        quantizer = quantizer_for(signal, deviation, steady, chosen.n_q)
    del signal
    series = series_of(rows, counter, quantizer, chosen)
    kinds = traits.describe(rows, series.scaled, quantizer.deviation, counter, steady, wandering)
    return fit_prepared(rows, series, sensors, chosen, quantizer, kinds)


def fit_prepared(
    rows: Floats,
    series: Series,
    sensors: tuple[str, ...],
    settings: Chosen,
    quantizer: Quantizer,
    kinds: traits.Traits,
) -> Parameters:
    """The part of the fit that comes once scaling, bins and settings are fixed."""
    design = Design.of(series, settings.stride)

    def law_of(design: Design) -> Law:
        return Law.fit(design, kinds, settings.n_q, settings.stride)

    law = law_of(design)
    kept = reference.bounded_sample(rows)
    model = Parameters(
        sensors=sensors,
        settings=settings,
        quantizer=quantizer,
        traits=kinds,
        normality=Normality.fit(series, settings),
        drift_basis=drift.basis_of(law, design, kinds),
        regimes=(Regime.of(law, *Thresholds.unset(len(sensors)), kept),),
        report=Report(0, 0, 0),
    )
    folds = leave_out(model, rows, series, design, lambda s: Normality.fit(s, settings), law_of)
    thresholds = calibrate([fold.trace for fold in folds], settings)
    report = Report(int((series.runs > 0).sum()), *_false_alarms(folds, model.drift_basis))
    return replace(model, regimes=(Regime.of(law, *thresholds, kept),), report=report)


def leave_out(
    model: Parameters,
    rows: Floats,
    series: Series,
    design: Design,
    normality_of: Callable[[Series], Normality],
    law_of: Callable[[Design], Law],
) -> list[Fold]:
    """Fit without each quarter of the rows in turn, and score that quarter."""
    settings, sensors = model.settings, len(model.sensors)
    scorable = np.flatnonzero(series.runs >= 2 * settings.delta)
    edges = [0, *scorable[np.arange(1, FOLDS) * len(scorable) // FOLDS].tolist(), len(rows)]
    folds = []
    for start, stop in pairwise(edges):
        regime = Regime.of(
            law_of(design.without(start, stop, _MOST_FITTED)), *Thresholds.unset(sensors), rows[:0]
        )
        normality = normality_of(series.without(start, stop, _MOST_FITTED))
        rest = replace(model.without_drift(), normality=normality, regimes=(regime,), signatures=())
        lead = min(start, settings.warm_up)
        block = reference.sample(rows[start - lead : stop], max(2_000, _MOST_LEFT_OUT // sensors))
        out = score_rows(rest, block, traced=True)
        counted = out.ready if settings.published else run_lengths(block) >= 2 * settings.delta
        folds.append(Fold(rest, block, out.inputs[lead:, : BURST + 1][counted[lead:]]))
    return folds


def _false_alarms(folds: list[Fold], drift_basis: drift.DriftBasis) -> tuple[int, int]:
    """Rows scored and rows in alarm, each fold with thresholds from the other folds alone."""
    scored = in_alarm = 0
    for fold in folds:
        others = [other.trace for other in folds if other is not fold]
        if sum(map(len, others)):
            centres, limits = calibrate(others, fold.model.settings)
            regime = replace(fold.model.regimes[0], centres=centres, limits=limits)
            out = score_rows(
                replace(fold.model, regimes=(regime,), drift_basis=drift_basis), fold.rows
            )
            scored += int(out.ready.sum())
            in_alarm += int((out.alarm[out.ready] > 0).sum())
    return scored, in_alarm


def _check(rows: Floats, sensors: tuple[str, ...], settings: Settings) -> None:
    if twice := sorted({name for name in sensors if sensors.count(name) > 1}):
        raise DataError(f"sensor names must differ: {', '.join(twice)} comes twice")
    present = np.isfinite(rows)
    if (count := int(present.any(axis=1).sum())) < (
        3 if settings.published else defaults.FEWEST_ROWS
    ):
        needed = defaults.FEWEST_ROWS
        raise DataError(f"too little data: {count:,} rows, and at least {needed:,} are needed")
    if empty := [sensors[k] for k in np.flatnonzero(~present.any(axis=0))]:
        raise DataError(f"no value in the training rows for: {', '.join(empty)}")
    if (np.nanmin(rows, axis=0) == np.nanmax(rows, axis=0)).all():
        raise DataError(
            "every sensor is constant in the training rows, so there is nothing to learn"
        )
