"""From healthy rows to a calibrated model."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from detector.alarms.thresholds import Thresholds
from detector.errors import DataError
from detector.expected import limits, regression
from detector.expected.limits import Limits
from detector.paper.normality import Normality
from detector.paper.quantizer import Quantizer
from detector.paper.transitions import Series, run_lengths
from detector.parameters import Distrusted, Expected, Parameters, Regime, Report
from detector.relations import drift
from detector.relations.law import Design, Law
from detector.sensors import traits
from detector.sensors.kinds import Kinds
from detector.sensors.preparation import quantizer_for, series_of
from detector.settings import Chosen, Settings
from detector.support.arrays import Bools, Floats
from detector.training import defaults, reference, screening, validation

DAY_S = 86_400  # Training this long has seen a night, and so some slow change.
_ALL_CONSTANT = "every sensor is constant in the training rows, so there is nothing to learn"


class Coverage(NamedTuple):
    """How rows relate to the record that they stand for.

    Attributes:
        span_s: The longest time that one machine was seen for.
        every: They are one row in so many of the feed that will be scored.
    """

    span_s: float
    every: int = 1


def fit(
    rows: Floats,
    sensors: tuple[str, ...],
    settings: Settings,
    period_s: float | None = None,
    context: Collection[str] = (),
    *,
    kinds: Kinds | None = None,
    coverage: Coverage | None = None,
) -> Parameters:
    """Deterministic. Raises DataError, naming the cause, if the rows will not do."""
    check(rows, sensors, settings, period_s)
    is_context = _context(sensors, context)
    kinds = kinds or kinds_of(rows, settings)
    coverage = coverage or Coverage(len(rows) * (period_s or 0))
    distrusted: tuple[Distrusted, ...] = ()
    if not settings.published:
        rows, distrusted = _screened(rows, sensors, kinds, is_context, period_s)
    signal = rows if settings.published else traits.without_glitches(kinds.watched(rows))
    scaling = traits.scaling(signal, kinds.counter)
    if scaling.steady.all() and not settings.published:
        raise DataError(_ALL_CONSTANT)
    chosen = defaults.choose(settings, rows, signal, ~(scaling.steady | scaling.wandering))
    if settings.published:
        quantizer = Quantizer.published(signal, chosen.n_q)
        scaling = scaling._replace(spread=np.ones(len(sensors)), wandering=kinds.counter)
    else:
        quantizer = quantizer_for(signal, scaling, chosen.n_q)
    del signal
    series = series_of(rows, kinds, quantizer, chosen)
    described = traits.describe(rows, series.scaled, quantizer, kinds, scaling, is_context)
    prepared = sensors, chosen, quantizer, described, period_s
    model = _fit_prepared(rows, series, *prepared, None if settings.published else coverage)
    return replace(model, report=replace(model.report, distrusted=distrusted))


def kinds_of(rows: Floats, settings: Settings) -> Kinds:
    return Kinds.plain(rows.shape[1]) if settings.published else Kinds.of(rows)


def fitted_again(model: Parameters, rows: Floats) -> Parameters:
    """With `rows`, a part of those that it keeps, as its training. Scaling, bins and lessons stay.

    So do expected values that were fitted on an overview, since these rows could not give them.
    """
    expected, prepared = model.expected, (model.settings, model.quantizer, model.traits)
    coverage = Coverage(0 if expected.is_brief else DAY_S) if expected else None
    fresh = _fit_prepared(
        rows, model.series(rows), model.sensors, *prepared, model.period_s, coverage
    )
    return replace(
        model,
        normality=fresh.normality,
        trained=None,
        drift_basis=fresh.drift_basis,
        regimes=(*fresh.regimes, *model.regimes[1:]),
        report=fresh.report,
        expected=expected if expected and expected.every > 1 else fresh.expected,
    )


def _fit_prepared(
    rows: Floats,
    series: Series,
    sensors: tuple[str, ...],
    settings: Chosen,
    quantizer: Quantizer,
    described: traits.Traits,
    period_s: float | None,
    coverage: Coverage | None,
) -> Parameters:
    """Once scaling, bins and settings are fixed. With no `coverage` it has no expected values."""
    design = Design.of(series, settings.stride)

    def law_of(design: Design) -> Law:
        return Law.fit(design, described, settings.n_q, settings.stride)

    law, kept = law_of(design), reference.without_idle_digits(reference.bounded_sample(rows))
    model = Parameters(
        sensors=sensors,
        settings=settings,
        quantizer=quantizer,
        traits=described,
        normality=Normality.fit(series, settings),
        drift_basis=drift.basis_of(law, design, described),
        regimes=(Regime.of(law, *Thresholds.unset(len(sensors)), kept),),
        report=Report(0, 0, 0),
        period_s=period_s,
    )
    expected, floor = (
        _expected(model, series, coverage) if coverage else ([None] * (1 + validation.FOLDS), None)
    )
    folds = validation.leave_out(
        model, rows, series, design, lambda s: Normality.fit(s, settings), law_of, expected[1:]
    )
    model = validation.calibrated(replace(model, expected=expected[0]), folds, floor, series)
    scored, in_alarm = validation.false_alarms(model, folds, floor, series)
    return replace(model, report=Report(int((series.runs > 0).sum()), scored, in_alarm))


def _screened(
    rows: Floats,
    sensors: tuple[str, ...],
    kinds: Kinds,
    context: Bools,
    period_s: float | None,
) -> tuple[Floats, tuple[Distrusted, ...]]:
    stuck = screening.stuck(kinds.without_codes(rows), sensors)
    sound = _without(rows, stuck, sensors)
    edges = validation.fold_edges(run_lengths(sound) > 0)
    spans = screening.distrusted(kinds.watched(sound), sensors, context, edges, period_s)
    kept = _without(sound, spans, sensors)
    enough = (run_lengths(kept) > 0).sum() >= defaults.FEWEST_ROWS
    return (kept, stuck + spans) if enough and np.isfinite(kept).any(axis=0).all() else (rows, ())


def _without(rows: Floats, spans: Sequence[Distrusted], sensors: tuple[str, ...]) -> Floats:
    kept = rows.copy() if spans else rows
    for span in spans:
        if span.treatment != "kept":
            columns = slice(None) if span.treatment == "rows" else sensors.index(span.sensor)
            kept[span.start : span.stop, columns] = np.nan
    return kept


def _expected(
    model: Parameters, series: Series, coverage: Coverage
) -> tuple[Sequence[Expected], Floats]:
    """Of all rows and then without each fold, with no limits yet; and the smallest limits."""
    signal = series.scaled * model.quantizer.deviation + model.quantizer.mean
    varies = np.nanstd(series.scaled, axis=0) > 0.99 * model.traits.spread
    edges = validation.fold_edges(series.runs >= 2 * model.settings.delta)
    fits = regression.fit(signal, model.scales, varies, edges, model.period_s)
    short = coverage.span_s < DAY_S
    unset = Limits.unset(len(model.sensors))
    floor = limits.smallest(fits[0].mean, model.scales, varies)
    return [Expected(fitted, unset, short, coverage.every) for fitted in fits], floor


def _context(sensors: tuple[str, ...], context: Collection[str]) -> Bools:
    if unknown := sorted(set(context) - set(sensors)):
        raise DataError(f"context names {', '.join(unknown)}, which the data does not hold")
    if set(context) == set(sensors):
        raise DataError("every sensor is context, so there is nothing to watch")
    return np.array([name in context for name in sensors])


def check(
    rows: Floats, sensors: tuple[str, ...], settings: Settings, period_s: float | None
) -> None:
    if period_s is not None and not 0 < period_s < np.inf:
        raise DataError(f"period_s must be a positive number of seconds, not {period_s}")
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
        raise DataError(_ALL_CONSTANT)
