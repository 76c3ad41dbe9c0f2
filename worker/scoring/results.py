"""What scoring a batch gives."""

from collections import Counter
from dataclasses import dataclass, field

from worker.messages import AlarmEvent, Residuals
from worker.scoring.episode import Pinned


@dataclass
class Results:
    """`events` pairs each alarm event with the sensors of its evidence. `failures` counts the
    errors that kept an asset from its model or its calibration."""

    residuals: list[Residuals] = field(default_factory=list)
    events: list[tuple[AlarmEvent, tuple[str, ...]]] = field(default_factory=list)
    evidence: list[Pinned] = field(default_factory=list)
    counted: Counter[str] = field(default_factory=Counter)
    failures: int = 0
