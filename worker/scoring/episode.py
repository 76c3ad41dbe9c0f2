"""An alarm episode: the events that it publishes, and the rows that it pins as evidence."""

from typing import Literal

from msgspec import Struct, structs

from detector.streaming import FindingKind, Tracker, explain, resembles
from detector.support.arrays import Floats, Ints
from worker.messages import AlarmEvent, record_id
from worker.times import to_datetime, to_stamp
from worker.training.model import Release

EVIDENCE_ROWS = 10_000
EVIDENCE_VALUES = 150_000

Reason = Literal["recovered", "off", "model", "superseded", "serviced", "removed"]


def evidence_room(sensors: int) -> int:
    return min(EVIDENCE_ROWS, EVIDENCE_VALUES // sensors)


class Pinned(Struct):
    """A piece of an episode's evidence. `first` is its place among the episode's rows."""

    alarm_id: str
    first: int
    stamps: Ints
    rows: Floats


class Episode(Struct):
    """`last` is its latest event, and `pinned` how many rows of evidence it has. It is a
    machine's while any of its findings is."""

    last: AlarmEvent
    sensors: tuple[str, ...]
    pinned: int = 0
    kind: FindingKind = "machine"

    @property
    def told_at(self) -> int:
        """The time of its last event."""
        return to_stamp(self.last.ts)

    @classmethod
    def raised(
        cls, asset: str, stamp: int, release: Release, at: Tracker, slot: int, finding: bool = False
    ) -> "Episode":
        event = AlarmEvent(
            id=record_id(asset, stamp, "raised"),
            alarm_id=record_id(asset, stamp, "alarm"),
            event="raised",
            asset=asset,
            ts=to_datetime(stamp),
            started_at=to_datetime(at.since(slot)),
            severity=at.severity(slot) or "warning",
            score=round(at.score(slot), 6),
            model=release.name,
            model_version=release.version,
            sensors=explain(at, slot, finding=finding),
            resembles=resembles(at, slot),
            kind=at.kind(slot, of_news=finding),
        )
        return cls(event, at.model.sensors, kind=at.kind(slot))

    def update(self, stamp: int, release: Release, at: Tracker, slot: int, finding: bool) -> bool:
        """False if there is no news: no finding, and the same severity, kind and known fault."""
        last = self.last
        same = at.severity(slot) == last.severity and resembles(at, slot) in (None, last.resembles)
        if same and not finding and at.kind(slot) == self.kind:
            return False
        self.kind = at.kind(slot)
        now = Episode.raised(last.asset, stamp, release, at, slot, finding).last
        self.last = structs.replace(
            now,
            id=record_id(last.asset, stamp, "updated"),
            alarm_id=last.alarm_id,
            event="updated",
            started_at=last.started_at,
            resembles=now.resembles or last.resembles,
            reason=("worse" if at.is_worse(slot) else "finding") if finding else None,
        )
        return True

    def clear(self, stamp: int, release: Release, score: float | None, reason: Reason) -> None:
        event = cleared(self.last, stamp, score, reason)
        self.last = structs.replace(
            event, model=release.name, model_version=release.version, kind=self.kind
        )

    def pin(self, stamps: Ints, rows: Floats) -> list[Pinned]:
        """Add rows to the evidence, as far as there is room."""
        room = evidence_room(rows.shape[1]) - self.pinned
        if room <= 0 or not len(stamps):
            return []
        piece = Pinned(self.last.alarm_id, self.pinned, stamps[:room], rows[:room])
        self.pinned += len(piece.stamps)
        return [piece]


def cleared(last: AlarmEvent, stamp: int, score: float | None, reason: Reason) -> AlarmEvent:
    """The event that ends an episode. It repeats the latest explanation."""
    # An episode that is closed for another to take its place must not take that one's id.
    kind = f"superseded {last.alarm_id}" if reason == "superseded" else "cleared"
    return structs.replace(
        last,
        id=record_id(last.asset, stamp, kind),
        event="cleared",
        ts=max(to_datetime(stamp), last.ts),  # Even if a replay of old data ends it.
        score=None if score is None else round(score, 6),
        reason=reason,
    )
