"""What scoring remembers of an asset. `scoring/allocation.py` lays it out as one record."""

from typing import Any, NamedTuple

import numpy as np

from detector.support.arrays import Floats, Ints, Records

MOST_REGIMES = 8
MOST_SIGNATURES = 16
TOLD, MERGED = 1, 2

HEAD = np.dtype(
    [
        ("seen", "i8"),  # Rows ever taken. Positions in the rings follow from it.
        ("rows", "i8"),  # Those of them that held a value.
        ("run", "i8"),  # Rows since the last gap.
        ("history", "i8"),  # The same, but it outlasts a change of model, as the running means do.
        ("transitions", "i8"),  # Put into the window so far.
        ("since", "i8"),  # Stamp of the row at which the score crossed the threshold.
        ("rows_since_told", "i8"),  # Since the last finding that was.
        ("stopped", "i8"),  # `seen` at the last row of a machine that was switched off.
        ("score", "f8"),
        ("dynamics", "f4"),  # The score of `law`, the paper's residuals and remembered faults.
        ("alarm", "i4"),
        ("finding", "i4"),  # The sensor of the last finding that was told.
        ("rows_in_alarm", "i4"),  # Up to a window.
        ("above", "i4"),  # Rows with the score above the threshold, less those below.
        ("critical", "i4"),  # Rows at the critical score.
        ("outlasted", "i4"),  # Rows on which only findings that were not told are abnormal.
        ("explained", "i4"),  # Rows for which a sensor's finding still explains the dynamics.
        ("untrained", "i4"),  # Rows for which the history holds context that training never saw.
        ("correcting", "i4"),  # Rows for which there is still a corrected prediction.
        ("regime", "i4"),
        ("rows_in_regime", "i4"),
        ("uncertain_rows", "i4"),  # Rows for which the history holds a missing or rounded value.
        ("ready", "i4"),  # 1 if the last row was scored.
    ]
)
SIGNAL = np.dtype(
    [
        ("last", "f8"),  # The latest value as it came.
        ("resolution", "f8"),  # The resolution that it comes in.
        ("divisor", "f8"),  # What divides all changes since `resolution` was last set.
        ("changes", "i4"),
        ("age", "i4"),  # Rows since it was last measured.
        ("same", "i4"),  # Rows that it has stood still.
        ("level", "f4"),  # The slow drift that is taken off.
        ("gradient", "f4"),  # What the residuals say about that level, since it was last moved.
        ("rounding", "f4"),  # The variance that a coarser resolution than in training adds.
        ("stuck_limit", "f4"),  # Rows that it may stand still at that resolution.
        ("contribution", "f4"),  # The recent size of its law residual.
        ("part", "f4"),  # Of the score.
        ("known", "i2"),  # 1 once `last` holds a value of this run.
        ("resting", "i2"),  # 1 at a value at which it may stand still for good.
    ]
)
DEVIATION = np.dtype(  # Of a sensor from its expected value. In its deviations, unless in limits.
    [
        ("expected_value", "f8"),  # In the sensor's own units, or NaN.
        ("input", "f4"),  # What the others last read of it.
        ("expected", "f4"),
        ("error", "f4"),
        ("limit", "f4"),  # Of the longest average, with this row's uncertainty.
        ("recent", "f4"),  # A short mean of the error, in limits.
        ("part", "f4"),  # The largest average, in limits.
        ("baseline", "f4"),  # A very slow mean of the error.
        ("drift", "f4"),  # The part of that which is taken off.
        ("mean", "f4"),  # These three are running means that tell the culprit from the rest.
        ("scatter", "f4"),
        ("rarity", "f4"),
        ("suspicion", "f4"),
        ("onset", "f4"),  # A factor on it, for the first rows of a fault.
    ]
)
FINDING = np.dtype(
    [
        ("ended", "i8"),  # `rows` when it was last abnormal, once it has closed.
        ("age", "i4"),  # Rows since it opened, or 0.
        ("above", "i4"),  # Rows with its evidence above the threshold.
        ("below", "i4"),  # Rows with it below.
        ("normal", "i4"),  # Rows since it was last abnormal.
        ("cleared", "i4"),  # Those of them on which a fault would have shown.
        ("returns", "i4"),  # Times that it has come back soon after closing.
        ("peak", "f4"),
        ("conditions", "f4"),  # The mean expected value while it was abnormal.
        ("creeping", "i1"),  # The sign of a fault that came on slowly, or 0.
        ("replaced", "i1"),  # 1 while the others read its expected value in its place.
        ("separate", "i1"),  # 1 if it opened although another sensor was replaced.
        ("told", "i1"),  # TOLD once this episode has named the sensor, or MERGED.
    ]
)
CALIBRATION = np.dtype([(name, "f4") for name in ("shift", "slope", "margin", "misfit")])
PAST = np.dtype([("value", "f4"), ("variance", "f4"), ("mean", "f4"), ("mean_variance", "f4")])
SUMS = np.dtype([("bound", "f8"), ("law", "f8"), ("outside", "i4"), ("unseen", "i4")])
# What a transition adds to the residuals. `mismatch` is UNSEEN for one that is not in NP1.
CELL = np.dtype([("bound", "f4"), ("law", "f4"), ("mismatch", "f4"), ("code", "i4")])


class State(NamedTuple):
    head: Any
    own: Records  # (sensor): the asset's calibration, as in `sensors/calibrations.py`
    latest: Floats  # (sensor): the last row as it came
    signals: Records  # (sensor)
    deviations: Records  # (sensor)
    findings: Records  # (sensor + 1)
    evidence: Floats  # (channel, sensor): on the asset's dynamics
    averages: Floats  # (span, sensor): of the error, in limits
    means: Floats  # (prediction, sensor, lag): the running means that expected values read
    costs: Floats  # (regime): how badly each regime has fitted lately
    matches: Floats  # (signature): how well each remembered fault has
    scaled: Floats  # (sensor, history): NaN where missing
    bins: Ints  # (history, sensor)
    past: Records  # (rows that a relation reads, sensor): with a guess and its variance for NaN
    stamps: Ints  # (ring): the caller's label for each row
    rows: Floats  # (ring, sensor): the latest rows, for evidence and for a change of model
    cells: Records  # (window, sensor)
    sums: Records  # (sensor): of `cells`
    tallies: Ints  # (sensor, transition): of `cells`, see `paper/window.py`


class Scratch(NamedTuple):
    """Room for the kernel to work in. Nothing in it outlives a row."""

    vectors: Floats  # Each sensor's configuration, one after the other
    terms: Floats  # (2, sensor * TERMS): what relations read, and the variance of each
    residuals: Floats  # (regime, sensor): standardised, by the law; NaN if there is none
    relations: Ints  # (regime, sensor): the relation that gave each
    codes: Ints  # (sensor): the transition that chose it
    inputs: Floats  # (channel, sensor): what this row adds to each average; NaN for nothing
    similarity: Floats  # (signature): what this row adds to each match
    moves: Floats  # (sensor): of the level
    measured: Floats  # (sensor): as on a typical machine, or its step; NaN if there is none
    bases: Floats  # (sensor): what its calibration's gain is taken over
    values: Floats  # (sensor): the same, standardised
    regressors: Floats  # (prediction, sensor): what the expected values read
    features: Floats  # (sensor, feature)
    predictions: Floats  # (prediction, sensor)
    input_variances: Floats  # (sensor), as is the next
    variances: Floats
    level_variances: Floats  # (sensor): for `law`, of a slow level that training never reached
