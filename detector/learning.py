"""Learning from an operator's verdict."""

from dataclasses import dataclass, replace
from typing import Literal

from detector.arrays import Floats
from detector.normality import Series
from detector.parameters import Parameters


@dataclass(frozen=True)
class Outcome:
    model: Parameters
    status: Literal["applied", "limited", "refused"]
    reason: str


def normal(model: Parameters, rows: Floats, *, force: bool = False) -> Outcome:
    grown = model.normality.grown(Series.of(rows, model.quantizer, model.settings), model.settings)
    return Outcome(replace(model, normality=grown), "applied", f"learned {len(rows)} rows")


def anomaly(model: Parameters, rows: Floats, *, name: str = "", force: bool = False) -> Outcome:
    left = model.normality.reduced(Series.of(rows, model.quantizer, model.settings), model.settings)
    return Outcome(replace(model, normality=left), "applied", f"forgot {len(rows)} rows")
