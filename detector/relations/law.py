"""Fitting `law`: the linear relations that tie a sensor's present value to the rest.

A relation reads block means over `stride` rows, which keeps noise out of it. Each sensor offers
five terms: its level now and one stride ago, and its changes over the last three strides.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from detector.paper import transitions
from detector.paper.quantizer import MISSING
from detector.paper.transitions import Series
from detector.relations import selection
from detector.sensors.traits import Traits
from detector.support.arrays import Bools, Floats, Ints

NOW, BEFORE, CHANGE = range(3)
LAGS = 3
TERMS = CHANGE + LAGS
WIDTH = 16
"""The most terms in one relation, the sensor's own present value included."""

_MOST_ROWS = 150_000  # With the next, it bounds the time and memory of a fit.
_MOST_VALUES = 20_000_000
_LONGEST_HOLE = 3  # Rows that are bridged by a straight line.
_OUTLIER = 6  # Deviations beyond which a row is left out of the second fit.


class Design(NamedTuple):
    """Rows to fit on: their terms (sensor * TERMS + term), and transitions one stride earlier."""

    terms: Floats
    codes: Ints
    usable: Bools  # (row, sensor)
    positions: Ints

    @classmethod
    def of(cls, series: Series, stride: int) -> "Design":
        scaled, codes, runs = series
        sensors = scaled.shape[1]
        positions = np.flatnonzero(runs >= (LAGS + 1) * stride)
        most = min(_MOST_ROWS, _MOST_VALUES // (TERMS * sensors))
        positions = positions[:: 1 + len(positions) // most]
        filled = _bridged(scaled)
        means = [
            sum(filled[positions - lag * stride - k] for k in range(stride)) / stride
            for lag in range(LAGS + 1)
        ]
        changes = [means[lag] - means[lag + 1] for lag in range(LAGS)]
        terms = np.stack([means[0], means[1], *changes], axis=2, dtype=np.float32)
        usable = np.asarray(np.isfinite(terms).all(axis=2))
        complete = np.asarray(usable.all(axis=1))
        if complete.sum() > 0.4 * len(complete):
            usable &= complete[:, None]
        flat = np.nan_to_num(terms).reshape(len(positions), sensors * TERMS)
        return cls(flat, codes[positions - stride], usable, positions)

    def without(self, start: int, stop: int, most_values: int) -> "Design":
        kept = np.flatnonzero((self.positions < start) | (self.positions >= stop))
        kept = kept[:: 1 + self.codes.size // most_values]
        return Design(self.terms[kept], self.codes[kept], self.usable[kept], self.positions[kept])


@dataclass(frozen=True)
class Law:
    """Relation r gives the standardised residual `offsets[r] + weights[r] @ terms[sources]`.

    `index[sensor, code]` is a transition's relation. After the transitions come two more columns:
    the one relation for all transitions, and one that needs no other sensor.
    """

    sources: Ints
    sizes: Ints
    index: Ints
    weights: Floats
    offsets: Floats
    deviations: Floats

    @classmethod
    def fit(cls, design: Design, traits: Traits, n_q: int, stride: int) -> "Law":
        sensors = design.codes.shape[1]
        selector = selection.Selector(design.terms, design.usable, stride)
        return cls.of(
            [_sensor_law(design, selector, traits, s, n_q, stride) for s in range(sensors)]
        )

    @classmethod
    def of(cls, parts: list["Law"]) -> "Law":
        """The laws of single sensors as one."""
        firsts = np.cumsum([0, *(len(part.weights) for part in parts)])
        return cls(
            np.vstack([part.sources for part in parts]),
            np.concatenate([part.sizes for part in parts]),
            np.vstack(
                [p.index + first for p, first in zip(parts, firsts, strict=False)], dtype=np.int32
            ),
            np.vstack([part.weights for part in parts]),
            np.concatenate([part.offsets for part in parts]),
            np.concatenate([part.deviations for part in parts]),
        )

    def part(self, sensor: int) -> "Law":
        one, index = slice(sensor, sensor + 1), self.index[sensor : sensor + 1]
        own = slice(index.min(), index.max() + 1)
        rows = self.weights[own], self.offsets[own], self.deviations[own]
        return Law(self.sources[one], self.sizes[one], index - index.min(), *rows)

    def residuals(self, design: Design, sensor: int) -> tuple[Floats, Ints]:
        """A sensor's residual on each usable row, and the relation that gave it."""
        rows = design.usable[:, sensor]
        codes = design.codes[rows, sensor]
        chosen = self.index[sensor, np.where(codes == MISSING, POOLED, codes)]
        terms = design.terms[rows][:, self.sources[sensor]]
        return np.einsum("ij,ij->i", terms, self.weights[chosen]) + self.offsets[chosen], chosen


POOLED, ALONE = -2, -1


class _Fit(NamedTuple):
    weights: Floats
    offset: float
    variance: float  # Of a residual on new rows, noise floor included.
    errors: Floats


def _sensor_law(
    design: Design, selector: selection.Selector, traits: Traits, sensor: int, n_q: int, stride: int
) -> Law:
    rows = np.flatnonzero(design.usable[:, sensor])
    codes = design.codes[rows, sensor]
    sources = _sources(selector, traits, sensor, design.codes[:, sensor])
    terms = design.terms[:, sources][rows].astype(np.float64)
    floors = traits.floor[sources // TERMS] * np.where(sources % TERMS >= CHANGE, 2**0.5, 1)
    pooled = _solve(terms, floors, stride)
    typical = np.abs(pooled.errors) < _OUTLIER * pooled.variance**0.5
    if not typical.all():
        pooled = _solve(terms, floors, stride, typical)
    own = sources // TERMS == sensor
    alone = _solve(terms[:, own], floors[own], stride)
    weights = np.zeros(len(sources))
    weights[own] = alone.weights
    fits = [pooled, alone._replace(weights=weights)]
    index = np.zeros((1, n_q**2 + 2), np.int32)
    index[0, ALONE] = 1
    for code, visit in [] if traits.wandering[sensor] else transitions.visits(codes):
        if local := _local(terms[visit], floors, stride, pooled, pooled.errors[visit]):
            index[0, code] = len(fits)
            fits.append(local)
    deviations = np.sqrt([fit.variance for fit in fits])
    padding = WIDTH - len(sources)
    scaled = np.pad([fit.weights for fit in fits], ((0, 0), (0, padding))) / deviations[:, None]
    return Law(
        np.pad(sources, (0, padding), mode="edge")[None].astype(np.int32),
        np.array([len(sources)], np.int32),
        index,
        scaled.astype(np.float32),
        ([fit.offset for fit in fits] / deviations).astype(np.float32),
        deviations.astype(np.float32),
    )


def _sources(selector: selection.Selector, traits: Traits, sensor: int, codes: Ints) -> Ints:
    """The terms of a sensor's relations. The first is the one that they explain.

    Two wandering levels agree by chance all too easily. They are used only if they tie the sensor
    down closely; otherwise a wandering sensor is judged by its changes alone.
    """
    owner, term = np.divmod(np.arange(len(traits.floor) * TERMS), TERMS)
    own = owner == sensor
    allowed = np.where(own, (term != NOW) & (term != CHANGE), ~traits.derived[owner])
    level = sensor * TERMS + NOW
    spurious = allowed & traits.wandering[owner] & (term < CHANGE)
    floors = traits.floor[owner]
    groups = None if traits.wandering[sensor] else codes
    first = sensor * TERMS + CHANGE if traits.wandering[sensor] else level
    safe = selector.choose(sensor, first, allowed & ~spurious, floors, groups, WIDTH - 1)
    if spurious.any():
        tied = selector.choose(sensor, level, allowed & ~own & (term == NOW), floors, None, 3)
        if tied.unexplained < 0.05 * traits.spread[sensor] ** 2:
            full = selector.choose(sensor, level, allowed, floors, groups, WIDTH - 1)
            if full.unexplained < 0.9 * safe.unexplained:
                return np.array([level, *full.terms])
    return np.array([first, *safe.terms])


def _solve(terms: Floats, floors: Floats, stride: int, rows: Bools | None = None) -> _Fit:
    """Least squares of the first term on the others, as if each carried noise at its floor."""
    used = terms if rows is None else terms[rows]
    count, size = used.shape
    if count <= size + 1:
        return _Fit(np.eye(size)[0], 0.0, 1.0, terms[:, 0])
    mean = used.mean(axis=0)
    covariance = used.T @ used / count - np.outer(mean, mean)
    noisy = covariance + np.diag(floors**2)
    weights = np.concatenate([[1.0], -np.linalg.solve(noisy[1:, 1:], noisy[1:, 0])])
    seen = max(0.0, weights @ covariance @ weights) * count / (count - size)
    variance = seen * (1 + size * stride / count) + ((weights * floors) ** 2).sum()
    return _Fit(weights, -weights @ mean, variance, terms @ weights - weights @ mean)


def _local(terms: Floats, floors: Floats, stride: int, pooled: _Fit, errors: Floats) -> _Fit | None:
    """A transition's own relation if clearly better, or else its own deviation, or nothing."""
    count, size = terms.shape
    independent, noise = count / stride**0.5, ((pooled.weights * floors) ** 2).sum()
    if count >= 3 * size + 10:
        local = _solve(terms, floors, stride)
        gain = independent * np.log(
            (np.mean(errors**2) + noise) / (np.mean(local.errors**2) + noise)
        )
        if gain > size * np.log(count) + 5:
            return local
    prior = 20
    variance = (np.sum(errors**2) + count * noise + prior * pooled.variance) / (count + prior)
    differs = independent * np.log(variance / pooled.variance) ** 2 > 20
    return pooled._replace(variance=variance) if differs else None


def _bridged(scaled: Floats) -> Floats:
    """The rows, with a straight line across each short hole."""
    filled = scaled.copy()
    for column in filled.T:
        known = np.flatnonzero(~np.isnan(column))
        if 1 < len(known) < len(column):
            holes = np.flatnonzero(np.isnan(column))
            after = np.searchsorted(known, holes).clip(1, len(known) - 1)
            inside = (known[after - 1] < holes) & (holes < known[after])
            holes = holes[inside & (known[after] - known[after - 1] <= _LONGEST_HOLE + 1)]
            column[holes] = np.interp(holes, known, column[known])
    return filled
