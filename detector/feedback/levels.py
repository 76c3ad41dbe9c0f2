"""How far new rows lie from a model in the conditions that it knows.

A later fit must learn what is new in the conditions, and no more. What has moved in known
conditions may be a slow fault, so it is taken out of the rows first, unless a person accepted it.
"""

import warnings
from typing import NamedTuple

import numpy as np

from detector.expected.limits import NEVER, UNEXPLAINED
from detector.expected.prediction import LEAST_INFLUENCE
from detector.parameters import Parameters
from detector.support.arrays import Bools, Floats
from detector.support.medians import medians

NOTABLE = 0.25
"""In limits. A smaller mean error is chance."""

_KNOWN_SHARE = 0.05  # Of the rows. With fewer in known conditions, a level cannot be told.
_ROUNDS = 8  # Each moves one sensor. More do not move at once in a machine that is out of alarm.
_PLAIN = 3
"""Times what may pass for the seasons. A smaller move may be a partner's, and often goes back."""
_RESCALED = 1.5  # A gain beyond this, or its inverse, is a new range of the gauge.
_DEAD = 0.02  # The share of its expected swing that a dead or stuck gauge still shows.
_FOLLOWS = 0.5  # The correlation with its expected value that shows a gauge in a smaller unit.


class Moves(NamedTuple):
    """Each sensor now reads `shift` more than `gain` times what the model knew it to."""

    gain: Floats
    shift: Floats

    def undone(self, rows: Floats) -> Floats:
        """A stopped machine reads zero whatever has moved."""
        return np.where(rows == 0, 0, (rows - self.shift) / self.gain)

    def done(self, rows: Floats) -> Floats:
        return np.where(rows == 0, 0, rows * self.gain + self.shift)

    def only(self, sensors: Bools) -> "Moves":
        return Moves(np.where(sensors, self.gain, 1), self.shift * sensors)


def moves_in(model: Parameters, rows: Floats, accepted: Bools) -> Moves:
    """One sensor's move gives errors to all that read it. So the largest is taken out first, and
    those of the `accepted` sensors before any other."""
    assert model.expected
    fitted, limits = model.expected.regression, model.expected.limits.averages[-1]
    movable = (limits < NEVER) & ~model.traits.kinds.stepped & ~model.traits.context
    # One that never moved in training is a setting, which has no slow faults.
    movable &= (model.traits.kinds.turn == 0) & (model.traits.resolution > 0)
    moves = Moves(_gains(model, rows, accepted & movable), np.zeros(len(limits)))
    for _ in range(_ROUNDS):
        errors = known_errors(model, moves.undone(rows), accepted) * movable
        sizes = np.abs(errors) / limits
        if sizes.max() < NOTABLE:
            break
        first = accepted & (sizes >= NOTABLE) & (moves.shift == 0)
        sensor = (sizes * first if first.any() else sizes).argmax()
        moves.shift[sensor] += errors[sensor] * fitted.scale[sensor] * moves.gain[sensor]
    return moves


def are_plain(model: Parameters, moves: Moves) -> Bools:
    """The moves that are large enough to be a new zero or a new range of a sensor."""
    assert model.expected
    seasons = model.expected.limits.drift * model.expected.regression.scale
    return np.asarray((moves.gain != 1) | (np.abs(moves.shift) > _PLAIN * seasons))


def known_errors(model: Parameters, rows: Floats, accepted: Bools) -> Floats:
    """Each sensor's median error on the rows where all that it is expected from are within
    training, or 0 if there are too few. A sensor that is expected from none has no known level."""
    assert model.expected
    fitted, (low, high) = model.expected.regression, model.trained_range()
    outside = ((rows < low) | (rows > high)) & ~accepted
    matters = fitted.influence > LEAST_INFLUENCE
    is_new = (outside[:, fitted.partners] & matters).any(axis=2)
    errors = np.where(is_new, np.nan, fitted.errors(model.watched(rows)))
    enough = np.isfinite(errors).sum(axis=0) > _KNOWN_SHARE * np.isfinite(rows).any(axis=1).sum()
    is_explained = model.expected.limits.noise < UNEXPLAINED
    return np.where(enough & is_explained, medians(errors), 0)


def without_dead_gauges(model: Parameters, rows: Floats) -> Floats:
    """With its expected value in place of a gauge that stands still far from it, as in scoring."""
    assert model.expected
    fitted, limits = model.expected.regression, model.expected.limits.averages[-1]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        is_still = np.nanstd(rows, axis=0) < _DEAD * fitted.scale * model.traits.spread
    means = np.where(np.isfinite(rows), fitted.mean, np.nan)
    errors = fitted.errors(model.watched(np.where(is_still, means, rows)))
    expected = np.clip(means - errors * fitted.scale, *model.readings())
    is_dead = is_still & (np.abs(medians(rows - expected)) > limits * fitted.scale)
    is_dead &= ~(_correlations(rows, expected) > _FOLLOWS)
    return np.where(is_dead & ~model.traits.kinds.stepped, expected, rows)


def _correlations(one: Floats, other: Floats) -> Floats:
    """Of each pair of columns, or NaN."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        one, other = (each - np.nanmean(each, axis=0) for each in (one, other))
        size = np.nanstd(one, axis=0) * np.nanstd(other, axis=0)
        return np.asarray(np.nanmean(one * other, axis=0) / size)


def _gains(model: Parameters, rows: Floats, asked: Bools) -> Floats:
    assert model.expected
    fitted = model.expected.regression
    expected = rows - fitted.errors(model.watched(rows)) * fitted.scale
    is_large = np.abs(expected) > np.abs(model.readings()).max(axis=0) / 4
    ratios = medians(np.where(is_large, rows, np.nan) / np.where(is_large, expected, 1))
    is_rescaled = (ratios > _RESCALED) | ((ratios > 0) & (ratios < 1 / _RESCALED))
    return np.where(asked & is_rescaled & (model.readings()[0] >= -fitted.scale), ratios, 1)
