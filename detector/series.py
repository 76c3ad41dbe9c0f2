"""Rows prepared for fitting."""

from typing import NamedTuple

import numpy as np

from detector import traits, transitions
from detector.arrays import Bools, Floats, Ints
from detector.quantizer import MISSING, Quantizer
from detector.relations import Design
from detector.settings import Chosen


class Series(NamedTuple):
    """Scaled rows, with the transition that each completes and the length of its run so far."""

    scaled: Floats
    codes: Ints
    runs: Ints

    @classmethod
    def of(cls, rows: Floats, counter: Bools, quantizer: Quantizer, settings: Chosen) -> "Series":
        runs = transitions.run_lengths(rows)
        if not settings.published:
            rows = traits.without_outliers(traits.increments(rows, counter))
        scaled = quantizer.scale(rows)
        codes = transitions.completed(quantizer.bins(scaled), runs, settings.n_q, settings.delta)
        return cls(np.ascontiguousarray(scaled, np.float32), codes, runs)

    def design(self, settings: Chosen) -> Design:
        return Design.of(self.scaled, self.codes, self.runs, settings.stride)

    def without(self, start: int, stop: int, most_values: int) -> "Series":
        codes, every = np.full_like(self.codes, MISSING), 1 + self.codes.size // most_values
        codes[::every] = self.codes[::every]
        codes[start:stop] = MISSING
        return self._replace(codes=codes)
