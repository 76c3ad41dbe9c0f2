"""A model as a base and a list of lessons, so that one lesson can be taken out again."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, Protocol

import numpy as np
from msgspec import Struct, structs

from detector.streaming import (
    Outcome,
    Parameters,
    also_hidden,
    bounded_sample,
    columns,
    learn_anomaly,
    learn_normal,
    to_own,
    to_typical,
)
from detector.support.arrays import Floats, Records
from detector.support.envelope import Format, unchanged
from worker.errors import UserError
from worker.messages import FeedbackResult
from worker.store.models import KEPT_VERSIONS
from worker.store.versions import Lesson, Version, digest_of
from worker.training.calibration import bridge_between
from worker.training.model import Answer, Model

RETRACTABLE = 100
"""At least so many of the last lessons. Older ones are folded into the base, twenty at a time, so
that the kept versions have two bases between them and not one each."""

_MOST_ANSWERS = 2 * RETRACTABLE  # What an older one accepted is left to its excuses.

_Effect = tuple[Literal["applied", "limited", "refused"], str]

log = logging.getLogger(__name__)


class Shelf(Protocol):
    """Where versions are kept: `Models` in a worker, and memory in a backtest."""

    def current(self, name: str) -> Version | None: ...

    def history(self, name: str) -> list[Version]: ...

    def blob(self, name: str, digest: str) -> bytes: ...

    def holds(self, name: str, digest: str) -> bool: ...

    def find(self, name: str, fingerprint: int) -> Model | None: ...

    def publish(
        self,
        name: str,
        version: Version,
        blobs: Mapping[str, bytes],
        *,
        after: int,
        result: FeedbackResult | None = None,
        ticket: str | None = None,
        retracted: Collection[str] = (),
    ) -> int: ...


class LessonRows(Struct):
    """What a lesson is learned from, as the model's typical machine would have read it.

    `member` is its asset with that one's last service, and `calibration` what was taken off.
    """

    sensors: tuple[str, ...]
    values: Floats
    member: tuple[str, str] | None = None
    calibration: Records | None = None

    def columns(self, sensors: tuple[str, ...]) -> Floats:
        """In a model's order. A sensor that these rows lack is missing."""
        return columns(self.values, self.sensors, sensors, np.nan)

    def moved(self, old: Model, new: Model, bridge: Records) -> "LessonRows":
        """To another fit. That is exact if it was made on this lesson's asset."""
        sensors, kinds, members = (
            new.detector.sensors,
            new.detector.traits.kinds,
            new.origin.members,
        )
        is_exact = new.origin.rows and self.member in members and self.sensors == sensors
        if not (is_exact and self.member and self.calibration is not None):
            return LessonRows(sensors, to_typical(self.columns(sensors), bridge, kinds))
        own = to_own(self.values, self.calibration, old.detector.traits.kinds)
        now = new.detector.siblings[members.index(self.member)]
        return LessonRows(sensors, to_typical(own, now, kinds), self.member, now)


ROWS = Format("lesson", b"PWLS", LessonRows, upgrades=(unchanged,), packed=True)


@dataclass
class Ledger:
    """A version in the making. Blobs are read from the model `name` until they are in `blobs`.

    `lost` has the ids of the lessons that could not be learned again. They stay in the list.
    `limited` has those that were learned again only in part.
    """

    models: Shelf
    name: str
    digest: str
    base: str
    lessons: list[Lesson] = field(default_factory=list)
    parent: tuple[str, int] | None = None
    blobs: dict[str, bytes] = field(default_factory=dict)
    lost: list[str] = field(default_factory=list)
    limited: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, models: Shelf, name: str, version: Version) -> "Ledger":
        """The current version. A copy is first put on the current one of its shared model."""
        own = cls(models, name, version.digest, version.base, [*version.lessons], version.parent)
        if not (version.parent and (shared := models.current(version.parent[0]))):
            return own
        ledger = cls.on_top_of(models, name, version.parent[0], shared)
        if ledger.base == own.base:
            return replace(own, parent=ledger.parent, blobs=ledger.blobs)
        ledger.carry_over(own)
        return ledger

    @classmethod
    def on_top_of(cls, models: Shelf, name: str, shared: str, version: Version) -> "Ledger":
        """An asset's own copy of a shared model, with no lesson yet."""
        digest, blobs = version.digest, {version.digest: models.blob(shared, version.digest)}
        return cls(models, name, digest, digest, [], (shared, version.number), blobs)

    @classmethod
    def fitted(cls, models: Shelf, name: str, model: Model) -> "Ledger":
        """A new fit, with no lesson yet."""
        digest = digest_of(blob := model.to_bytes())
        return cls(models, name, digest, digest, blobs={digest: blob})

    @classmethod
    def rolled_back(cls, models: Shelf, name: str, version: Version) -> "Ledger":
        """An earlier version, made again if need be. A copy goes back in its lessons alone."""
        lessons = version.lessons
        if version.parent and (current := models.current(name)):
            ledger = cls.of(models, name, current)
            carried = {lesson.id: lesson for lesson in ledger.lessons}
            lessons = [carried.get(lesson.id, lesson) for lesson in lessons]
        elif models.holds(name, version.base):
            ledger = cls(models, name, version.base, version.base)
        else:
            raise UserError(
                f"version {version.number} of model {name} was a provisional fit, which is no "
                "longer kept: `plantwatch models refit` fits it anew on a range that you choose"
            )
        now = held.lessons if (held := models.current(name)) else []
        # Or the fit that followed a verdict would come back in a week.
        ledger.replay(_as_learned(lessons, [e.id for e in now if e.answer and e.answer.is_learned]))
        return ledger

    @property
    def model(self) -> Model:
        return Model.from_bytes(self._blob(self.digest))

    def add(self, lesson: Lesson, rows: LessonRows) -> _Effect:
        model, kept = self.model, structs.replace(rows, values=bounded_sample(rows.values))
        lesson = structs.replace(lesson, digest=self._keep(ROWS.pack(kept)))
        tuned = _tuned(model, lesson)
        model, outcome = self._taught(model, tuned, lesson)
        reason = outcome.reason
        if lesson.verdict == "normal" and (hidden := also_hidden(tuned, outcome.model)):
            reason += f"; that would also hide {hidden}"
        if (answer := lesson.answer) and outcome.status != "refused":
            answer = structs.replace(
                answer,
                sensors=outcome.sensors,
                gauges_only=outcome.gauges_only,
                was_open=answer.was_open and (outcome.goes_on or not outcome.sensors),
            )
            lesson = structs.replace(lesson, answer=answer)
            model = replace(model, answers=(*model.answers[:-1], answer))
        self.digest, self.lessons = self._keep(model.to_bytes()), [*self.lessons, lesson]
        if outcome.status != "refused" and len(self.lessons) >= RETRACTABLE + KEPT_VERSIONS:
            folded, self.lessons = self.lessons[:-RETRACTABLE], self.lessons[-RETRACTABLE:]
            folded = _as_learned(folded, [each.id for each in folded])
            self.base = self.base if self.parent else self._taught_again(self.base, folded)
        return outcome.status, reason

    def complete(self, answers: list[Answer], rows: LessonRows) -> str:
        """Learn the rows that have followed these verdicts, under the last one's id. Returns the
        effect. Whatever that is, the verdicts want no more rows."""
        ids, before = [answer.id for answer in answers], replace(self)
        status, effect = "refused", "what they accepted has passed"
        going_on = [answer.id for answer in answers if answer.was_open]
        if lasting := [each for each in self.lessons if each.id in going_on]:
            status, effect = self.add(structs.replace(lasting[-1], answer=None, lead=0), rows)
        if status == "refused":
            self.digest, self.lessons, self.base = before.digest, before.lessons, before.base
        self.lessons = _as_learned(self.lessons, ids)
        model = self.model
        answers = [
            structs.replace(a, is_learned=a.is_learned or a.id in ids) for a in model.answers
        ]
        self.digest = self._keep(replace(model, answers=tuple(answers)).to_bytes())
        return effect

    def replay(self, lessons: list[Lesson]) -> None:
        """Make these the only lessons."""
        start, done = self.base, 0
        for kept in self.models.history(self.name):
            count = len(kept.lessons)
            is_start = kept.base == self.base and count > done and kept.lessons == lessons[:count]
            if is_start and self.models.holds(self.name, kept.digest):
                start, done = kept.digest, count
        self.digest, self.lessons = self._taught_again(start, lessons[done:]), lessons

    def carry_over(self, other: "Ledger") -> None:
        """`replay` the lessons of another fit, whose typical machine may not be this one's."""
        old, new, lessons = other.model, self.model, other.lessons
        # A commissioned model follows its asset through a service, which changes what is typical.
        may_differ = (
            lessons and old.lineage != new.lineage and (new.origin.calibrates or new.origin.rows)
        )
        if may_differ and (between := bridge_between(old, new)) is not None:
            lessons = []
            for lesson in other.lessons:
                moved = ROWS.pack(ROWS.unpack(self._blob(lesson.digest)).moved(old, new, between))
                lessons.append(structs.replace(lesson, digest=self._keep(moved)))
        self.replay(lessons)

    def version(self, cause: str, author: str, effect: str) -> tuple[Version, dict[str, bytes]]:
        """With all its blobs."""
        lost = f", but could not learn {', '.join(self.lost)} again" if self.lost else ""
        lost += f"; learned {', '.join(self.limited)} only in part" if self.limited else ""
        version = Version(
            cause=cause,
            author=author,
            effect=effect + lost,
            digest=self.digest,
            base=self.base,
            lessons=self.lessons,
            parent=self.parent,
        )
        return version, {digest: self._blob(digest) for digest in sorted(version.blobs)}

    def _taught_again(self, digest: str, lessons: list[Lesson]) -> str:
        """One lesson that fails costs neither the others nor the fit."""
        if not lessons:
            return digest
        model = Model.from_bytes(self._blob(digest))
        for lesson in lessons:
            try:
                model, outcome = self._taught(model, _tuned(model, lesson), lesson)
                status, reason = outcome.status, outcome.reason
            except (UserError, MemoryError):
                raise
            except Exception as error:
                status, reason = "refused", repr(error)
            if status == "refused":
                log.error("model %s cannot learn %s again: %s", self.name, lesson.id, reason)
                self.lost.append(lesson.id)
            elif status == "limited":
                self.limited.append(lesson.id)
        return self._keep(model.to_bytes())

    def _taught(self, model: Model, tuned: Parameters, lesson: Lesson) -> tuple[Model, Outcome]:
        """It is judged as `tuned`, with its asset's settings, and the model keeps its own."""
        rows = ROWS.unpack(self._blob(lesson.digest)).columns(model.detector.sensors)
        rows, answer, answers = model.as_now(rows, lesson.at), lesson.answer, model.answers
        if lesson.verdict == "normal":
            outcome = learn_normal(
                *(tuned, rows),
                force=lesson.force,
                lead=lesson.lead,
                of_gauge=answer.gauges_only if answer else None,
                has_ended=bool(answer and not answer.was_open),
            )
            if answer and outcome.status != "refused":
                answers = (*answers, answer)[-_MOST_ANSWERS:]
        else:
            outcome = learn_anomaly(tuned, rows, name=lesson.name, force=lesson.force)
            answers = tuple(a for a in answers if set(a.sensors).isdisjoint(outcome.sensors))
        taught = replace(model, detector=_untuned(outcome.model, model.detector), answers=answers)
        return taught, outcome

    def _blob(self, digest: str) -> bytes:
        return self.blobs.get(digest) or self.models.blob(self.name, digest)

    def _keep(self, blob: bytes) -> str:
        digest = digest_of(blob)
        self.blobs[digest] = blob
        return digest


def _as_learned(lessons: list[Lesson], ids: Collection[str]) -> list[Lesson]:
    """These verdicts want no more of the rows that follow them."""
    return [
        structs.replace(each, answer=structs.replace(each.answer, is_learned=True))
        if each.answer and each.id in ids
        else each
        for each in lessons
    ]


def _tuned(model: Model, lesson: Lesson) -> Parameters:
    return model.tuned(lesson.tuning) if lesson.tuning else model.detector


def _untuned(taught: Parameters, before: Parameters) -> Parameters:
    traits = replace(taught.traits, context=before.traits.context)
    return replace(taught, settings=before.settings, traits=traits, period_s=before.period_s)
