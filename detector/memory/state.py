"""What scoring remembers of an asset. `scoring/allocation.py` lays it out as one record.

The sensor is the last axis of all that each sensor has, and is padded to whole blocks. Records are
stored by field. So the kernel takes eight sensors at a time: see `support/blocks.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from detector.support.arrays import Floats, Ints
from detector.support.columns import Columns
from detector.support.jit import inlined
from detector.support.lanes import Lanes

MOST_REGIMES = 8
MOST_SIGNATURES = 16

NORMAL, NEW, SETTLING, STANDING, STUCK, OUT_OF_SCALE = range(6)
"""The states of a finding: see `alarms/findings.py`. The last two are an instrument's."""
MACHINE, INSTRUMENT = 1, 2

HEAD = np.dtype(
    [
        ("seen", "i8"),  # Rows ever taken. Positions in the rings follow from it.
        ("rows", "i8"),  # Those of them that held a value.
        ("run", "i8"),  # Rows since the last gap.
        ("history", "i8"),  # The same, but it outlasts a change of model, as the running means do.
        ("transitions", "i8"),  # Put into the window so far.
        ("since", "i8"),  # Stamp of the row at which the score crossed the threshold.
        ("stopped", "i8"),  # `seen` at the last row of a machine that was switched off.
        ("score", "f8"),
        ("dynamics", "f4"),  # The score of `law`, the paper's residuals and remembered faults.
        ("leading", "i4"),  # The sensor with the largest part in that, when it was last high.
        ("alarm", "i4"),
        ("finding", "i4"),  # The last that was told.
        ("named", "i4"),  # The sensor that it was put down to.
        ("worse", "i4"),  # 1 if the news was that it had grown.
        ("since_told", "i4"),  # Rows since then.
        ("machine", "i4"),  # 1 while a finding is open that is no instrument's.
        ("rows_in_alarm", "i4"),  # Up to a window.
        ("above", "i4"),  # Rows with the score above the threshold, less those below.
        ("critical", "i4"),  # Rows at the critical score.
        ("muted", "i4"),  # Rows for which the dynamics do not count.
        ("untrained", "i4"),  # Rows for which the history holds context that training never saw.
        ("novel", "i4"),  # Rows out of alarm with a value outside training, less those without.
        ("standstill", "i4"),  # 1 in a stop of a kind that training never saw.
        ("regime", "i4"),
        ("rows_in_regime", "i4"),
        ("uncertain_rows", "i4"),  # Rows for which the history holds a missing or rounded value.
        ("ready", "i4"),  # 1 if the last row was scored.
        ("look_in", "i4"),  # Rows with a value until the caller wants to look at one, or 0.
        ("held", "i4"),  # An alarm that the caller holds open, for reasons of its own.
    ]
)
SIGNAL = np.dtype(
    [
        ("last", "f8"),  # The latest value as it came.
        ("resolution", "f8"),  # The resolution that it comes in.
        ("divisor", "f8"),  # What divides all changes since `resolution` was last set.
        ("changes", "i4"),
        ("age", "i4"),  # Rows since it was last measured.
        ("coded", "i4"),  # Rows that it has sent a no-value code.
        ("same", "i4"),  # Rows that it has stood still.
        ("level", "f4"),  # The slow drift that is taken off.
        ("gradient", "f4"),  # What the residuals say about that level, since it was last moved.
        ("rounding", "f4"),  # The variance that a coarser resolution than in training adds.
        ("stuck_limit", "f4"),  # Rows that it may stand still at that resolution.
        ("contribution", "f4"),  # The recent size of its law residual.
        ("part", "f4"),  # Of the score.
        ("known", "i2"),  # 1 once `last` holds a value of this run.
        ("resting", "i1"),  # 1 at a value at which it may stand still for good.
        ("wild", "i1"),  # 1 at a value that no working gauge would give.
    ]
)
DEVIATION = np.dtype(  # Of a sensor from its expected value. In its deviations, unless in limits.
    [
        ("expected_value", "f8"),  # In the sensor's own units, or NaN.
        ("input", "f4"),  # What the others last read of it.
        ("expected", "f4"),
        ("load", "f4"),  # How far that lies above zero, or above the sensor that it rises over.
        ("error", "f4"),
        ("quick", "f4"),  # A mean of the last few errors.
        ("mean", "f4"),  # Of the error, lately.
        ("level", "f4"),  # A slow mean of the error.
        ("accepted", "f4"),  # The error that counts as none.
        ("start", "f4"),  # What its limits are widened by, while it warms up after a gap.
        ("limit", "f4"),  # Of the longest average, with this row's uncertainty.
        ("sure", "i4"),  # 1 if that uncertainty has hardly widened it.
        ("change", "f4"),  # In limits: the largest average of what is new in the error.
        ("recent", "f4"),  # In limits: a short mean of the error, less the accepted.
        ("part", "f4"),  # In limits: what it gives the score.
    ]
)
SUSPECT = np.dtype(  # See `alarms/isolation.py`.
    [(name, "f4") for name in ("value", "error", "mean", "scatter", "rarity", "jump", "odds")]
)
FINDING = np.dtype(
    [
        ("ended", "i8"),  # `rows` when it last showed.
        ("above", "i4"),  # Rows with evidence of a change.
        ("age", "i4"),  # Rows since it opened.
        ("steady", "i4"),  # Rows since it last changed.
        ("idle", "i4"),  # Rows since it last showed.
        ("quiet", "i4"),  # Those of them on which it would have.
        ("size", "f4"),  # Of the deviation when that was last told, or 0 until it is measured.
        ("load", "f4"),  # The mean of that at which it has shown.
        ("as_offset", "f4"),  # The mean distance of the error from its level.
        ("as_gain", "f4"),  # The same, if that level grew in proportion to the load.
        ("onset", "f4"),  # Its sensor's expected value when it opened.
        ("answered", "f4"),  # The error that a person has accepted, or infinity for a gauge, or 0.
        ("covered", "i4"),  # Rows on end that an excuse has covered it for.
        ("excused", "i4"),  # 1 while it holds no alarm: see `alarms/excuses.py`.
        ("state", "i1"),
        ("returns", "i1"),  # Times that it has come back soon after closing.
        ("symptom", "i1"),  # 1 while a partner's finding is the likelier cause.
        ("told", "i1"),  # As MACHINE or INSTRUMENT in this episode, or 0 if it has news.
    ]
)
CALIBRATION = np.dtype([(name, "f4") for name in ("shift", "slope", "margin", "misfit")])
WATCH = np.dtype([("low", "f8"), ("high", "f8"), ("side", "i4"), ("largest", "f4")])
"""The caller looks at a reading that is not between the two. A finding counts only if it is to the
`side` 1 or -1, unless that is 0. A gauge can read `largest`, whatever training saw."""
PAST = np.dtype([("value", "f4"), ("variance", "f4"), ("mean", "f4"), ("mean_variance", "f4")])
SUMS = np.dtype([("bound", "f8"), ("law", "f8"), ("outside", "i4"), ("unseen", "i4")])
# What a transition adds to the residuals. `mismatch` is UNSEEN for one that is not in NP1.
CELL = np.dtype([("bound", "f4"), ("law", "f4"), ("mismatch", "f4"), ("code", "i4")])
TALLY = np.dtype([("visits", "i4"), ("mismatch", "i4")])


@inlined
def is_moving(finding: Any) -> Lanes:
    return (finding["state"] == NEW) | (finding["state"] == SETTLING)


class State(NamedTuple):
    head: Any
    own: Columns  # (sensor): the asset's calibration, as in `sensors/calibrations.py`
    watch: Columns  # (sensor): what the caller wants watched
    latest: Floats  # (sensor): the last row as it came
    signals: Columns  # (sensor)
    deviations: Columns  # (sensor)
    suspects: Columns  # (sensor)
    findings: Columns  # (sensor + 1): the last is that of the dynamics
    evidence: Floats  # (channel, sensor): on the asset's dynamics
    averages: Floats  # (span, sensor): of the error, in limits
    means: Floats  # (2, lag, sensor): the running means of each input, and of its expected value
    costs: Floats  # (regime): how badly each regime has fitted lately
    matches: Floats  # (signature): how well each remembered fault has
    scaled: Floats  # (history, sensor): NaN where missing
    bins: Ints  # (history, sensor)
    past: Columns  # (rows that a relation reads, sensor): with a guess and its variance for NaN
    stamps: Ints  # (ring): the caller's label for each row
    rows: Floats  # (ring, sensor), not padded: the latest, for evidence and for a change of model
    cells: Columns  # (window, sensor)
    sums: Columns  # (sensor): of `cells`
    tallies: Columns  # (transition, sensor): of `cells`, see `paper/window.py`


class Scratch(NamedTuple):
    """Room for the kernel to work in. Nothing in it outlives a row."""

    totals: Floats  # (sensor): for the use of any one function
    terms: Floats  # (term, sensor): what relations read
    term_variances: Floats
    pulls: Floats  # (term, sensor): see `relations/drift.py`
    residuals: Floats  # (regime, sensor): standardised, by the law; NaN if there is none
    relations: Ints  # (regime, sensor): the relation that gave each
    codes: Ints  # (sensor): the transition that chose it
    inputs: Floats  # (channel, sensor): what this row adds to each average; NaN for nothing
    moves: Floats  # (sensor): of the level
    pattern_products: Floats  # (sensor), as is the next: see `alarms/isolation.py`
    pattern_squares: Floats
    measured: Floats  # (sensor): as on a typical machine, or its step; NaN if there is none
    bases: Floats  # (sensor): what its calibration's gain is taken over
    values: Floats  # (sensor): the same, standardised
    corrections: Floats  # (sensor): what a finding takes off it before the others read it
    features: Floats  # (feature, sensor)
    offers: Floats  # (sensor, feature): the same
    unknowns: Floats  # (feature): the share of a running mean that may be from before a gap
    predictions: Floats  # (sensor)
    alternatives: Floats  # (sensor): the same, if the suspects read as expected
    input_variances: Floats  # (sensor), as is the next
    variances: Floats
    level_variances: Floats  # (sensor): for `law`, of a slow level that training never reached
    transitions: Ints  # (sensor): the one that this row completes
    spans: Ints  # (2, sensor): the first row of its region, and the end
    lags: Floats  # (lag, sensor): each sensor's own part of its configuration
    pasts: Floats  # (sensor, lag): the same
    configuration: Floats  # One sensor's, as in `Regions`
