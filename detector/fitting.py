"""From healthy rows to a calibrated model."""

from dataclasses import replace

import numpy as np

from detector import calibration, tuning
from detector.arrays import Floats
from detector.normality import Normality, Series
from detector.parameters import Parameters
from detector.quantizer import Quantizer
from detector.settings import Settings
from detector.state import RESIDUALS


def fit(rows: Floats, sensors: tuple[str, ...], settings: Settings) -> Parameters:
    chosen = tuning.choose(settings, rows)
    quantizer = Quantizer.fit(rows, chosen.n_q)
    series = Series.of(rows, quantizer, chosen)
    ones = np.ones((len(sensors), len(RESIDUALS)))
    model = Parameters(sensors, chosen, quantizer, Normality.fit(series, chosen), ones)
    return replace(model, limits=calibration.limits(model, rows, series))
