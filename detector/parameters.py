"""Everything that a model has learned."""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from detector.expected.limits import Limits
from detector.expected.regression import Regression
from detector.expected.uncertainty import UNTRAINED
from detector.memory.state import MOST_REGIMES
from detector.memory.tables import EXCUSE
from detector.paper.normality import Normality, Regions
from detector.paper.quantizer import Quantizer
from detector.paper.transitions import Series
from detector.relations.drift import DriftBasis
from detector.relations.law import Design, Law
from detector.sensors import calibrations
from detector.sensors.preparation import series_of
from detector.sensors.traits import ACCURACY, Traits
from detector.settings import Chosen
from detector.support.arrays import Bools, Floats, Ints, Records


@dataclass(frozen=True)
class Regime:
    """One healthy way of running: its law, its thresholds, and a bounded sample of its rows.

    `centres` and `limits` are (channel, sensor): the healthy mean of each channel's input, and
    the evidence that gives a score of 1. Feedback may widen a limit by the factor in `widening`.
    The last two move each sensor's expected value, in its deviations, and widen its limits.
    """

    law: Law
    centres: Floats
    limits: Floats
    widening: Floats
    rows: Floats
    expected_offsets: Floats
    expected_widening: Floats

    @classmethod
    def of(cls, law: Law, centres: Floats, limits: Floats, rows: Floats) -> "Regime":
        ones = np.ones_like(limits)
        return cls(law, centres, limits, ones, rows, 0 * ones[0], ones[0])


@dataclass(frozen=True)
class Signature:
    """A confirmed fault: a sample of its rows, and a matched filter on the law's residuals.

    `pattern` (sensor, transition) is the fault's mean residual. The filter is `weights` (sensor,
    feature) less `baselines`, and its mean over `span` rows gives a score of 1 at `limit`. While
    the model knows a fault that is `like_drift`, it follows drift more slowly.
    """

    name: str
    rows: Floats
    pattern: Floats
    weights: Floats
    baselines: Floats
    shares: Floats
    span: float
    limit: float
    like_drift: bool


@dataclass(frozen=True)
class Expected:
    """`is_brief`: training was too short to show a day and a night. They were fitted on one row
    in `every`."""

    regression: Regression
    limits: Limits
    is_brief: bool
    every: int = 1


@dataclass(frozen=True)
class Distrusted:
    """Training rows `start` to `stop` - 1, in which the sensor was far from expected.

    By `treatment`, the `rows` were left out, or the `values` of that sensor, which stood still.
    Or they were `kept`, since training ends with them and they are how the machine runs now.
    """

    start: int
    stop: int
    sensor: str
    treatment: Literal["rows", "values", "kept"] = "rows"


@dataclass(frozen=True)
class Report:
    """How the fit did on training rows that it had not seen."""

    rows: int
    scored: int
    in_alarm: int
    distrusted: tuple[Distrusted, ...] = ()


@dataclass(frozen=True)
class Parameters:
    """The first regime is the training data's. Feedback adds the others, the `excuses` and
    the signatures.

    Once feedback has grown `normality`, `trained` keeps what it was. There are no `expected`
    values in the paper's preset, or in a model of format version 1.

    A model of a fleet is that of a typical machine, and keeps the calibrations of the `siblings`
    that it was fitted on. With `own` it is the model of one machine. Below a `maturity` of 1 it is
    provisional.
    """

    sensors: tuple[str, ...]
    settings: Chosen
    quantizer: Quantizer
    traits: Traits
    normality: Normality
    drift_basis: DriftBasis
    regimes: tuple[Regime, ...]
    report: Report
    signatures: tuple[Signature, ...] = ()
    trained: Normality | None = None
    expected: Expected | None = None
    period_s: float | None = None
    siblings: tuple[Records, ...] = ()
    own: Records | None = None
    maturity: float = 1.0
    excuses: Records = field(default_factory=lambda: np.zeros(0, EXCUSE))

    def series(self, rows: Floats) -> Series:
        return series_of(rows, self.traits.kinds, self.quantizer, self.settings)

    def design(self, rows: Floats) -> Design:
        return Design.of(self.series(rows), self.settings.stride)

    def watched(self, rows: Floats) -> Floats:
        """The rows as they are judged: counters as steps, and angles unwrapped."""
        return self.traits.kinds.watched(rows)

    def outside_training(self, rows: Floats, own: Records) -> Bools:
        """Which values lie clearly outside their sensor's range in training. `own` is the part of
        their machine, or of each row's."""
        low, high = self.trained_range()
        if own["slope"].any() or own["shift"].any():
            rows = rows + calibrations.difference(rows, own, self.traits.kinds) * (rows != 0)
        return np.asarray((rows < low) | (rows > high))

    def trained_range(self) -> Floats:
        """The low and the high end for each sensor. Without expected values there are none."""
        return self._trained_range

    def readings(self) -> Floats:
        """The least and the most that each sensor has read on healthy rows, as it is judged."""
        return self._readings

    def healthy_rows(self, regime: int) -> Floats:
        return self.regimes[regime].rows

    def regions(self) -> Regions:
        return self.normality.regions(self.settings)

    @cached_property
    def _readings(self) -> Floats:
        if self.expected is None:
            return self.trained_range()
        fitted = self.expected.regression
        low, high = ends = fitted.mean + np.array([fitted.low, fitted.high]) * fitted.scale
        trained, *taught = (self.watched(regime.rows) for regime in self.regimes)
        is_glitch = (trained < 2 * low - high) | (trained > 2 * high - low)
        seen = [ends, np.where(is_glitch, np.nan, trained), *taught]
        return np.array([np.fmin.reduce(np.vstack(seen)), np.fmax.reduce(np.vstack(seen))])

    @cached_property
    def _trained_range(self) -> Floats:
        if self.expected is None:
            return np.outer([-np.inf, np.inf], np.ones(len(self.sensors)))
        fitted, kinds = self.expected.regression, self.traits.kinds
        margin = np.where(kinds.counter | (kinds.turn > 0), np.inf, UNTRAINED * fitted.scale)
        ends = fitted.mean + np.array([fitted.low, fitted.high]) * fitted.scale
        seen = np.vstack([ends, *(kinds.without_codes(regime.rows) for regime in self.regimes)])
        margin = np.maximum(margin, ACCURACY * np.abs(fitted.mean))
        return np.array([np.fmin.reduce(seen) - margin, np.fmax.reduce(seen) + margin])

    @property
    def scales(self) -> Floats:
        """Each sensor's deviation in training, in its own units."""
        return self.quantizer.deviation * self.traits.spread

    def without_drift(self) -> "Parameters":
        """A model that takes every level as it comes."""
        return replace(
            self,
            drift_basis=replace(self.drift_basis, sensitivity=self.drift_basis.sensitivity[:0]),
        )

    @cached_property
    def keys(self) -> Ints:
        """Fingerprints of the scaling, each regime's law and each signature, padded with 0.

        They show what an asset's state from another version of the model still holds for.
        """
        keys = np.zeros(1 + MOST_REGIMES + len(self.signatures), np.int64)
        keys[0] = _checksum(self.quantizer.mean, self.quantizer.deviation)
        keys[1 : 1 + len(self.regimes)] = [_checksum(r.law.offsets) for r in self.regimes]
        keys[1 + MOST_REGIMES :] = [_checksum(s.weights) for s in self.signatures]
        return keys

    @cached_property
    def expected_keys(self) -> Ints:
        """The same for the expected values, and for each regime's offsets and limits on them."""
        keys = np.zeros(1 + MOST_REGIMES, np.int64)
        if expected := self.expected:
            keys[0] = _checksum(expected.regression.weights, expected.regression.mean)
            found = [_checksum(r.expected_offsets, r.expected_widening) for r in self.regimes]
            keys[1 : 1 + len(found)] = found
        return keys


def _checksum(*arrays: Floats) -> int:
    return zlib.crc32(b"".join(array.tobytes() for array in arrays))
