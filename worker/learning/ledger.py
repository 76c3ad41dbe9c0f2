"""A model as a base and a list of lessons, so that one lesson can be taken out again."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from msgspec import Struct, structs

from detector.streaming import bounded_sample, columns, learn_anomaly, learn_normal, to_typical
from detector.support.arrays import Floats
from detector.support.envelope import Format
from worker.store.models import Lesson, Models, Version, digest_of
from worker.training.calibration import bridge_between
from worker.training.model import Model

RETRACTABLE = 100

_Answer = tuple[Literal["applied", "limited", "refused"], str]


class Rows(Struct):
    """What a lesson is learned from, as the model's typical machine would have read it."""

    sensors: tuple[str, ...]
    values: Floats

    def columns(self, sensors: Sequence[str]) -> Floats:
        """In a model's order. A sensor that these rows lack is missing."""
        return columns(self.values, self.sensors, tuple(sensors), np.nan)


ROWS = Format("lesson", b"PWLS", Rows)


@dataclass
class Ledger:
    """A version in the making. Parts are read from the model `name` until they are in `blobs`."""

    models: Models
    name: str
    digest: str
    base: str
    lessons: list[Lesson]
    parent: tuple[str, int] | None
    blobs: dict[str, bytes] = field(default_factory=dict)

    @classmethod
    def of(cls, models: Models, name: str, version: Version) -> "Ledger":
        return cls(
            models, name, version.digest, version.base, list(version.lessons), version.parent
        )

    @classmethod
    def on_top_of(cls, models: Models, name: str, shared: str, version: Version) -> "Ledger":
        """An asset's own copy of a shared model, with no lesson yet."""
        digest, blobs = version.digest, {version.digest: models.blob(shared, version.digest)}
        return cls(models, name, digest, digest, [], (shared, version.number), blobs)

    @classmethod
    def fitted(cls, models: Models, name: str, model: Model) -> "Ledger":
        """A new fit, with no lesson yet."""
        digest = digest_of(blob := model.to_bytes())
        return cls(models, name, digest, digest, [], None, {digest: blob})

    @property
    def model(self) -> Model:
        return Model.from_bytes(self._blob(self.digest))

    def add(self, lesson: Lesson, rows: Rows) -> _Answer:
        """Learn a lesson, and fold the oldest into the base if there are too many."""
        kept = ROWS.pack(Rows(rows.sensors, bounded_sample(rows.values)))
        lesson = structs.replace(lesson, digest=self._keep(kept))
        self.digest, [outcome] = self._taught(self.digest, [lesson])
        self.lessons.append(lesson)
        if outcome[0] != "refused" and len(self.lessons) > RETRACTABLE:
            self.base, _ = self._taught(self.base, [self.lessons.pop(0)])
        return outcome

    def replay(self, lessons: list[Lesson]) -> list[str]:
        """Make these the only lessons. Returns the ids of those that the guard now refuses."""
        start, done = self.base, 0
        for kept in self.models.history(self.name):
            count = len(kept.lessons)
            if kept.base == self.base and count > done and kept.lessons == lessons[:count]:
                start, done = kept.digest, count
        self.digest, outcomes = self._taught(start, lessons[done:])
        self.lessons = lessons
        pairs = zip(lessons[done:], outcomes, strict=True)
        return [lesson.id for lesson, (status, _) in pairs if status == "refused"]

    def carry_over(self, other: "Ledger") -> list[str]:
        """`replay` the lessons of another fit, whose typical machine may not be this one's."""
        old, new, lessons = other.model, self.model, other.lessons
        between = (
            bridge_between(old, new)
            if lessons and new.origin.adapts and old.fit != new.fit
            else None
        )
        if between is not None:
            sensors, kinds = new.detector.sensors, new.detector.traits.kinds
            lessons = []
            for lesson in other.lessons:
                rows = ROWS.unpack(self._blob(lesson.digest)).columns(sensors)
                moved = ROWS.pack(Rows(sensors, to_typical(rows, between, kinds)))
                lessons.append(structs.replace(lesson, digest=self._keep(moved)))
        return self.replay(lessons)

    def version(self, cause: str, author: str, effect: str) -> Version:
        return Version(
            cause=cause,
            author=author,
            effect=effect,
            digest=self.digest,
            base=self.base,
            lessons=self.lessons,
            parent=self.parent,
        )

    def _taught(self, digest: str, lessons: Sequence[Lesson]) -> tuple[str, list[_Answer]]:
        model, outcomes = Model.from_bytes(self._blob(digest)), []
        detector = model.detector
        for lesson in lessons:
            rows = ROWS.unpack(self._blob(lesson.digest)).columns(detector.sensors)
            if lesson.verdict == "normal":
                outcome = learn_normal(detector, rows, force=lesson.force)
            else:
                outcome = learn_anomaly(detector, rows, name=lesson.name, force=lesson.force)
            detector = outcome.model
            outcomes.append((outcome.status, outcome.reason))
        return self._keep(replace(model, detector=detector).to_bytes()), outcomes

    def _blob(self, digest: str) -> bytes:
        return self.blobs.get(digest) or self.models.blob(self.name, digest)

    def _keep(self, blob: bytes) -> str:
        digest = digest_of(blob)
        self.blobs[digest] = blob
        return digest


def lost(ids: list[str]) -> str:
    """For the end of a version's effect: the lessons that a replay could not keep."""
    return f", but the guard now refuses {', '.join(ids)}" if ids else ""
