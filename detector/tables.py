"""A model in the flat form that the kernel reads."""

from typing import NamedTuple

import numpy as np

from detector.arrays import Bools, Floats, Ints, Records

SENSOR = np.dtype(
    [
        *((name, "f8") for name in ("mean", "deviation", "grain")),
        *((name, "f4") for name in ("spread", "floor", "step", "bend", "spike")),
        *((name, "?") for name in ("counter", "restless")),
    ],
    align=True,
)


class Tables(NamedTuple):
    n_q: int
    delta: int
    stride: int
    window: int
    on_delay: int
    critical_delay: int
    off_delay: int
    published: bool
    pearson: bool
    switching: float
    following: float

    sensors: Records  # (sensor)
    stillness: Floats  # (sensor, grain)
    edges: Floats  # (sensor, edge)

    regions: Ints  # (sensor, transition)
    lower: Floats  # (region, component), as are the next two
    upper: Floats
    reach: Floats
    starts: Ints  # (region)
    units: Floats  # (configuration, component)

    sources: Ints  # (regime, sensor, term)
    sizes: Ints  # (regime, sensor)
    relations: Ints  # (regime, sensor, transition)
    weights: Floats  # (relation, term)
    offsets: Floats  # (relation), as are the next two
    deviations: Floats
    log_deviations: Floats
    directions: Floats  # (direction, sensor)
    stiffness: Floats  # (direction): with none, drift is not followed

    rates: Floats  # (channel)
    centres: Floats  # (regime, channel, sensor), as is the next
    gains: Floats

    filters: Floats  # (sensor, feature, signature)
    baselines: Floats  # (sensor, signature)
    paces: Floats  # (signature), as is the next
    like_drift: Bools
    shares: Floats  # (signature, sensor)
