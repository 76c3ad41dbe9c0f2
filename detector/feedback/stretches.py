"""Finding the stretches of a reported range that are abnormal.

A range usually holds a healthy lead-in and tail too. Learning those with the rest would give a
regime so loose that other faults pass for it.
"""

import numpy as np

from detector.alarms.channels import SPREAD
from detector.feedback import expectations
from detector.parameters import Parameters
from detector.scoring.tracker import score_rows
from detector.support.arrays import Bools, Floats
from detector.support.jit import compiled

_CLEAR_CONTRAST = 1.0  # In deviations of a residual.


def abnormal_rows(model: Parameters, rows: Floats) -> Floats:
    """The rows with the healthy stretches blanked, or all of them if none stands out."""
    still, window = model.without_drift(), model.settings.window
    sizes, usual = _sizes(still, rows), _sizes(still, model.regimes[0].rows[:3_000])
    healthy = float(usual[usual > 0].mean()) if usual.any() else 1.0
    means = np.convolve(sizes, np.ones(max(1, window // 2)) / max(1, window // 2), "same")
    contrast = (
        float(means[means >= (healthy + means.max()) / 2].mean()) - healthy
        if means.max() > healthy
        else 0
    )
    if contrast < _CLEAR_CONTRAST:
        return rows
    margin = 0.2 * contrast
    abnormal = np.zeros((2, len(rows)), np.bool_)
    _segment((sizes - healthy - margin).astype(np.float64), margin * window / 2, abnormal)
    return (
        np.where(abnormal[0, :, None], rows, np.nan) if abnormal[0].sum() >= window // 4 else rows
    )


def _sizes(model: Parameters, rows: Floats) -> Floats:
    trace = score_rows(model, rows, traced=True).inputs
    by_law = np.nan_to_num(trace[:, SPREAD]).max(axis=1)
    return np.asarray(np.maximum(by_law, expectations.sizes(model, trace)))


@compiled
def _segment(gains: Floats, penalty: float, abnormal: Bools) -> None:
    """Mark in `abnormal[0]` the rows that gain most, if each change costs `penalty` (Viterbi)."""
    lead = 0.0  # Of the best path that ends inside over the best that ends outside.
    for n in range(len(gains)):
        abnormal[0, n], abnormal[1, n] = lead > penalty, lead >= -penalty
        lead = min(max(lead, -penalty), penalty) + gains[n]
    inside = lead > 0
    for n in range(len(gains) - 1, -1, -1):
        before = abnormal[1, n] if inside else abnormal[0, n]
        abnormal[0, n], inside = inside, before
