"""Readings that say that a gauge has failed, and not its machine."""

import numpy as np

from detector.alarms.channels import FROZEN
from detector.memory.state import NORMAL, OUT_OF_SCALE, STUCK, Scratch, State
from detector.memory.tables import Tables
from detector.sensors.codes import SCALE_FACTOR
from detector.sensors.resolution import FROZEN_FACTOR
from detector.support.blocks import Block
from detector.support.jit import inlined, rare
from detector.support.lanes import Lanes, isnan, where

_AT_REST = 0.03  # Of the most that a sensor reads: about what a model errs by in a stop.


@inlined
def stillness(model: Tables, state: State, sensors: Block) -> Lanes:
    """How long a value has stood still, over its limit. That is half a window at least."""
    limit = max(state.signals[sensors]["stuck_limit"], model.window / 2)
    return _rows_still(model, state, sensors) / limit


@rare
def failure(model: Tables, state: State, sensor: int) -> int:
    """STUCK, OUT_OF_SCALE or NORMAL, by the sensor's own readings alone."""
    if state.signals[sensor]["wild"]:
        return OUT_OF_SCALE
    stuck = stillness(model, state, sensor) >= 1
    return STUCK if stuck and not _is_explained(model, state, sensor) else NORMAL


@rare
def suspected_failure(model: Tables, state: State, scratch: Scratch, sensor: int) -> int:
    """The same, for a sensor that is known to be wrong. Then less will do: standing still longer
    than it ever did in training, or reading a small fraction of what is expected."""
    signal = state.signals[sensor]
    if signal["wild"] or _is_out_of_scale(model, state, scratch, sensor):
        return OUT_OF_SCALE
    longest = signal["stuck_limit"] / FROZEN_FACTOR
    return STUCK if _rows_still(model, state, sensor) > longest else NORMAL


@inlined
def would_show(model: Tables, state: State, scratch: Scratch, sensor: int) -> bool:
    """False of a stopped machine's reading, which a failed gauge gives as well as a sound one."""
    signal = state.signals[sensor]
    if np.isnan(scratch.measured[sensor]):
        return False
    if state.findings[sensor]["state"] == STUCK:
        return not (signal["resting"] and signal["same"])
    largest = model.sensors[sensor]["largest"]
    return bool(np.isinf(largest) or abs(scratch.measured[sensor]) > largest / SCALE_FACTOR)


@inlined
def should_rest(model: Tables, state: State, sensor: int) -> bool:
    """True if next to nothing is expected of a sensor, as of a stopped machine's."""
    return is_at_rest(model, sensor, _expected_size(model, state, sensor))


@inlined
def is_at_rest(model: Tables, sensor: int, value: float) -> bool:
    largest = model.sensors[sensor]["largest"]
    return bool(np.isfinite(largest) and abs(value) < _AT_REST * largest)


@inlined
def _expected_size(model: Tables, state: State, sensor: int) -> float:
    own = model.expected.sensors[sensor]
    return abs(own["mean"] + own["scale"] * state.deviations[sensor]["expected"])  # type: ignore[no-any-return]


@inlined
def _rows_still(model: Tables, state: State, sensors: Block) -> Lanes:
    """None if it is the machine that stands still, or if the sensor has stopped reporting."""
    signal, head = state.signals[sensors], state.head
    excused = (signal["resting"] != 0) | (head["standstill"] != 0) | isnan(state.latest[sensors])
    return where(excused, 0, signal["same"] * model.gains[head["regime"], FROZEN, sensors])


@inlined
def _is_explained(model: Tables, state: State, sensor: int) -> bool:
    """True if the sensor's finding is why it stands still where it never did: that has driven it to
    the end of its scale, or has shifted what it reads in a stop."""
    low, high = model.trained_range[0, sensor], model.trained_range[1, sensor]
    if state.findings[sensor]["state"] == NORMAL:
        return False
    return not low <= state.latest[sensor] <= high or should_rest(model, state, sensor)


@inlined
def _is_out_of_scale(model: Tables, state: State, scratch: Scratch, sensor: int) -> bool:
    """A small reading says nothing of scale if the sensor crosses zero, as the weather does, or if
    less than a quarter of its most is expected."""
    if not len(model.expected.sensors) or state.head["standstill"]:
        return False
    own, largest = model.expected.sensors[sensor], model.sensors[sensor]["largest"]
    reading, expected = abs(scratch.measured[sensor]), _expected_size(model, state, sensor)
    one_sign = min(-own["least"], own["most"]) < _AT_REST * largest
    if state.findings[sensor]["state"] == OUT_OF_SCALE:  # It stays so until it is plainly not.
        factor, most = SCALE_FACTOR / 2, min(largest, max(expected, largest / 4))
    else:
        factor, most = SCALE_FACTOR, largest
    too_small = one_sign and expected > largest / 4 and reading < expected / factor
    most = max(most, state.watch[sensor]["largest"])
    return too_small or (reading > factor * most and np.isfinite(largest))  # type: ignore[no-any-return]
