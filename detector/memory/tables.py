"""A model in the flat form that the kernel reads. Last axes are padded where it reads blocks."""

from typing import NamedTuple

import numpy as np

from detector.support.arrays import Bools, Floats, Ints, Records
from detector.support.columns import Columns

SENSOR = np.dtype(
    [
        *(
            (name, "f8")
            for name in (
                "mean",
                "deviation",
                "resolution",
                "turn",
                "direction",
                "origin",
                "largest",
            )
        ),
        *((name, "f4") for name in ("spread", "floor", "step", "curvature", "spike")),
        ("base", "i4"),
        ("code_rows", "i4"),
        *((name, "?") for name in ("counter", "circling", "never_repeats", "wandering", "context")),
    ]
)


EXPECTED_SENSOR = np.dtype(
    [
        *((name, "f8") for name in ("mean", "scale", "least", "most")),
        *(
            (name, "f4")
            for name in (
                "low",
                "high",
                "floor",
                "ceiling",
                "intercept",
                "noise",
                "usual_speed",
                "drift",
                "warming",
                "rounding_scale",
            )
        ),
        ("context", "?"),
        ("is_base", "?"),
    ]
)


EXCUSE = np.dtype(
    [
        ("finding", "i4"),  # A sensor, or one more than the last for the dynamics.
        ("rows", "i4"),  # The longest that it may show for.
        ("size", "f4"),  # The error, or the dynamics' score. Infinite for a failed gauge.
        ("low", "f4"),  # With the next, the expected values at which it may begin.
        ("high", "f4"),
    ]
)


class ExpectedTables(NamedTuple):
    """`sensors` is empty if the model has no expected values."""

    sensors: Columns  # (sensor)
    rates: Floats  # (lag)
    knots: Floats  # (hinge, sensor)
    partners: Ints  # (partner, sensor), as is the next
    influence: Floats
    weights: Floats  # (sensor, partner, feature)
    start_errors: Floats  # (sensor, feature)
    log_density: Floats  # (sensor, bin)
    limits: Floats  # (regime, span, sensor)
    offsets: Floats  # (regime, sensor), as is the next
    log_widening: Floats
    memory: int  # Rows after which the running means have forgotten a value.
    is_brief: bool  # Training showed no seasons, so the drift that `law` follows is taken off.
    tolerance: float  # One over the sensitivity.


class Tables(NamedTuple):
    n_q: int
    delta: int
    stride: int
    relation_rows: int  # Rows that a relation reads.
    window: int
    step: int
    on_delay: int
    critical_delay: int
    off_delay: int
    settling: int  # Rows until `law` and the transitions no longer read a row.
    published: bool
    provisional: bool
    pearson: bool
    epsilon: float
    switch_penalty: float
    drift_rate: float
    slow_rows: int  # That a level is the mean of.
    expected: ExpectedTables

    sensors: Columns  # (sensor)
    resting: Floats  # (value, sensor), as is the next
    codes: Floats
    longest_constant: Floats  # (sensor, resolution)
    edges: Floats  # (edge, sensor)
    trained_range: Floats  # (2, sensor)

    starts: Ints  # With the next two, the `Regions` of `paper/normality.py`
    exact: Floats
    rounded: Ints

    sources: Ints  # (regime, sensor, term): places in `Scratch.terms`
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

    excuses: Records

    signatures: int
    filters: Floats  # (sensor, feature, signature)
    baselines: Floats  # (sensor, signature)
    match_rates: Floats  # (signature), as is the next
    like_drift: Bools
    shares: Floats  # (signature, sensor)
