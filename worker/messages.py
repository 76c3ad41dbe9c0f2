"""The messages that the worker publishes, and the feedback that it takes."""

from datetime import datetime
from hashlib import blake2b
from typing import Annotated, Literal

from msgspec import Meta, Struct

from detector.streaming import Cause, FindingKind

Status = Literal["learning", "warming", "ok", "alarm", "off", "no_data", "unwatched"]
URGENCY = ("alarm", "unwatched", "no_data", "ok", "warming", "off", "learning")
"""The statuses, those that need a person first."""

Verdict = Literal["normal", "anomaly", "serviced", "retract"]
Scope = Literal["model", "asset"]

_Name = Annotated[str, Meta(min_length=1, max_length=500)]
_Text = Annotated[str, Meta(max_length=500)]


def record_id(asset: str, stamp: int, kind: str) -> str:
    """The same on every replay, so that consumers can drop duplicates."""
    return blake2b(f"{kind} {stamp} {asset}".encode(), digest_size=10).hexdigest()


class SensorResiduals(Struct, gc=False):
    trans: float
    bound: float
    conf: float
    law: float
    value: float | None
    expected: float | None


class Residuals(Struct, omit_defaults=True, gc=False):
    id: str
    asset: str
    ts: datetime
    status: Status
    score: float | None
    model: str
    model_version: int | None
    residuals: dict[str, SensorResiduals]  # On its way out, the JSON of that.
    missing: list[str] | None = None
    progress: float | None = None
    outside_training: list[str] | None = None
    maturity: float | None = None
    differs: list[str] | None = None


class Forecast(Struct, frozen=True):
    """When a sensor will reach a limit. `latest` is None if it may never."""

    sensor: str
    limit: float
    at: datetime
    earliest: datetime
    latest: datetime | None


Ending = Literal["recovered", "off", "model", "superseded", "serviced", "removed"]
News = Literal["finding", "worse", "forecast"]


class AlarmEvent(Struct, omit_defaults=True):
    id: str
    alarm_id: str
    event: Literal["raised", "updated", "cleared"]
    asset: str
    ts: datetime
    started_at: datetime
    severity: Literal["warning", "critical"]
    score: float | None
    model: str
    model_version: int
    sensors: list[Cause]
    resembles: str | None = None
    reason: Literal[Ending, News] | None = None
    kind: FindingKind | None = None  # None in what earlier releases stored.
    summary: str | None = None  # That too.
    forecast: Forecast | None = None

    @property
    def words(self) -> str:
        return self.summary or (self.sensors[0].explanation if self.sensors else "")

    @property
    def is_news(self) -> bool:
        return self.event == "raised" or self.reason in ("finding", "worse")


class Feedback(Struct, omit_defaults=True):
    """With `as_of`, it is the whole state of its ticket at that time. 0 stands for now."""

    id: _Name
    verdict: Verdict
    alarm_id: _Text | None = None
    asset: _Text | None = None
    start: _Text | float | None = None
    end: _Text | float | None = None
    retracts: _Text | None = None
    label: _Text | None = None
    author: _Text | None = None
    ticket: _Text | None = None
    scope: Scope | None = None
    force: bool = False
    as_of: _Text | float | None = None

    def __post_init__(self) -> None:
        if self.as_of is not None and not self.ticket:
            raise ValueError("`as_of` needs `ticket`")
        if self.verdict == "retract":
            if not (self.retracts or self.ticket):
                raise ValueError("retract needs `retracts` (a feedback id) or `ticket`")
        elif self.verdict == "serviced":
            if not (self.asset or self.alarm_id):
                raise ValueError("serviced needs `asset` or `alarm_id`")
        elif not self.alarm_id and None in (self.asset, self.start, self.end):
            raise ValueError(f"{self.verdict} needs `alarm_id`, or `asset`, `start` and `end`")


class FeedbackResult(Struct):
    id: str
    status: Literal["applied", "limited", "refused", "duplicate"]
    reason: str
    model: str | None = None
    model_version: int | None = None


class Answer(FeedbackResult):
    """A result as it is published."""

    ticket: str | None = None
