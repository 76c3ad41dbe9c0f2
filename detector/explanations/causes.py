"""Why an asset is in alarm: its sensors by share, each with a sentence in its own units."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from detector.alarms.channels import BOUND, CONF, FROZEN, SPREAD, TRANS
from detector.explanations import sentences
from detector.memory.state import NORMAL, OUT_OF_SCALE, STANDING, STUCK
from detector.parameters import Parameters
from detector.scoring.tracker import Tracker

MOST_SENSORS = 5

_SMALLEST_SHARE = 0.05
_ROWS_TRIED = 6
_CLEARLY_OFF = 2  # Times the usual error.
_MOST_PARTNERS = 3
_SMALLEST_INFLUENCE = 0.15  # In deviations. With less, the expected value is just the mean.
_OWN_CHANNELS = {TRANS: "trans", BOUND: "bound", CONF: "conf"}


@dataclass(frozen=True)
class Cause:
    name: str
    share: float
    residual: str
    explanation: str
    expected: float | None = None


def explain(
    tracker: Tracker, slot: int, *, finding: bool = False, units: Mapping[str, str] | None = None
) -> list[Cause]:
    """The leading sensors as of the asset's latest row. Shares are of all sensors' parts.

    With `finding`, the sensor of the latest finding comes first, whatever its share.
    """
    model, strength = tracker.model, tracker.by_sensor(slot)
    shares = strength / max(strength.sum(), np.float32(1e-9))
    ranked = [
        s for s in np.argsort(-strength, kind="stable").tolist() if not model.traits.context[s]
    ]
    first = int(tracker.state(slot).head["named"]) if finding else ranked[0]
    found = tracker.state(slot).findings["state"] * tracker.state(slot).findings["told"]
    others = [s for s in ranked if s != first and (shares[s] >= _SMALLEST_SHARE or found[s])]
    named = [first, *others][:MOST_SENSORS]
    own, recent = tracker.calibration(slot), tracker.recent(slot)[1]
    comparison = sentences.Comparison(model, tracker.regime(slot), recent, own, units or {})
    causes = []
    for sensor in named:
        residual, expected = _residual(tracker, slot, sensor), float(tracker.expected(slot)[sensor])
        sentence = _sentence(tracker, slot, sensor, residual, comparison, thorough=sensor == first)
        if sensor == first and tracker.state(slot).findings["state"][sensor] < STUCK:
            sentence += _caveat(tracker, slot, sensor, named, comparison)
        shown = None if np.isnan(expected) else float(f"{expected:.7g}")
        causes.append(
            Cause(model.sensors[sensor], round(float(shares[sensor]), 3), residual, sentence, shown)
        )
    return causes


def _residual(tracker: Tracker, slot: int, sensor: int) -> str:
    """The kind of evidence that gives the sensor its part."""
    parts, state = tracker.parts(slot)[:, sensor], tracker.state(slot)
    if (finding := state.findings["state"][sensor]) == STUCK:
        return "frozen"
    unknown = state.deviations["part"][state.findings["state"][:-1] < STANDING]
    if finding != NORMAL or unknown.max(initial=0) > state.head["dynamics"]:
        return "expected"
    channel = max(_OWN_CHANNELS, key=lambda channel: parts[channel])
    by_law = max(tracker.by_sensor(slot)[sensor] * 0.999, parts[SPREAD:FROZEN].max())
    return _OWN_CHANNELS[channel] if parts[channel] >= by_law else "law"


def _sentence(
    tracker: Tracker,
    slot: int,
    sensor: int,
    residual: str,
    comparison: sentences.Comparison,
    thorough: bool,
) -> str:
    """The expected value if it shows the fault, and else a comparison with the healthy rows."""
    if residual == "frozen":
        return comparison.frozen(sensor, int(tracker.state(slot).signals["same"][sensor]) + 1)
    state, fitted = tracker.state(slot), tracker.model.expected
    expected, partners = float(tracker.expected(slot)[sensor]), _partners(tracker.model, sensor)
    if (finding := state.findings["state"][sensor]) == OUT_OF_SCALE:
        return comparison.out_of_scale(sensor, expected)
    if fitted and partners and not np.isnan(expected + tracker.latest(slot)[sensor]):
        own = state.deviations if finding == STANDING else state.suspects
        error, mean = (
            own[name][sensor] - state.deviations["accepted"][sensor] for name in ("error", "mean")
        )
        noise = fitted.limits.noise[sensor]
        if error * mean > 0 and abs(error) > max(abs(mean) / 2, _CLEARLY_OFF * noise):
            return comparison.off_expected(sensor, expected, partners)
        if abs(mean) > noise:
            gain = 1 + tracker.state(slot).own["slope"][sensor]
            size = float(mean * fitted.regression.scale[sensor] / gain)
            return comparison.lately_off_expected(sensor, size, partners)
    sizes = np.abs(tracker.window(slot)[0][::-1, sensor])
    worst = np.argsort(-sizes * np.exp(-np.linspace(0, 4, len(sizes))), kind="stable")
    return comparison.unusual(sensor, worst[: _ROWS_TRIED if thorough else 1].tolist())


def _partners(model: Parameters, sensor: int) -> list[int]:
    """The sensors that an expected value mostly comes from."""
    if model.expected is None:
        return []
    fitted = model.expected.regression
    least = max(_SMALLEST_INFLUENCE, fitted.influence[sensor, 0] / 3)
    partners: list[int] = fitted.partners[sensor, fitted.influence[sensor] >= least].tolist()
    return partners[:_MOST_PARTNERS]


def _caveat(
    tracker: Tracker, slot: int, sensor: int, named: list[int], comparison: sentences.Comparison
) -> str:
    """A set-point that never moved in training explains nothing, and may be the whole cause."""
    model, partners = tracker.model, _partners(tracker.model, sensor)
    outside = model.outside_training(tracker.latest(slot), tracker.calibration(slot))
    new = [model.sensors[k] for k in partners if outside[k] and k not in named]
    moved = [
        k for k in np.flatnonzero(outside & model.traits.context).tolist() if k not in partners
    ]
    caveats = [comparison.outside_training(k) for k in moved[:_MOST_PARTNERS]]
    if new:
        caveats.append(f"this is less sure, since training never saw such {' or '.join(new)}")
    return "".join(f"; {caveat}" for caveat in caveats)
