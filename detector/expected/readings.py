"""An expected value and its limit, in the units that the asset's own sensor reads."""

import numpy as np

from detector.expected import levels
from detector.memory.state import Scratch, State
from detector.memory.tables import Tables
from detector.support.jit import inlined

_NEAR_ZERO = 0.3  # In deviations. A stopped machine reads zero whatever its calibration.


@inlined
def expected(model: Tables, state: State, scratch: Scratch, sensor: int) -> float:
    """A linear model can expect a negative speed. So the value is kept within what the sensor has
    read: in training, or on this row."""
    own, traits = model.expected.sensors[sensor], model.sensors[sensor]
    measured, calibration = scratch.measured[sensor], state.own[sensor]
    value = state.deviations[sensor]["expected"]
    if not levels.is_suspect(state, sensor):
        value += scratch.alternatives[sensor] - scratch.predictions[sensor]
    value = own["mean"] + own["scale"] * value + levels.drift(model, state, sensor)
    least, most = own["least"], own["most"]
    value = min(
        max(value, measured if measured < least else least), measured if measured > most else most
    )
    gain = 1 + calibration["slope"]
    if traits["counter"] or traits["circling"]:
        value = state.signals[sensor]["last"] + (value - measured) / gain
    elif value != 0 and (measured != 0 or abs(value) > _NEAR_ZERO * own["scale"]):
        value = (value - calibration["shift"] + calibration["slope"] * scratch.bases[sensor]) / gain
    if traits["turn"]:
        value = traits["origin"] + (value - traits["origin"]) % traits["turn"]
    return np.nan if own["context"] else value


@inlined
def margin(model: Tables, state: State, sensor: int) -> float:
    """The limit on its error's longest average."""
    if not len(model.expected.sensors):
        return np.nan
    scale = model.expected.sensors[sensor]["scale"] / (1 + state.own[sensor]["slope"])
    return state.deviations[sensor]["limit"] * scale  # type: ignore[no-any-return]
