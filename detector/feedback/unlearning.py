"""Taking out of a model what training or earlier feedback took from rows now called faulty."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from detector.feedback import regimes
from detector.parameters import Parameters
from detector.support.arrays import Bools, Floats, Ints
from detector.support.packing import decimals_of
from detector.training import defaults, fitting, reference

_STRETCH = 16
"""Rows that must be equal, one after another, to be the same rows."""


def unlearned(model: Parameters, rows: Floats) -> tuple[Parameters, int]:
    """The model without these rows, and how many of them it held. Scaling and bins stay."""
    forgotten = 0
    for k in reversed(range(len(model.regimes))):
        held = model.regimes[k].rows
        same = _shared(held, _marks(reference.rounded_to(rows, decimals_of(held))))
        left = np.where(same[:, None], np.nan, held)
        enough = (
            model.series(left).runs > model.settings.warm_up
        ).sum() >= defaults.FEWEST_ROWS // 2
        if not same.any() or not (k or enough):
            continue
        forgotten += int(same.sum())
        if k:
            model = regimes.without(model, k, left)
        else:
            model = regimes.regrown(fitting.fitted_again(model, left))
    return model, forgotten


def _marks(rows: Floats) -> Ints:
    """A hash of each stretch of rows, or 0 for one in which nothing moves."""
    if len(rows) < _STRETCH:
        return np.zeros(0, np.uint64)
    mixers = (
        np.random.default_rng(0).integers(2**63, size=rows.shape[1] + _STRETCH, dtype=np.uint64) * 2
        + 1
    )
    bits = (np.nan_to_num(rows) + 0.0).view(np.uint64)
    stretches = sliding_window_view((bits ^ (bits >> 32)) @ mixers[_STRETCH:], _STRETCH)
    moving = (stretches[:, 1:] != stretches[:, :-1]).sum(axis=1) > _STRETCH // 2
    return np.where(moving, stretches @ mixers[:_STRETCH], 0)


def _shared(held: Floats, marks: Ints) -> Bools:
    starts = np.isin(_marks(held), marks[marks != 0])
    return (
        np.convolve(starts, np.ones(_STRETCH)) > 0 if len(starts) else np.zeros(len(held), np.bool_)
    )
