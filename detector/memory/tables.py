"""A model in the flat form that the kernel reads."""

from typing import NamedTuple

import numpy as np

from detector.support.arrays import Bools, Floats, Ints, Records

SENSOR = np.dtype(
    [
        *((name, "f8") for name in ("mean", "deviation", "resolution")),
        *((name, "f4") for name in ("spread", "floor", "step", "curvature", "spike")),
        *((name, "?") for name in ("counter", "never_repeats")),
    ],
    align=True,
)


class Tables(NamedTuple):
    n_q: int
    delta: int
    stride: int
    relation_rows: int  # Rows that a relation reads.
    window: int
    on_delay: int
    critical_delay: int
    off_delay: int
    published: bool
    pearson: bool
    switch_penalty: float
    drift_rate: float

    sensors: Records  # (sensor)
    longest_constant: Floats  # (sensor, resolution)
    edges: Floats  # (sensor, edge)

    regions: Ints  # (sensor, transition)
    lower: Floats  # (region, component), as are the next two
    upper: Floats
    bound_weights: Floats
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
    drift_sensitivity: Floats  # (direction): with none, drift is not followed

    rates: Floats  # (channel)
    centres: Floats  # (regime, channel, sensor), as is the next
    gains: Floats

    filters: Floats  # (sensor, feature, signature)
    baselines: Floats  # (sensor, signature)
    match_rates: Floats  # (signature), as is the next
    like_drift: Bools
    shares: Floats  # (signature, sensor)
