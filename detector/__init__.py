"""Explainable one-class anomaly detection, after Alamir and Dion (arXiv 2405.08349).

Arrays in, arrays out. Only the names exported here are public.
"""

from detector.errors import DataError, ModelFormatError
from detector.model import Detector, Scores
from detector.settings import Settings

__all__ = ["DataError", "Detector", "ModelFormatError", "Scores", "Settings"]
