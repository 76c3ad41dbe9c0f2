"""Following the resolution that values come in, which a gateway or a historian may change.

It is the greatest common divisor of a dozen changes. A coarser one than in training adds an error,
and lets a value stand still for longer.
"""

from detector.memory.state import State
from detector.memory.tables import Tables
from detector.sensors.traits import RESOLUTIONS
from detector.support.blocks import Block
from detector.support.jit import inlined, rare
from detector.support.lanes import Lanes, floor, where
from detector.support.spans import LONGEST_GLITCH

_DOZEN = 12  # So many changes hardly share a divisor by chance.
FROZEN_FACTOR = 3  # Times the longest that a value stood still in training.


@inlined
def begin(model: Tables, state: State, sensors: Block) -> None:
    for sensor in sensors:
        _set(model, state, sensor, model.sensors[sensor]["resolution"])


@inlined
def follow(model: Tables, state: State, sensors: Block, change: Lanes) -> None:
    traits, signal = model.sensors[sensors], state.signals[sensors]
    finest = traits["deviation"] * traits["spread"] * (1 / (1 << (RESOLUTIONS - 1)))
    is_first = (signal["changes"] == 0) | (signal["changes"] == _DOZEN)
    divisor = signal["divisor"]
    signal["divisor"] = where(is_first, change, divisor)
    coarse = sensors[~is_first & (divisor > 2 * finest)]
    if coarse:
        larger, smaller = max(change, divisor), min(change, divisor)
        while coarse[smaller > finest]:
            going = smaller > finest
            rest = abs(larger - floor(larger / smaller + 0.5) * smaller)
            larger, smaller = where(going, smaller, larger), where(going, rest, smaller)
        state.signals[coarse]["divisor"] = where(16 * smaller < finest, larger, 0)
    changes = signal["changes"] + 1
    signal["changes"] = where(changes == 2 * _DOZEN, _DOZEN, changes)
    # The first dozen is used as it grows, since a coarse signal is slow to fill one.
    for sensor in sensors[
        (signal["changes"] <= _DOZEN) & (signal["divisor"] != signal["resolution"])
    ]:
        _set(model, state, sensor, state.signals[sensor]["divisor"])


@rare
def _set(model: Tables, state: State, sensor: int, resolution: float) -> None:
    traits, signal = model.sensors[sensor], state.signals[sensor]
    signal["resolution"] = resolution
    coarse = resolution > 1.5 * traits["resolution"]
    size = min(resolution / traits["deviation"], 2 * traits["spread"]) if coarse else 0.0
    signal["rounding"] = size * size / 5 if size > traits["floor"] / 2 else 0
    halvings = RESOLUTIONS - 1
    while halvings > 0 and size * (1 << halvings) > traits["spread"]:
        halvings -= 1
    longest = model.longest_constant[sensor, halvings]
    signal["stuck_limit"] = FROZEN_FACTOR * max(longest, LONGEST_GLITCH)
