"""What the worker uses of the method: it imports no other module of it. Not a public interface.

A `Tracker` scores the rows of many assets as they come, and `explain` says why one is in alarm.
`Parameters` is a fitted model, which the other functions make, teach, store and load.
"""

from detector.alarms.channels import RESIDUALS
from detector.errors import NewerFormatError
from detector.explanations.causes import Cause, explain
from detector.feedback.levels import Moves, are_plain, moves_in, without_dead_gauges
from detector.feedback.signatures import resembles
from detector.feedback.trial import limits_of, objection, with_limits_like
from detector.feedback.verdicts import Outcome, also_hidden, inherited, learn_anomaly, learn_normal
from detector.parameters import Parameters
from detector.scoring.context import suggested as suggested_context
from detector.scoring.kernel import OWN_STEP, Output, Stream, is_compiled
from detector.scoring.lean import Lean
from detector.scoring.model_change import rescore
from detector.scoring.snapshot import Snapshot
from detector.scoring.tracker import SEVERITIES, FindingKind, Severity, Tracker, advance
from detector.sensors.calibrations import to_own, to_typical, unchanged
from detector.sensors.codes import find as find_codes
from detector.sensors.kinds import counters
from detector.storage.codec import dump, load
from detector.storage.version1 import snapshot as snapshot_from_version1
from detector.storage.version2 import snapshot as snapshot_from_version2
from detector.training.coverage import covering, kept_of
from detector.training.defaults import FEWEST_ROWS
from detector.training.fitting import DAY_S, fit
from detector.training.fleet import fit as fit_fleet
from detector.training.overview import fit as fit_overview
from detector.training.reference import bounded_sample, joined
from detector.training.siblings import Difference, bridge, calibrate, carried, columns, differences

__all__ = [
    "DAY_S",
    "FEWEST_ROWS",
    "OWN_STEP",
    "RESIDUALS",
    "SEVERITIES",
    "Cause",
    "Difference",
    "FindingKind",
    "Lean",
    "Moves",
    "NewerFormatError",
    "Outcome",
    "Output",
    "Parameters",
    "Severity",
    "Snapshot",
    "Stream",
    "Tracker",
    "advance",
    "also_hidden",
    "are_plain",
    "bounded_sample",
    "bridge",
    "calibrate",
    "carried",
    "columns",
    "counters",
    "covering",
    "differences",
    "dump",
    "explain",
    "find_codes",
    "fit",
    "fit_fleet",
    "fit_overview",
    "inherited",
    "is_compiled",
    "joined",
    "kept_of",
    "learn_anomaly",
    "learn_normal",
    "limits_of",
    "load",
    "moves_in",
    "objection",
    "rescore",
    "resembles",
    "snapshot_from_version1",
    "snapshot_from_version2",
    "suggested_context",
    "to_own",
    "to_typical",
    "unchanged",
    "with_limits_like",
    "without_dead_gauges",
]
