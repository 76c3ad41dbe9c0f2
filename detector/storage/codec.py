"""A model as bytes. The kernel checks no index, so a model is checked here before it is used."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from detector.alarms.channels import AVERAGED, CHANNELS
from detector.alarms.dynamics import FEATURES
from detector.errors import ModelFormatError
from detector.expected import features
from detector.expected.features import PARTNERS
from detector.expected.limits import SPANS
from detector.expected.regression import BINS
from detector.memory.state import CALIBRATION, MOST_REGIMES, MOST_SIGNATURES
from detector.memory.tables import EXCUSE
from detector.paper.normality import Normality
from detector.parameters import Expected, Parameters
from detector.relations.law import TERMS, WIDTH
from detector.sensors.codes import MOST_CODES
from detector.sensors.kinds import NO_BASE
from detector.sensors.traits import RESOLUTIONS, RESTING
from detector.storage import version1, version2
from detector.support.arrays import Bools, Floats, Records
from detector.support.envelope import Format

FORMAT = Format(
    "model", b"PWDM", Parameters, upgrades=(version1.model, version2.model), packed=True
)

_Rule = tuple[Any, Any, tuple[int, ...]]
"""An array, its type and its shape. A length of -1 is any."""


def dump(model: Parameters) -> bytes:
    return FORMAT.pack(model)


def load(data: bytes) -> Parameters:
    model = FORMAT.unpack(data)
    settings = model.settings
    counts = settings.n_q, settings.delta, settings.window, settings.step
    chosen = all((*counts, settings.on_delay, settings.off_delay))
    if not (chosen and all(_has(*rule) for rule in _rules(model)) and all(_in_range(model))):
        raise ModelFormatError("the model is damaged: its parts do not fit together")
    return model


def _has(array: Any, kind: Any, shape: tuple[int, ...]) -> bool:
    lengths = zip(array.shape, shape, strict=False)
    same = array.ndim == len(shape) and all(wanted in (-1, found) for found, wanted in lengths)
    return bool(same and array.dtype == np.dtype(kind))


def _rules(model: Parameters) -> Iterator[_Rule]:
    sensors, n_q = len(model.sensors), model.settings.n_q
    size, codes = model.settings.delta - 1 + sensors, n_q**2 + 2
    yield model.quantizer.mean, "f8", (sensors,)
    yield model.quantizer.deviation, "f8", (sensors,)
    yield model.quantizer.edges, "f8", (sensors, n_q - 1)
    yield from _each(model.traits, sensors, "f8", resting=RESTING, longest_constant=RESOLUTIONS)
    yield from _each(model.traits.kinds, sensors, "f8", codes=MOST_CODES)
    yield model.traits.kinds.code_rows, "i4", (sensors,)
    yield model.traits.kinds.base, "i4", (sensors,)
    yield model.excuses, EXCUSE, (-1,)
    for own in _calibrations(model):
        yield own, CALIBRATION, (sensors,)
    if model.expected:
        yield from _of_expected(model.expected, sensors)
    yield model.drift_basis.directions, "f4", (sensors, sensors)
    yield model.drift_basis.sensitivity, "f4", (sensors,)
    for normality in _normalities(model):
        yield normality.index, "i4", (sensors, n_q**2)
        yield normality.lower, "f4", (-1, size)
        yield normality.upper, "f4", normality.lower.shape
        yield normality.starts, "i4", (len(normality.lower) + 1,)
        yield normality.vectors, "f4", (-1, size)
    for regime in model.regimes:
        law = regime.law
        yield law.sources, "i4", (sensors, WIDTH)
        yield law.sizes, "i4", (sensors,)
        yield law.index, "i4", (sensors, codes)
        yield law.weights, "f4", (-1, WIDTH)
        yield from ((array, "f4", (len(law.weights),)) for array in (law.offsets, law.deviations))
        yield regime.centres, "f8", (AVERAGED, sensors)
        yield from (
            (array, "f8", (CHANNELS, sensors)) for array in (regime.limits, regime.widening)
        )
        yield regime.rows, "f8", (-1, sensors)
        yield regime.expected_offsets, "f8", (sensors,)
        yield regime.expected_widening, "f8", (sensors,)
    for known in model.signatures:
        yield known.rows, "f8", (-1, sensors)
        yield known.pattern, "f4", (sensors, codes)
        yield known.weights, "f4", (sensors, FEATURES)
        yield from ((array, "f4", (sensors,)) for array in (known.baselines, known.shares))


def _each(part: Any, sensors: int, kind: str, **widths: int) -> Iterator[_Rule]:
    """A rule for each array of a part that has an entry, or so many, for each sensor."""
    for field in fields(part):
        if field.type in (Bools, Floats):
            shape = (sensors, widths[field.name]) if field.name in widths else (sensors,)
            yield getattr(part, field.name), "?" if field.type == Bools else kind, shape


def _of_expected(expected: Expected, sensors: int) -> Iterator[_Rule]:
    fitted, limits = expected.regression, expected.limits
    yield from ((array, "f8", (sensors,)) for array in (fitted.mean, fitted.scale))
    for array in (
        fitted.low,
        fitted.high,
        fitted.intercepts,
        fitted.usual_speed,
        fitted.slow_errors,
        limits.noise,
        limits.drift,
    ):
        yield array, "f4", (sensors,)
    yield fitted.log_density, "f4", (sensors, BINS)
    yield fitted.rates, "f4", (features.LAGS,)
    yield fitted.knots, "f4", (sensors, features.HINGES)
    yield fitted.partners, "i4", (sensors, PARTNERS)
    yield fitted.weights, "f4", (sensors, PARTNERS, features.FEATURES)
    yield fitted.influence, "f4", (sensors, PARTNERS)
    yield fitted.start_errors, "f4", (sensors, features.LAGS)
    yield limits.averages, "f4", (len(SPANS), sensors)


def _in_range(model: Parameters) -> Iterator[bool]:
    def within(array: Any, low: int, high: int) -> bool:
        return bool(((low <= array) & (array <= high)).all())

    yield len(set(model.sensors)) == len(model.sensors) > 0
    yield 1 <= len(model.regimes) <= MOST_REGIMES and len(model.signatures) <= MOST_SIGNATURES
    scale = model.quantizer.deviation * model.traits.spread
    yield bool(np.isfinite(model.quantizer.mean + scale).all() and (scale > 0).all())
    yield not model.traits.context.all() and (model.period_s is None or model.period_s > 0)
    yield within(model.traits.kinds.base, NO_BASE, len(model.sensors) - 1)
    yield 0 <= model.maturity <= 1 and all(
        (own["slope"] > -1).all() for own in _calibrations(model)
    )
    if model.expected:
        fitted = model.expected.regression
        yield within(fitted.partners, 0, len(model.sensors) - 1)
        yield bool(((fitted.rates > 1e-9) & (fitted.rates <= 1)).all() and (fitted.scale > 0).all())
    for normality in _normalities(model):
        yield within(normality.index, -1, len(normality.lower) - 1)
        yield within(normality.starts, 0, len(normality.vectors))
    for regime in model.regimes:
        yield within(regime.law.sources, 0, len(model.sensors) * TERMS - 1)
        yield within(regime.law.sizes, 1, WIDTH)
        yield within(regime.law.index, 0, len(regime.law.weights) - 1)
        yield bool(
            (regime.limits * regime.widening > 0).all() and (regime.law.deviations > 0).all()
        )
        yield len(regime.rows) > 0 and bool((regime.expected_widening >= 1).all())
    yield all(known.span >= 1 and known.limit > 0 for known in model.signatures)


def _calibrations(model: Parameters) -> list[Records]:
    return [*model.siblings, *([] if model.own is None else [model.own])]


def _normalities(model: Parameters) -> list[Normality]:
    return [model.normality, *([model.trained] if model.trained else [])]
