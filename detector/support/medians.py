"""The median of each column of an array with missing values."""

import warnings

import numpy as np

from detector.support.arrays import Floats


def medians(values: Floats) -> Floats:
    """0 for a column that has none."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.asarray(np.nan_to_num(np.nanmedian(values, axis=0)), np.float64)
