"""Everything that a model has learned."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from detector.alarms import channels, episodes
from detector.alarms.evidence import FEATURES
from detector.memory.state import MOST_REGIMES
from detector.memory.tables import SENSOR, Tables
from detector.paper import bounds, configurations
from detector.paper.normality import Normality
from detector.paper.quantizer import Quantizer
from detector.paper.transitions import Series
from detector.relations.drift import SLOWED_RATE, DriftBasis
from detector.relations.law import LAGS, Design, Law
from detector.sensors.preparation import series_of
from detector.sensors.traits import Traits, increments
from detector.settings import Chosen
from detector.support.arrays import Floats, Ints
from detector.support.simd import padded


@dataclass(frozen=True)
class Regime:
    """One healthy way of running: its law, its thresholds, and a bounded sample of its rows.

    `centres` and `limits` are (channel, sensor): the healthy mean of each channel's input, and
    the evidence that gives a score of 1. Feedback may widen a limit by the factor in `widening`.
    """

    law: Law
    centres: Floats
    limits: Floats
    widening: Floats
    rows: Floats

    @classmethod
    def of(cls, law: Law, centres: Floats, limits: Floats, rows: Floats) -> "Regime":
        return cls(law, centres, limits, np.ones_like(limits), rows)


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
class Report:
    """How the fit did on training rows that it had not seen."""

    rows: int
    scored: int
    in_alarm: int


@dataclass(frozen=True)
class Parameters:
    """The first regime is the training data's. Feedback adds the others, and the signatures.

    Once feedback has grown `normality`, `trained` keeps what it was.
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

    def series(self, rows: Floats) -> Series:
        return series_of(rows, self.traits.counter, self.quantizer, self.settings)

    def design(self, rows: Floats) -> Design:
        return Design.of(self.series(rows), self.settings.stride)

    def watched(self, rows: Floats) -> Floats:
        """The rows as they are judged: each counter is replaced by its step."""
        return increments(rows, self.traits.counter)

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
        keys[0] = zlib.crc32(self.quantizer.mean.tobytes() + self.quantizer.deviation.tobytes())
        keys[1 : 1 + len(self.regimes)] = [
            zlib.crc32(r.law.offsets.tobytes()) for r in self.regimes
        ]
        keys[1 + MOST_REGIMES :] = [zlib.crc32(s.weights.tobytes()) for s in self.signatures]
        return keys

    @cached_property
    def tables(self) -> Tables:
        settings, normality, regimes = self.settings, self.normality, self.regimes
        pearson = settings.correlation == "pearson"
        sensors = np.zeros(len(self.sensors), SENSOR)
        for name in SENSOR.names or ():
            sensors[name] = getattr(
                self.quantizer if name in ("mean", "deviation") else self.traits, name
            )
        law = Law.of([regime.law for regime in regimes])
        shape = len(regimes), len(self.sensors), -1
        # A step into another regime breaks all relations until it has left the rows that they read.
        settling = episodes.CRITICAL_DELAY + (len(regimes) > 1) * (LAGS + 3) * settings.stride
        return Tables(
            n_q=int(settings.n_q),
            delta=int(settings.delta),
            stride=int(settings.stride),
            relation_rows=int((LAGS + 1) * settings.stride),
            window=int(settings.window),
            on_delay=int(max(settings.on_delay, settling) if regimes[1:] else settings.on_delay),
            critical_delay=int(settling),
            off_delay=int(settings.off_delay),
            published=bool(settings.published),
            pearson=pearson,
            switch_penalty=20.0 * settings.stride,
            sensors=sensors,
            longest_constant=self.traits.longest_constant,
            edges=self.quantizer.edges,
            regions=normality.index,
            lower=padded(normality.lower),
            upper=padded(normality.upper),
            bound_weights=padded(
                bounds.weights(normality.lower, normality.upper, settings.epsilon)
            ),
            starts=normality.starts,
            units=padded(configurations.directions(normality.vectors, pearson)),
            sources=law.sources.reshape(shape),
            sizes=law.sizes.reshape(shape[:2]),
            relations=law.index.reshape(shape),
            weights=law.weights,
            offsets=law.offsets,
            deviations=law.deviations,
            log_deviations=np.log(law.deviations),
            drift_rate=SLOWED_RATE if any(known.like_drift for known in self.signatures) else 1.0,
            directions=self.drift_basis.directions,
            drift_sensitivity=self.drift_basis.sensitivity[: 0 if settings.published else None],
            rates=1 / np.array(channels.spans(settings.window), np.float32),
            centres=np.array([regime.centres for regime in regimes], np.float32),
            gains=np.array(
                [settings.sensitivity / (r.limits * r.widening) for r in regimes], np.float32
            ),
            **self._filters(),
        )

    def _filters(self) -> dict[str, Any]:
        known, sensors = self.signatures, len(self.sensors)
        gains = np.array([self.settings.sensitivity / signature.limit for signature in known])

        def stacked(arrays: list[Floats], *shape: int) -> Floats:
            by_signature = np.moveaxis(np.reshape(arrays, (len(known), *shape)), 0, -1)
            return np.ascontiguousarray(by_signature * gains, np.float32)

        return {
            "filters": stacked([signature.weights for signature in known], sensors, FEATURES),
            "baselines": stacked([signature.baselines for signature in known], sensors),
            "like_drift": np.array([signature.like_drift for signature in known], np.bool_),
            "match_rates": np.array([1 / signature.span for signature in known], np.float32),
            "shares": np.array([s.shares for s in known], np.float32).reshape(-1, sensors),
        }
