"""Everything that a model has learned, and the flat form of it that the kernel reads."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from detector import bounds, configurations
from detector.arrays import Floats, Ints
from detector.normality import Normality
from detector.quantizer import Quantizer
from detector.settings import Chosen


class Tables(NamedTuple):
    n_q: int
    delta: int
    window: int
    on_delay: int
    off_delay: int
    published: bool
    pearson: bool
    mean: Floats
    deviation: Floats
    edges: Floats
    regions: Ints
    lower: Floats
    upper: Floats
    weight: Floats
    starts: Ints
    units: Floats
    gain: Floats


@dataclass(frozen=True)
class Parameters:
    """`limits[sensor, channel]` is the evidence that gives a score of 1."""

    sensors: tuple[str, ...]
    settings: Chosen
    quantizer: Quantizer
    normality: Normality
    limits: Floats

    @cached_property
    def tables(self) -> Tables:
        settings, normality = self.settings, self.normality
        pearson = settings.correlation == "pearson"
        return Tables(
            n_q=int(settings.n_q),
            delta=int(settings.delta),
            window=int(settings.window),
            on_delay=int(settings.on_delay),
            off_delay=int(settings.off_delay),
            published=settings.published,
            pearson=pearson,
            mean=self.quantizer.mean,
            deviation=self.quantizer.deviation,
            edges=self.quantizer.edges,
            regions=normality.index,
            lower=normality.lower,
            upper=normality.upper,
            weight=bounds.weights(normality.lower, normality.upper, settings.epsilon),
            starts=normality.starts,
            units=configurations.directions(normality.vectors, pearson).astype(np.float32),
            gain=(settings.sensitivity / self.limits).astype(np.float32),
        )
