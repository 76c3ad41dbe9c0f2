"""One model for machines of a kind, fitted with each machine's calibration taken out."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from detector.errors import DataError
from detector.expected import adaptation, regression
from detector.paper.transitions import run_lengths
from detector.parameters import Parameters
from detector.sensors import calibrations, traits
from detector.sensors.kinds import Kinds
from detector.settings import Settings
from detector.support.arrays import Floats, Records
from detector.training import defaults, fitting, reference, validation

_ROUNDS = 3
"""Of fitting the typical machine and the calibrations in turn. They hardly move after the
second."""


def fit(
    machines: Sequence[Floats],
    sensors: tuple[str, ...],
    settings: Settings,
    period_s: float | None = None,
    context: Collection[str] = (),
    *,
    kinds: Kinds | None = None,
    every: int = 1,
) -> Parameters:
    """Deterministic. Raises DataError, naming the cause, if the rows will not do."""
    if settings.published:
        raise DataError("the published method has no calibration for each machine: use fit")
    for number, rows in enumerate(machines, 1):
        if len(machines) > 1 and (count := (run_lengths(rows) > 0).sum()) < adaptation.FEWEST_ROWS:
            raise DataError(
                f"too little data of machine {number}: {count:,} rows, and at least "
                f"{adaptation.FEWEST_ROWS} are needed"
            )
    pooled = reference.joined(list(machines))
    fitting.check(pooled, sensors, settings, period_s)
    kinds = kinds or Kinds.of(pooled)
    del pooled
    siblings = _calibrations(machines, kinds, period_s)
    coverage = fitting.Coverage(max(map(len, machines)) * (period_s or 0), every)
    return fit_typical(machines, siblings, kinds, coverage, sensors, settings, period_s, context)


def fit_typical(
    machines: Sequence[Floats],
    siblings: Sequence[Records],
    kinds: Kinds,
    coverage: fitting.Coverage,
    sensors: tuple[str, ...],
    settings: Settings,
    period_s: float | None,
    context: Collection[str],
) -> Parameters:
    """The fit, once the calibrations are known."""
    rows = _typical(machines, siblings, kinds)
    model = fitting.fit(rows, sensors, settings, period_s, context, kinds=kinds, coverage=coverage)
    if len(machines) > 1:
        # Resolutions and stuck values are judged on values as they come.
        seen = traits.as_they_come(
            kinds.without_codes(reference.joined(list(machines))),
            model.quantizer.mean,
            model.scales,
        )
        model = replace(model, traits=replace(model.traits, **seen))
    return replace(model, siblings=tuple(siblings))


def _calibrations(
    machines: Sequence[Floats], kinds: Kinds, period_s: float | None
) -> list[Records]:
    """The first round goes by one machine. On rows of several, a regression would learn to tell
    them apart, and leave their differences unexplained."""
    siblings = np.stack([calibrations.unchanged(len(kinds.turn))] * len(machines))
    if len(machines) == 1:
        return list(siblings)
    rows = max(
        machines, key=lambda own: (np.isfinite(own).any(axis=0).sum(), np.isfinite(own).sum())
    )
    if len(rows) < defaults.FEWEST_ROWS or not np.isfinite(rows).any(axis=0).all():
        rows = _typical(machines, list(siblings), kinds)
    for done in range(_ROUNDS):
        fitted = _regression(
            _typical(machines, list(siblings), kinds) if done else rows, kinds, period_s
        )
        known = siblings if done else siblings[:0]
        siblings = np.stack([adaptation.learn(fitted, kinds, known, own) for own in machines])
        gain = 1 + siblings["slope"].mean(axis=0)  # The typical machine is their average.
        siblings = calibrations.of(
            (siblings["shift"] - siblings["shift"].mean(axis=0)) / gain,
            (1 + siblings["slope"]) / gain - 1,
        )
    return list(siblings)


def _regression(rows: Floats, kinds: Kinds, period_s: float | None) -> regression.Regression:
    signal = traits.without_glitches(kinds.watched(rows))
    scaling = traits.scaling(signal, kinds.counter)
    edges = validation.fold_edges(run_lengths(rows) > 0)
    scale = scaling.deviation * scaling.spread
    return regression.fit(signal, scale, ~scaling.steady, edges, period_s)[0]


def _typical(machines: Sequence[Floats], siblings: Sequence[Records], kinds: Kinds) -> Floats:
    if len(machines) == 1:
        return machines[0]
    pairs = zip(machines, siblings, strict=True)
    return reference.joined(
        [calibrations.to_typical(rows, calibration, kinds) for rows, calibration in pairs]
    )
