"""What the worker uses of the method: it imports no other module of it. Not a public interface.

A `Tracker` scores the rows of many assets as they come, and `explain` says why one is in alarm.
`Parameters` is a fitted model, which the other functions make, teach, store and load.
"""

from detector.alarms.channels import RESIDUALS
from detector.errors import NewerFormatError
from detector.explanations.causes import Cause, explain
from detector.feedback.signatures import resembles
from detector.feedback.verdicts import learn_anomaly, learn_normal
from detector.parameters import Parameters
from detector.scoring.kernel import Output
from detector.scoring.model_change import rescore
from detector.scoring.tracker import Snapshot, Tracker
from detector.sensors.kinds import counters
from detector.storage.codec import dump, load
from detector.storage.version1 import snapshot as snapshot_from_version1
from detector.training.defaults import FEWEST_ROWS
from detector.training.fitting import fit
from detector.training.reference import bounded_sample, joined

__all__ = [
    "FEWEST_ROWS",
    "RESIDUALS",
    "Cause",
    "NewerFormatError",
    "Output",
    "Parameters",
    "Snapshot",
    "Tracker",
    "bounded_sample",
    "counters",
    "dump",
    "explain",
    "fit",
    "joined",
    "learn_anomaly",
    "learn_normal",
    "load",
    "rescore",
    "resembles",
    "snapshot_from_version1",
]
