"""What a taught regime does to the expected values: it moves them, and may widen their limits."""

import numpy as np

from detector.alarms.channels import ERROR, REGIME, VARIANCE
from detector.expected.limits import SPANS
from detector.feedback.levels import NOTABLE
from detector.parameters import Parameters, Regime
from detector.scoring.regime_choice import DEVIATIONS_IN_A_LIMIT, WORST_FIT
from detector.support.arrays import Floats
from detector.support.averages import running_mean
from detector.support.medians import medians

_LARGEST = 2  # In limits, as in the kernel: what one row can add to an average.


def offsets(model: Parameters, rows: Floats) -> Floats:
    """Each sensor's median error on the rows, where that is notable."""
    if model.expected is None:
        return np.zeros(len(model.sensors))
    errors = medians(model.expected.regression.errors(model.watched(rows)))
    notable = np.abs(errors) > NOTABLE * model.expected.limits.averages[-1]
    return np.where(notable & ~model.traits.context, errors, 0)


def cost(model: Parameters, regime: Regime, rows: Floats) -> float:
    """The expected values' part in how badly a regime fits an average row."""
    if model.expected is None:
        return 0.0
    errors = model.expected.regression.errors(model.watched(rows)) - regime.expected_offsets
    limits = model.expected.limits.averages[0] * regime.expected_widening
    misfits = np.minimum((DEVIATIONS_IN_A_LIMIT * errors / limits) ** 2, WORST_FIT) / 2
    costs = (misfits + np.log(regime.expected_widening))[:, ~model.traits.context]
    return float(np.nansum(costs) / max(1, np.isfinite(errors).any(axis=1).sum()))


def sizes(model: Parameters, trace: Floats) -> Floats:
    """The largest error on each row of a trace, in the deviations that regimes are weighed in."""
    if model.expected is None:
        return np.zeros(len(trace))
    found = np.abs(_in_limits(model, trace, 0)).max(axis=1)
    return np.asarray(DEVIATIONS_IN_A_LIMIT * found)


def needed_widening(model: Parameters, trace: Floats, regime: int) -> Floats:
    """The peak score of each sensor on the rows of one regime, under the fitted limits.

    The rows on the way into another regime do not count.
    """
    if model.expected is None:
        return np.zeros(len(model.sensors))
    ahead = 2 * model.settings.delta
    elsewhere = np.convolve(trace[:, REGIME, 0] != regime, np.ones(ahead))[ahead - 1 :] > 0
    peaks = [
        [np.abs(running_mean(column, span)).max(initial=0) for column in errors.T]
        for k, span in enumerate(SPANS)
        for errors in [_in_limits(model, trace[~elsewhere], k)]
    ]
    return np.asarray(np.max(peaks, axis=0))


def _in_limits(model: Parameters, trace: Floats, span: int) -> Floats:
    assert model.expected
    limits = np.sqrt(model.expected.limits.averages[span] ** 2 + trace[:, VARIANCE])
    errors = np.nan_to_num(trace[:, ERROR] / limits) * ~model.traits.context
    return np.asarray(errors.clip(-_LARGEST, _LARGEST))
