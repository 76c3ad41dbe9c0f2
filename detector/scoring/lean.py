"""A model that can score and explain, and holds nothing that only feedback needs."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from detector.paper.normality import Normality, Regions
from detector.parameters import Parameters
from detector.support.arrays import Floats
from detector.support.packing import layout_of, pack, unpack

_NO_ROWS, _NO_INDEX = np.empty((0, 0)), np.empty(0, np.int32)
_NO_NORMALITY = Normality(_NO_INDEX, _NO_ROWS, _NO_ROWS, _NO_INDEX, _NO_ROWS)


@dataclass(frozen=True, kw_only=True)
class Lean(Parameters):
    """It cannot be taught or stored. Only an alarm's explanation reads the healthy rows, so they
    are kept packed, each regime's with its layout."""

    flat: Regions
    ends: Floats
    extremes: Floats
    packed_rows: tuple[tuple[bytes, np.dtype[Any]], ...]

    @classmethod
    def of(cls, model: Parameters) -> "Lean":
        kept = {field.name: getattr(model, field.name) for field in fields(Parameters)}
        kept |= {
            "normality": _NO_NORMALITY,
            "trained": None,
            "regimes": tuple(replace(regime, rows=_NO_ROWS) for regime in model.regimes),
            "signatures": tuple(replace(known, rows=_NO_ROWS) for known in model.signatures),
        }
        packed = tuple((pack(r.rows), layout_of(r.rows.dtype, r.rows.shape)) for r in model.regimes)
        return cls(
            **kept,
            flat=model.regions(),
            ends=model.trained_range(),
            extremes=model.readings(),
            packed_rows=packed,
        )

    def trained_range(self) -> Floats:
        return self.ends

    def readings(self) -> Floats:
        return self.extremes

    def healthy_rows(self, regime: int) -> Floats:
        return np.asarray(unpack(*self.packed_rows[regime])["items"][0])

    def regions(self) -> Regions:
        return self.flat
