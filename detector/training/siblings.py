"""A machine beside its siblings: its calibration, and where that is out of the ordinary."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from detector.errors import DataError
from detector.expected import adaptation
from detector.expected.limits import SPANS
from detector.expected.regression import Regression
from detector.parameters import Parameters
from detector.sensors import calibrations
from detector.sensors.kinds import NO_BASE, Kinds
from detector.support.arrays import Floats, Records
from detector.support.averages import running_mean
from detector.support.numbers import rounded
from detector.training.fitting import DAY_S

FAR = 4.0
"""Spreads from the siblings' median at which a machine differs from them."""

_USUAL, _OVER_USUAL = 0.9, 3
"""A limit is at least three times the error that 90% of the machine's own rows stay under."""
_LARGEST_MISFIT = 3
_FEWEST_SIBLINGS = 2
_LEAST_SPREAD = 0.6  # Of what is usual for any machine. A few siblings may agree by chance.


class Difference(NamedTuple):
    """How a sensor reads beside the typical machine's, in average conditions.

    Attributes:
        size: In the sensor's own units.
        typical: What the typical machine reads then.
        spreads: Its distance from the siblings. NaN if they are too few to tell.
        far: It is far from them, and by enough to matter.
    """

    sensor: str
    size: float
    typical: float
    spreads: float
    far: bool

    def __str__(self) -> str:
        precision = abs(self.size) / 5 or 1
        size, typical = (rounded(number, precision) for number in (abs(self.size), self.typical))
        side = "above" if self.size > 0 else "below"
        return f"{self.sensor} reads {size} {side} the typical {typical}"


def calibrate(model: Parameters, rows: Floats, every: int = 1) -> Records:
    """The calibration of the machine that these healthy rows are from. Raises DataError.

    The rows may be one in `every` of its feed. Those of less than a day show few of its loads and
    little weather, so they leave a margin.
    """
    fitted, kinds = _regression(model), model.traits.kinds
    if every > 1:
        fitted = replace(fitted, rates=np.minimum(fitted.rates * every, 1))
        rows = np.where(kinds.stepped, np.nan, rows)
    calibration = _learned(fitted, kinds, _siblings(model), rows)
    seen_s = np.isfinite(rows).any(axis=1).sum() * every * (model.period_s or np.inf)
    calibration["margin"] = max(0, 1 - seen_s / DAY_S)
    assert model.expected
    limits = model.expected.limits.averages[-1]
    # A large correction is a rough one, but a small one leaves the sensor as well known as it was.
    most = (np.abs(adaptation.effects(fitted, kinds, calibration)) / limits - 1).clip(
        0, _LARGEST_MISFIT
    )
    if not most.any():
        return calibration
    errors = fitted.errors(kinds.watched(calibrations.to_typical(rows, calibration, kinds)))
    for sensor in np.flatnonzero(most):
        own = errors[np.isfinite(errors[:, sensor]), sensor][int(2 / fitted.rates[-1]) :]
        if len(own) >= adaptation.FEWEST_ROWS:
            usual = np.quantile(np.abs(running_mean(own, SPANS[1])), _USUAL)
            calibration["misfit"][sensor] = np.clip(
                _OVER_USUAL * usual / limits[sensor] - 1, 0, most[sensor]
            )
    return calibration


def _learned(fitted: Regression, kinds: Kinds, siblings: Records, rows: Floats) -> Records:
    """A sensor that the rows lack would leave those that read it uncalibrated, so it is taken to
    read as a first calibration expects."""
    first = adaptation.learn(fitted, kinds, siblings, rows)
    if not (absent := np.isnan(rows).all(axis=0) & ~kinds.stepped).any():
        return first
    means = np.where(np.isfinite(rows).any(axis=1, keepdims=True), fitted.mean, np.nan)
    typical = np.where(absent, means, calibrations.to_typical(rows, first, kinds))
    expected = typical - fitted.errors(kinds.watched(typical)) * fitted.scale
    calibration = adaptation.learn(fitted, kinds, siblings, np.where(absent, expected, rows))
    calibration[absent] = 0
    return calibration


def differences(model: Parameters, calibration: Records) -> list[Difference]:
    """A machine that the model was fitted on is compared with the rest."""
    fitted, kinds = _regression(model), model.traits.kinds
    others = _siblings(model)[(_siblings(model) != calibration).any(axis=1)]
    sizes = calibrations.to_own(fitted.mean[None], calibration, kinds)[0] - fitted.mean
    sizes = np.where(kinds.turn > 0, -calibration["shift"], sizes)
    spreads, far = np.full(len(sizes), np.nan), np.zeros(len(sizes), np.bool_)
    if len(others) >= _FEWEST_SIBLINGS:
        assert model.expected
        theirs = np.array([_sizes(model, other) for other in others])
        centre = np.median(theirs, axis=0)
        usual = np.sqrt(adaptation.spread(fitted, kinds, others[:0])[:, 0, 0])
        distance = np.abs(_sizes(model, calibration) - centre)
        spreads = distance / np.hypot(_scatter(theirs - centre), _LEAST_SPREAD * usual)
        far = (spreads > FAR) & (distance > model.expected.limits.averages[-1])
    columns = sizes, fitted.mean, spreads, far & ~model.traits.context
    return list(map(Difference, model.sensors, *(column.tolist() for column in columns)))


def bridge(old: Parameters, new: Parameters, shared: list[tuple[int, int]]) -> Records:
    """The calibration, on the new model, of the old model's typical machine.

    `shared` has the places, among each model's siblings, of the machines that both were fitted on.
    With none, it is learned from the rows that the old model keeps. Raises DataError.
    """
    if not shared:
        return calibrate(new, columns(old.healthy_rows(0), old.sensors, new.sensors, np.nan))
    slopes, means = [], []
    for before, after in shared:
        point = calibrations.to_own(
            _regression(old).mean[None], old.siblings[before], old.traits.kinds
        )
        point = columns(point, old.sensors, new.sensors, np.nan)
        gain = columns(1 + old.siblings[before]["slope"], old.sensors, new.sensors, 1)
        slopes.append((1 + new.siblings[after]["slope"]) / gain - 1)
        means.append(calibrations.to_typical(point, new.siblings[after], new.traits.kinds)[0])
    start = columns(_regression(old).mean, old.sensors, new.sensors, np.nan)
    return _through(new, start, np.mean(means, axis=0), np.mean(slopes, axis=0))


def carried(calibration: Records, old: Parameters, new: Parameters, between: Records) -> Records:
    """A calibration on the old model as one on the new. `between` is their bridge."""
    mean = _regression(old).mean[None]
    start = columns(
        calibrations.to_own(mean, calibration, old.traits.kinds), old.sensors, new.sensors, np.nan
    )
    end = calibrations.to_typical(
        columns(mean, old.sensors, new.sensors, np.nan), between, new.traits.kinds
    )
    gain = columns(1 + calibration["slope"], old.sensors, new.sensors, 1) * (1 + between["slope"])
    moved = _through(new, start[0], end[0], gain - 1)
    moved["margin"] = calibration["margin"].max()
    moved["misfit"] = columns(calibration["misfit"], old.sensors, new.sensors, 0)
    return moved


def columns(
    values: Floats, sensors: tuple[str, ...], wanted: tuple[str, ...], fill: float
) -> Floats:
    """With the last axis in the order of `wanted`."""
    padded = np.concatenate([values, np.full((*values.shape[:-1], 1), fill)], axis=-1)
    places = [sensors.index(name) if name in sensors else -1 for name in wanted]
    return np.ascontiguousarray(padded[..., places])


def _through(model: Parameters, start: Floats, end: Floats, slope: Floats) -> Records:
    """The calibration with these slopes that takes one row to another. A sensor with no value has
    none."""
    kinds, known = model.traits.kinds, np.isfinite(start + end)
    start, slope = (
        np.where(known, start, _regression(model).mean),
        slope * known * (kinds.turn == 0),
    )
    move, half = np.where(known, end - start, 0), kinds.turn / 2
    move = np.where(kinds.turn > 0, (move + half) % np.maximum(kinds.turn, 1) - half, move)
    lever = start - np.where(kinds.base == NO_BASE, 0, start[kinds.base])
    return calibrations.of((move - slope * lever) * ~kinds.stepped, slope)


def _sizes(model: Parameters, calibration: Records) -> Floats:
    """How far above the typical machine this one reads, in deviations."""
    effects = adaptation.effects(_regression(model), model.traits.kinds, calibration)
    return np.asarray(-effects / (1 + calibration["slope"]))


def _scatter(offsets: Floats) -> Floats:
    """Their deviation. Of five or more, one is left out, since it may be faulty itself."""
    squares = np.sort(offsets**2, axis=0)
    if len(squares) >= 5:
        return np.asarray(1.3 * np.sqrt(squares[:-1].sum(axis=0) / (len(squares) - 2)))
    return np.asarray(np.sqrt(squares.sum(axis=0) / (len(squares) - 1)))


def _siblings(model: Parameters) -> Records:
    return np.stack([calibrations.unchanged(len(model.sensors)), *model.siblings])[1:]


def _regression(model: Parameters) -> Regression:
    if model.expected is None:
        raise DataError(
            "this model has no expected values to learn a calibration from: fit it anew"
        )
    return model.expected.regression
