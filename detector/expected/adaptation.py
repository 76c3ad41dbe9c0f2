"""Learning a machine's calibration from a few of its rows.

Means and deviations of the rows say little: they depend on the load and the weather of those hours.
But on a typical machine each sensor's error has no mean, and does not move with its expected value.
The calibration is the smallest that makes both true, where "small" goes by how the siblings differ.
That also settles which of two sensors differs, if either would explain the errors.
"""

import numpy as np

from detector.errors import DataError
from detector.expected import features
from detector.expected.limits import SMALLEST_LIMIT
from detector.expected.regression import Regression, filled
from detector.expected.uncertainty import UNTRAINED
from detector.sensors import calibrations
from detector.sensors.kinds import NO_BASE, Kinds
from detector.support.arrays import Bools, Floats, Records

FEWEST_ROWS = 100

_GAIN, _OFFSET = 0.08, 0.1
"""How machines differ until siblings show it: in gain, and in deviations of offset."""
_LARGEST_EFFECT = 0.5  # In deviations: a gain of 8% is not usual for a voltage that varies by 1%.
_TAILS = 2  # Degrees of freedom. Most sensors of a machine differ little, and a few by much.
_EXACT = 0.005  # In deviations. No mean error is taken to be more telling.
_SLOPES = (-0.75, 3)  # A sensor may read from a quarter to four times the typical.
_OUTLYING = 6  # Times the median error, which a fault in up to half of the rows leaves small.
_ROUNDS = 4  # Of Gauss-Newton, as the expected values are not linear.
_NUDGE = 0.01  # In deviations, for their derivatives.
_FEWEST_PICKS, _MOST_PICKS = 400, 3_000
_LOST_INFLUENCE = 0.1  # In deviations. With more of its inputs missing, an error says nothing.


def spread(fitted: Regression, kinds: Kinds, siblings: Records) -> Floats:
    """(sensor, 2, 2): the covariance of a calibration's effect at the mean, in deviations, and its
    slope.

    What is usual for any machine counts as one more sibling.
    """
    lever = _levers(fitted, kinds) / fitted.scale
    gain = _GAIN / np.maximum(1, _GAIN * np.abs(lever) / _LARGEST_EFFECT) * (kinds.turn == 0)
    by_gain = np.c_[gain * lever, gain]
    by_offset = np.c_[_OFFSET * ~kinds.stepped, 0 * gain]
    seen = np.stack([effects(fitted, kinds, siblings), siblings["slope"]], axis=2)
    parts = np.concatenate([seen, [by_gain, by_offset]])
    moments = np.einsum("msi,msj->sij", parts, parts) / max(1, len(siblings))
    return np.asarray(moments + 1e-10 * np.eye(2))


def effects(fitted: Regression, kinds: Kinds, own: Records) -> Floats:
    """What calibrations add to each sensor at its mean, in its deviations."""
    return calibrations.difference(fitted.mean, own, kinds) / fitted.scale


def learn(fitted: Regression, kinds: Kinds, siblings: Records, rows: Floats) -> Records:
    """Raises DataError if the rows are too few."""
    values, movable = _standardised(fitted, kinds.watched(rows))
    sensors, inputs = np.arange(len(fitted.mean)), filled(values)
    rises = inputs - np.where(
        kinds.base == NO_BASE, 0, (inputs * fitted.scale)[:, kinds.base] / fitted.scale
    )
    terms = np.stack([movable, movable * rises], axis=2, dtype=np.float32)
    count = np.clip(min(len(values) // 20, _MOST_PICKS * 8 // len(sensors)), _FEWEST_PICKS, None)
    picks = np.arange(0, len(values), max(1, len(values) // min(count, _MOST_PICKS)))
    lost = (np.isnan(values[picks])[:, fitted.partners] * fitted.influence).sum(axis=2)
    usable = np.isfinite(values[picks]) & (lost < _LOST_INFLUENCE)
    # At first the running means have no history, which matters as far as a sensor reads them.
    unknown = np.exp(-picks[:, None] * fitted.rates) @ fitted.start_errors.T
    usable = usable / (1 + (unknown / (fitted.slow_errors + _EXACT)) ** 2)

    def by_partner(estimate: Floats) -> Floats:
        """(row, sensor, partner): its share of the expected value."""
        moved = inputs + np.einsum("nsi,si->ns", terms, estimate.astype(np.float32))
        moved = moved.clip(fitted.low - 4, fitted.high + 4)
        found = features.at_rows(moved, picks, fitted.rates, fitted.knots)
        return np.asarray(np.einsum("nspf,spf->nsp", found[:, fitted.partners], fitted.weights))

    prior = np.linalg.inv(spread(fitted, kinds, siblings))
    estimate: Floats = np.zeros((len(sensors), 2))
    for _ in range(_ROUNDS):
        parts = by_partner(estimate)
        expected = parts.sum(axis=2) + fitted.intercepts
        errors = inputs[picks] + (terms[picks] * estimate).sum(axis=2) - expected
        tests = _tests(errors, expected, usable) / (fitted.slow_errors + _EXACT)[:, None]
        slopes = np.zeros((len(sensors), 2, len(sensors), 2))
        slopes[sensors, :, sensors] = np.einsum("nsi,nsj->sij", tests, terms[picks])
        for j, nudge in enumerate(_NUDGE * np.eye(2)):
            change = np.einsum("nsi,nsp->spi", tests, by_partner(estimate + nudge) - parts) / _NUDGE
            for place, partners in enumerate(fitted.partners.T):
                slopes[sensors, :, partners, j] -= change[:, place]
        estimate = _step(slopes, np.einsum("nsi,ns->si", tests, errors), prior, estimate)
    slope = estimate[:, 1].clip(*_SLOPES) * (kinds.turn == 0)
    shift = estimate[:, 0] * fitted.scale - slope * _levers(fitted, kinds)
    return calibrations.of(shift * ~kinds.stepped, slope)


def _standardised(fitted: Regression, signal: Floats) -> tuple[Floats, Bools]:
    """The rows that hold values, and which of those a calibration can move. A zero where the fleet
    has none is a sensor that dropped out."""
    values = (signal - fitted.mean) / fitted.scale
    values[(signal == 0) & (np.abs(values - values.clip(fitted.low, fitted.high)) > UNTRAINED)] = (
        np.nan
    )
    present = np.isfinite(values).any(axis=1)
    if present.sum() < FEWEST_ROWS:
        raise DataError(
            f"too little data: {present.sum():,} rows, and at least {FEWEST_ROWS} are needed"
        )
    return values[present], signal[present] != 0


def _tests(errors: Floats, expected: Floats, usable: Floats) -> Floats:
    """(row, sensor, 2): weights that give the error's mean, and how far it moves with the expected
    value. Rows that the others contradict, such as an outage's, count little."""
    away = np.abs(errors - np.median(errors, axis=0))
    bound = np.maximum(_OUTLYING * np.median(away, axis=0), SMALLEST_LIMIT)
    weights = usable / (1 + (away / bound) ** 2) ** 2
    weights /= weights.sum(axis=0) + 1e-30
    swing = expected - (weights * expected).sum(axis=0)
    swing /= np.maximum(np.sqrt((weights * swing**2).sum(axis=0)), SMALLEST_LIMIT)
    return np.stack([weights, weights * swing], axis=2)


def _step(slopes: Floats, misfits: Floats, prior: Floats, estimate: Floats) -> Floats:
    """The likeliest calibration if the misfits were linear in it."""
    sensors, flat = np.arange(len(estimate)), slopes.reshape(estimate.size, -1)
    distances = np.einsum("si,sij,sj->s", estimate, prior, estimate)
    penalty = np.zeros_like(slopes)
    penalty[sensors, :, sensors] = prior * ((_TAILS + 2) / (_TAILS + distances))[:, None, None]
    target = flat.T @ (flat @ estimate.ravel() - misfits.ravel())
    return np.linalg.solve(flat.T @ flat + penalty.reshape(flat.shape), target).reshape(-1, 2)


def _levers(fitted: Regression, kinds: Kinds) -> Floats:
    """What a slope is multiplied by at each sensor's mean."""
    return fitted.mean - np.where(kinds.base == NO_BASE, 0, fitted.mean[kinds.base])
