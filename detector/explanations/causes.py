"""Why an asset is in alarm: its sensors by share, each with a sentence in its own units."""

from dataclasses import dataclass

import numpy as np

from detector.alarms.channels import BOUND, BURST, CONF, FROZEN, SPREAD, TRANS
from detector.explanations import sentences
from detector.scoring.tracker import Tracker

MOST_SENSORS = 5

_SMALLEST_SHARE = 0.05
_ROWS_TRIED = 6
_OWN_CHANNELS = {TRANS: "trans", BOUND: "bound", CONF: "conf", FROZEN: "frozen"}


@dataclass(frozen=True)
class Cause:
    name: str
    share: float
    residual: str
    explanation: str


def explain(tracker: Tracker, slot: int) -> list[Cause]:
    """The leading sensors as of the asset's latest row. Shares are of all sensors' parts."""
    model, parts, strength = tracker.model, tracker.parts(slot), tracker.by_sensor(slot)
    shares = strength / max(strength.sum(), np.float32(1e-9))
    leading = np.argsort(-strength, kind="stable")[:MOST_SENSORS].tolist()
    comparison = sentences.Comparison(model, tracker.regime(slot), tracker.recent(slot)[1])
    cells = tracker.window(slot)
    recency = np.exp(-np.linspace(0, 4, len(cells)))
    causes: list[Cause] = []
    for sensor in leading[:1] + [s for s in leading[1:] if shares[s] >= _SMALLEST_SHARE]:
        channel = max(_OWN_CHANNELS, key=lambda channel: parts[channel, sensor])
        by_law = max(strength[sensor] * 0.999, parts[SPREAD : BURST + 1, sensor].max())
        residual = _OWN_CHANNELS[channel] if parts[channel, sensor] >= by_law else "law"
        if parts[FROZEN, sensor] >= 1:
            rows = int(tracker.state.signals["same"][slot, sensor]) + 1
            residual, sentence = "frozen", comparison.frozen(sensor, rows)
        else:
            worst = np.argsort(-np.abs(cells["law"][::-1, sensor]) * recency, kind="stable")
            sentence = comparison.unusual(sensor, worst[: 1 if causes else _ROWS_TRIED].tolist())
        causes.append(
            Cause(model.sensors[sensor], round(float(shares[sensor]), 3), residual, sentence)
        )
    return causes
