"""Why an asset is in alarm: its sensors by share, each with a sentence in its own units."""

from dataclasses import dataclass

import numpy as np

from detector.state import RESIDUALS
from detector.tracker import Tracker

MOST_SENSORS = 5


@dataclass(frozen=True)
class Cause:
    name: str
    share: float
    residual: str
    explanation: str


def explain(tracker: Tracker, slot: int) -> list[Cause]:
    parts = tracker.parts(slot)
    strength = parts.max(axis=1)
    _, rows = tracker.recent(slot)
    causes = []
    for sensor in np.argsort(-strength, kind="stable")[:MOST_SENSORS]:
        if strength[sensor] > 0:
            name, residual = tracker.model.sensors[sensor], RESIDUALS[parts[sensor].argmax()]
            sentence = f"{name} is {rows[-1, sensor]:.4g} and its {residual} residual is high"
            causes.append(Cause(name, float(strength[sensor] / strength.sum()), residual, sentence))
    return causes
