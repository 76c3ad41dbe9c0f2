"""Learning rows as a healthy way of running, apart from the others so that it blunts none."""

from dataclasses import replace
from functools import partial

import numpy as np

from detector.alarms import thresholds
from detector.alarms.channels import AVERAGED, REGIME
from detector.feedback import expectations
from detector.memory.state import MOST_REGIMES
from detector.paper.normality import Normality
from detector.paper.transitions import Series, run_lengths
from detector.parameters import Parameters, Regime
from detector.relations.law import LAGS, Design, Law
from detector.scoring.regime_choice import WORST_FIT
from detector.scoring.tracker import score_rows
from detector.support.arrays import Floats
from detector.training import reference, validation

MOST_WIDENING = 2.0
"""How far feedback may widen a limit, in all."""

_QUIET = 0.6  # The score that taught rows should stay below.
_ROWS_FOR_A_LAW = 80  # Five for each term of a relation.
_BETTER = 0.15  # In log deviations.
_FITS = 0.15  # In log likelihood for each row.


def with_regime(model: Parameters, rows: Floats) -> tuple[Parameters, str]:
    """The model with a regime for these rows if it lacks one, and what was done."""
    if _validated_rows(model, rows) < 2 * validation.FOLDS:
        return model, ""
    design = model.design(rows)
    costs = [_cost(model, regime, rows) for regime in model.regimes]
    nearest = int(np.argmin(costs))
    known = model.regimes[nearest]
    own = replace(
        known,
        law=_adapted(model, known.law, design),
        expected_offsets=expectations.offsets(model, rows),
    )
    own_cost, regimes = _cost(model, own, rows), list(model.regimes)
    if nearest:
        united = _regime(model, reference.joined([known.rows, rows]), known.law)
        agrees = _cost(model, united, rows) < own_cost + 2 * _FITS
        if (
            agrees
            and _cost(model, united, known.rows) < _cost(model, known, known.rows) + 2 * _FITS
        ):
            del regimes[nearest]
            return replace(model, regimes=(*regimes, united)), "extended a taught regime"
    if costs[nearest] < own_cost + _FITS:
        return model, ""
    regimes.append(_regime(model, rows, known.law))
    if len(regimes) > MOST_REGIMES:
        del regimes[1]
        done = f"learned a new regime in place of the oldest taught one ({MOST_REGIMES} are kept)"
        return regrown(replace(model, regimes=tuple(regimes))), done
    return replace(model, regimes=tuple(regimes)), "learned a new regime"


def grown(model: Parameters, rows: Floats) -> Parameters:
    """The paper's "normal" step."""
    normality = model.normality.grown(model.series(rows), model.settings)
    return replace(model, normality=normality, trained=model.trained or model.normality)


def regrown(model: Parameters) -> Parameters:
    """NP1 to NP3 from the training data and the taught regimes that remain."""
    model = replace(model, normality=model.trained or model.normality)
    for regime in model.regimes[1:]:
        model = grown(model, regime.rows)
    return model


def widened(model: Parameters, rows: Floats) -> Parameters:
    """Raise those limits of taught regimes that the rows still come near, up to MOST_WIDENING times
    the fitted ones. The limits of the trained regime never move."""
    out = score_rows(model, rows, traced=True)
    regimes = list(model.regimes)
    for k, regime in enumerate(regimes[1:], 1):
        trace = out.inputs[out.ready & (out.inputs[:, REGIME, 0] == k)]
        if len(trace):
            peaks = thresholds.evidence(trace, regime.centres, model.settings).max(axis=2)
            needed = peaks / regime.limits[:AVERAGED] / _QUIET
            widening = regime.widening.copy()
            widening[:AVERAGED] = np.clip(needed, widening[:AVERAGED], MOST_WIDENING)
            needed = expectations.needed_widening(model, out.inputs[out.ready], k) / _QUIET
            own = np.clip(needed, regime.expected_widening, MOST_WIDENING)
            regimes[k] = replace(regime, widening=widening, expected_widening=own)
    return replace(model, regimes=tuple(regimes))


def without(model: Parameters, k: int, rows: Floats) -> Parameters:
    """The model with taught regime k fitted on `rows`, what is left of its own, or dropped."""
    regimes = list(model.regimes)
    if (
        len(model.design(rows).positions) < model.settings.warm_up
        or _validated_rows(model, rows) < 2 * validation.FOLDS
    ):
        del regimes[k]
    else:
        regimes[k] = _regime(model, rows, model.regimes[0].law)
    return regrown(replace(model, regimes=tuple(regimes)))


def _validated_rows(model: Parameters, rows: Floats) -> int:
    """Those that lie far enough into a run for a transition and for `law`, as limits need them."""
    settings = model.settings
    return int((run_lengths(rows) >= max(2 * settings.delta, (LAGS + 1) * settings.stride)).sum())


def _regime(model: Parameters, rows: Floats, like: Law) -> Regime:
    """Few rows would give wide limits, behind which faults could hide. The base's are the floor."""
    rows = reference.sample(rows, reference.most_rows(rows.shape[1]) // 2)
    series, base = model.series(rows), model.regimes[0]
    design, law_of = Design.of(series, model.settings.stride), partial(_adapted, model, like)
    known = model.trained or model.normality

    def normality_of(part: Series) -> Normality:
        return known.grown(part, model.settings)

    folds = validation.leave_out(model, rows, series, design, normality_of, law_of)
    centres, limits = thresholds.calibrate(
        [f.trace for f in folds], model.settings, allow_for_few_rows=False
    )
    limits = np.clip(limits, base.limits, MOST_WIDENING * base.limits)
    centres = np.minimum(centres, base.centres + base.limits[:AVERAGED])
    regime = Regime.of(law_of(design), centres, limits, rows)
    return replace(regime, expected_offsets=expectations.offsets(model, rows))


def _adapted(model: Parameters, known: Law, design: Design) -> Law:
    """For each sensor, the known relations moved and scaled to the rows, or better new ones."""
    settings, fresh = model.settings, None
    if len(design.positions) >= _ROWS_FOR_A_LAW:
        fresh = Law.fit(design, model.traits, settings.n_q, settings.stride)
    parts = []
    for sensor in range(len(model.sensors)):
        part = known.part(sensor)
        residuals, relations = known.residuals(design, sensor)
        if len(residuals):
            centre = float(np.median(residuals))
            centre = centre if centre**2 > 9 * settings.stride / len(residuals) else 0.0
            spread = float(np.abs(residuals - centre).mean()) / 0.8
            spread = spread if spread > 1.2 else 1.0
            part = replace(
                part,
                weights=part.weights / spread,
                offsets=(part.offsets - centre) / spread,
                deviations=part.deviations * spread,
            )
            if fresh:
                new = np.log(fresh.deviations[fresh.residuals(design, sensor)[1]]).mean()
                old = np.log(known.deviations[relations] * spread).mean()
                if (centre or spread > 1) and new < old - _BETTER:
                    part = fresh.part(sensor)
        parts.append(part)
    return Law.of(parts)


def _cost(model: Parameters, regime: Regime, rows: Floats) -> float:
    """Minus the log likelihood of an average row, as the kernel reckons it to choose a regime."""
    design, law, total = model.design(rows), regime.law, 0.0
    for sensor in range(design.codes.shape[1]):
        residuals, relations = law.residuals(design, sensor)
        total += (np.minimum(residuals**2, WORST_FIT) / 2 + np.log(law.deviations[relations])).sum()
    return float(total / max(1, len(design.positions)) + expectations.cost(model, regime, rows))
