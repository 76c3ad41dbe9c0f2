"""A model that can score and explain, and holds nothing that only feedback needs."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from detector.paper.normality import Normality, Regions
from detector.parameters import Parameters
from detector.support.arrays import Floats
from detector.support.packing import layout_of, pack, unpack

_NO_ROWS, _NO_INDEX = np.empty((0, 0)), np.empty(0, np.int32)
_NO_NORMALITY = Normality(_NO_INDEX, _NO_ROWS, _NO_ROWS, _NO_INDEX, _NO_ROWS)


@dataclass(frozen=True, kw_only=True)
class Lean(Parameters):
    """It cannot be taught or stored. Little but an alarm's explanation reads the healthy rows, so
    they are kept packed, or left to a function that can `recall` those of a regime."""

    flat: Regions
    ends: Floats
    extremes: Floats
    recall: Callable[[int], Floats]

    @classmethod
    def of(cls, model: Parameters, recall: Callable[[int], Floats] | None = None) -> "Lean":
        kept = {field.name: getattr(model, field.name) for field in fields(Parameters)}
        kept |= {
            "normality": _NO_NORMALITY,
            "trained": None,
            "regimes": tuple(replace(regime, rows=_NO_ROWS) for regime in model.regimes),
            "signatures": tuple(replace(known, rows=_NO_ROWS) for known in model.signatures),
        }
        return cls(
            **kept,
            flat=model.regions(),
            ends=model.trained_range(),
            extremes=model.readings(),
            recall=recall or _packed(model),
        )

    def trained_range(self) -> Floats:
        return self.ends

    def readings(self) -> Floats:
        return self.extremes

    def healthy_rows(self, regime: int) -> Floats:
        return self.recall(regime)

    def regions(self) -> Regions:
        return self.flat


def _packed(model: Parameters) -> Callable[[int], Floats]:
    packed = [(pack(r.rows), layout_of(r.rows.dtype, r.rows.shape)) for r in model.regimes]
    return lambda regime: np.asarray(unpack(*packed[regime])["items"][0])
