"""The threshold, set on blocks that were left out of the fit."""

from dataclasses import replace

import numpy as np

from detector.arrays import Floats
from detector.normality import Normality, Series
from detector.parameters import Parameters
from detector.quantizer import MISSING
from detector.state import TRANS
from detector.tracker import score_rows

FOLDS = 4


def limits(model: Parameters, rows: Floats, series: Series) -> Floats:
    """The evidence, for each sensor and channel, at which the score is 1."""
    blocks = []
    for block in np.array_split(np.arange(len(rows)), FOLDS):
        codes = series.codes.copy()
        codes[block] = MISSING
        rest = replace(model, normality=Normality.fit(series._replace(codes=codes), model.settings))
        out = score_rows(rest, rows[block], with_evidence=True)
        blocks.append(out.evidence[out.ready])
    evidence = np.concatenate(blocks)
    level = np.maximum(np.quantile(evidence, 0.99, axis=0), 1e-3)
    level[:, TRANS] = 1
    result: Floats = level * max(1.0, np.quantile((evidence / level).max(axis=(1, 2)), 0.995))
    return result
