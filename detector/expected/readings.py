"""An expected value and its limit, in the units that the asset's own sensor reads."""

import numpy as np

from detector.expected import levels
from detector.memory.state import Scratch, State
from detector.memory.tables import Tables
from detector.support.blocks import Block
from detector.support.jit import inlined
from detector.support.lanes import Lanes, double, floor, where

_NEAR_ZERO = 0.3  # In deviations. A stopped machine reads zero whatever its calibration.


@inlined
def expected(model: Tables, state: State, scratch: Scratch, sensors: Block) -> Lanes:
    """A linear model can expect a negative speed. So the value is kept within what the sensor has
    read: in training, or on this row."""
    own, traits = model.expected.sensors[sensors], model.sensors[sensors]
    measured, calibration = scratch.measured[sensors], state.own[sensors]
    without_suspects = scratch.alternatives[sensors] - scratch.predictions[sensors]
    standard = state.deviations[sensors]["expected"]
    standard += where(levels.is_suspect(state, sensors), 0, without_suspects)
    typical = own["mean"] + own["scale"] * standard + levels.drift(model, state, sensors)
    typical = min(max(typical, min(own["least"], measured)), max(own["most"], measured))
    is_running = (typical != 0) & ((measured != 0) | (abs(typical) > _NEAR_ZERO * own["scale"]))
    gain, lever = 1 + double(calibration["slope"]), calibration["slope"] * scratch.bases[sensors]
    value = where(is_running, (typical - calibration["shift"] + lever) / gain, typical)
    stepped = sensors[traits["counter"] | traits["circling"]]
    if stepped:
        value = where(stepped, state.signals[sensors]["last"] + (typical - measured) / gain, value)
    angles = sensors[traits["turn"] != 0]
    if angles:
        turns = floor((value - traits["origin"]) / traits["turn"])
        value -= where(angles, turns * traits["turn"], 0)
    return where(own["context"], np.nan, value)


@inlined
def margin(model: Tables, state: State, sensor: int) -> float:
    """The limit on its error's longest average."""
    if not len(model.expected.sensors):
        return np.nan
    scale = model.expected.sensors[sensor]["scale"] / (1 + state.own[sensor]["slope"])
    return state.deviations[sensor]["limit"] * scale  # type: ignore[no-any-return]
