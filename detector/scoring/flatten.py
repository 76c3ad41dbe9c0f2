"""From a model to the flat tables that the kernel reads."""

from typing import Any

import numpy as np

from detector.alarms import channels, episodes
from detector.alarms.dynamics import FEATURES
from detector.expected.features import FIRST_LAG
from detector.expected.limits import SMALLEST_LIMIT
from detector.expected.regression import Regression
from detector.memory.tables import EXPECTED_SENSOR, SENSOR, ExpectedTables, Tables
from detector.parameters import Expected, Parameters
from detector.relations.drift import SLOWED_RATE
from detector.relations.law import LAGS, TERMS, Law
from detector.scoring.context import suggested
from detector.sensors.codes import FEWEST_LEVELS
from detector.support.arrays import Floats
from detector.support.blocks import padded, padded_size
from detector.support.columns import Columns, by_field

SLOW_ROWS, SLOW_S = 1_500, 86_400
"""A level is a mean over a day, which evens out the daily cycle, and over this many rows."""

BASE_LIMIT = 1.5 * SMALLEST_LIMIT
"""The smallest limit of a sensor that others rise above. Ambient moves less than a bearing does, so
a hot bearing would else take it over its limit first."""

PROVISIONAL, PROVISIONAL_DYNAMICS = 3.0, 5.0
"""Factors on the limits of a model that has seen next to nothing. The first is for the smallest
limits of the expected values, and for their uncertainty. Few rows have widened the rest already."""

GROSS, GROSS_UNTIL = 0.1, 1 / 14
"""The share of its reading by which a sensor must be off at first. A few hours may not show that a
speed or a temperature moves at all. It fades over the first day of fourteen."""

UNSEEN_INFLUENCE = 0.5
"""In deviations: what any partner may turn out to be worth once it has left the range so far."""

_NEVER = 2**30


def flatten(model: Parameters) -> Tables:
    settings, regimes, traits = model.settings, model.regimes, model.traits
    fields = vars(traits) | vars(traits.kinds) | vars(model.quantizer)
    fields["largest"] = _largest(model)
    law = Law.of([regime.law for regime in regimes])
    owner, term = np.divmod(law.sources, TERMS)
    shape = len(regimes), len(model.sensors), -1
    # A step into another regime breaks all relations until it has left the rows that they read.
    switching = episodes.CRITICAL_DELAY + (len(regimes) > 1) * (LAGS + 3) * settings.stride
    sensitivity = settings.sensitivity / _caution(model, PROVISIONAL_DYNAMICS)
    gains = [sensitivity * ~traits.context / (r.limits * r.widening) for r in regimes]
    slow_rows = max(SLOW_ROWS, SLOW_S / (model.period_s or np.inf))
    return Tables(
        n_q=int(settings.n_q),
        delta=int(settings.delta),
        stride=int(settings.stride),
        relation_rows=int((LAGS + 1) * settings.stride),
        window=int(settings.window),
        step=int(settings.step),
        on_delay=int(max(settings.on_delay, switching) if regimes[1:] else settings.on_delay),
        critical_delay=int(switching),
        off_delay=int(settings.off_delay),
        settling=int(max(2 * settings.delta, (LAGS + 1) * settings.stride)),
        published=bool(settings.published),
        provisional=bool(model.maturity < 1),
        pearson=settings.correlation == "pearson",
        epsilon=float(settings.epsilon),
        switch_penalty=20.0 * settings.stride,
        drift_rate=SLOWED_RATE if any(known.like_drift for known in model.signatures) else 1.0,
        slow_rows=int(min(slow_rows, _NEVER)),
        expected=_expected(model),
        sensors=_columns(SENSOR, len(model.sensors), fields),
        resting=padded(traits.resting.T),
        codes=padded(traits.kinds.codes.T),
        longest_constant=traits.longest_constant,
        edges=padded(model.quantizer.edges.T),
        trained_range=model.trained_range(),
        **model.regions()._asdict(),
        sources=(term * padded_size(len(model.sensors)) + owner).reshape(shape),
        sizes=law.sizes.reshape(shape[:2]),
        relations=law.index.reshape(shape),
        weights=law.weights,
        offsets=law.offsets,
        deviations=law.deviations,
        log_deviations=np.log(law.deviations),
        directions=padded(model.drift_basis.directions),
        drift_sensitivity=model.drift_basis.sensitivity[: 0 if settings.published else None],
        rates=1 / np.array(channels.spans(settings.window), np.float32),
        centres=padded(np.array([regime.centres for regime in regimes], np.float32)),
        gains=padded(np.array(gains, np.float32)),
        excuses=model.excuses,
        **_filters(model),
    )


def _columns(record: np.dtype[Any], count: int, fields: dict[str, Any]) -> Columns:
    table = np.zeros((), by_field(record, count))
    for name in record.names or ():
        table[name] = fields[name]
    return table


def _caution(model: Parameters, at_first: float) -> float:
    """A factor that falls to 1 as the model matures."""
    return 1 + (at_first - 1) * (1 - model.maturity)


def _largest(model: Parameters) -> Floats:
    """The most that each sensor has read, of either sign. Infinite where that says nothing of a
    gauge's scale: for steps, for a state with few values, and with no expected values."""
    traits = model.traits
    fine = (traits.resolution > 0) & (
        traits.resolution * FEWEST_LEVELS < np.ptp(model.readings(), axis=0)
    )
    largest = np.maximum(np.abs(model.readings()).max(axis=0), model.quantizer.deviation)
    return np.where(fine & ~traits.kinds.stepped, largest, np.inf)


def _warm_up_rows(fitted: Regression) -> Floats:
    """Each sensor's time constant, with half as much again for safety: the mean span of the running
    means that it reads. One that they move by under half a limit has no inertia to speak of."""
    weights = fitted.start_errors**2
    spans = weights @ (1 / fitted.rates) / (weights.sum(axis=1) + (SMALLEST_LIMIT / 2) ** 2)
    return np.asarray(1 + 1.5 * spans)


def _stops(model: Parameters, expected: Expected) -> Floats:
    """The ends of each sensor's range, where it has often rested at them. Else they are infinite,
    as they are after a brief training, in which any coarse reading rests."""
    fitted = expected.regression
    ends = (model.traits.resting[:, 1:].T - fitted.mean) / fitted.scale
    is_stop = np.isclose(ends, [fitted.low, fitted.high], atol=1e-3) & ~model.traits.kinds.stepped
    return np.where(is_stop & (not expected.is_brief), ends, [[-np.inf], [np.inf]])


def _expected(model: Parameters) -> ExpectedTables:
    tolerance = float(_caution(model, PROVISIONAL) / model.settings.sensitivity)
    if model.expected is None:
        one, two, three = (np.zeros((0,) * axes, np.float32) for axes in (1, 2, 3))
        arrays = one, two, two.astype(np.int32), two, three, two, two, three, two, two
        return ExpectedTables(
            np.zeros((), by_field(EXPECTED_SENSOR, 0)), *arrays, 0, False, tolerance
        )
    fitted, limits = model.expected.regression, model.expected.limits
    is_base = np.isin(np.arange(len(model.sensors)), model.traits.kinds.base)
    is_base |= np.isin(model.sensors, suggested(model))
    share = GROSS * max(0, 1 - model.maturity / GROSS_UNTIL)
    gross = np.asarray(share * np.abs(fitted.mean) / fitted.scale, np.float32)
    eased = np.maximum(limits.averages, gross) / _caution(model, PROVISIONAL)
    averages = np.maximum(eased, np.where(is_base, BASE_LIMIT, SMALLEST_LIMIT))
    floor, ceiling = _stops(model, model.expected)
    fields = vars(fitted) | vars(limits)
    fields |= {
        "floor": floor,
        "ceiling": ceiling,
        "intercept": fitted.intercepts,
        "rounding_scale": (model.quantizer.deviation / fitted.scale).clip(max=1e9) ** 2,
        "context": model.traits.context,
        "is_base": is_base,
        "least": model.readings()[0],
        "most": model.readings()[1],
        "warming": np.exp(-1 / _warm_up_rows(fitted)),
    }
    # In a short training span a wandering sensor is a trend, which fits anything by chance. Beyond
    # its range it then acts with the slope at that end, however little it mattered within.
    trends = model.traits.wandering[fitted.partners] & model.expected.is_brief
    influence = np.maximum(fitted.influence, fitted.end_slopes() * trends)
    is_partner = fitted.partners != np.arange(len(model.sensors))[:, None]
    influence = np.maximum(
        influence, is_partner * np.float32(UNSEEN_INFLUENCE * (1 - model.maturity))
    )
    widening = np.array([regime.expected_widening for regime in model.regimes], np.float32)
    return ExpectedTables(
        _columns(EXPECTED_SENSOR, len(model.sensors), fields),
        fitted.rates,
        *(padded(fitted.knots.T), padded(fitted.partners.T), padded(influence.T)),
        fitted.weights,
        padded(np.pad(fitted.start_errors, ((0, 0), (FIRST_LAG, 0)))),
        fitted.log_density,
        padded(np.asarray(averages * widening[:, None], np.float32)),
        padded(np.array([regime.expected_offsets for regime in model.regimes], np.float32)),
        padded(np.log(widening)),
        int(4 / fitted.rates[-1]),
        bool(model.expected.is_brief),
        tolerance,
    )


def _filters(model: Parameters) -> dict[str, Any]:
    known, sensors = model.signatures, len(model.sensors)
    gains = np.array([model.settings.sensitivity / signature.limit for signature in known])

    def stacked(arrays: list[Floats], *shape: int) -> Floats:
        by_signature = np.moveaxis(np.reshape(arrays, (len(known), *shape)), 0, -1)
        return padded(np.asarray(by_signature * gains, np.float32))

    return {
        "signatures": len(known),
        "filters": stacked([signature.weights for signature in known], sensors, FEATURES),
        "baselines": stacked([signature.baselines for signature in known], sensors),
        "like_drift": np.array([signature.like_drift for signature in known], np.bool_),
        "match_rates": padded(np.array([1 / signature.span for signature in known], np.float32)),
        "shares": padded(np.array([s.shares for s in known], np.float32).reshape(-1, sensors)),
    }
