"""Taking feedback back: the model is rebuilt from its other lessons."""

from typing import Literal

from worker.learning import servicing
from worker.learning.ledger import RETRACTABLE, Ledger, Shelf
from worker.messages import Feedback, FeedbackResult
from worker.store.connection import Store
from worker.store.models import Models
from worker.store.versions import Version
from worker.training.model import Model


def retract(feedback: Feedback, store: Store, ids: list[str] | None = None) -> FeedbackResult:
    """What it names, or else `ids`. Raises Outdated to be tried again."""
    models = Models(store)
    if ids is None:
        ids = [feedback.retracts] if feedback.retracts else models.feedback_of(str(feedback.ticket))
    names = {result.model for result in map(models.result, ids) if result and result.model}
    versions = {name: version for name in sorted(names) if (version := models.current(name))}
    held = {name: v for name, v in versions.items() if any(e.id in ids for e in v.lessons)}
    if done := servicing.retract(feedback, ids, store, last=not held):
        return done
    if not held:
        retracted = any(map(models.is_retracted, ids[-1:]))
        result = _nothing_to_retract(feedback, bool(names), retracted)
        if result.status == "duplicate":  # Sent again, it must not take back a later verdict.
            models.record(result)
        return result
    for name, current in held.items():
        gone = list(dict.fromkeys(lesson.id for lesson in current.lessons if lesson.id in ids))
        is_whole, (version, blobs) = take_back(models, name, current, gone, feedback)
        status: Literal["limited", "applied"] = "applied" if is_whole else "limited"
        result = FeedbackResult(feedback.id, status, version.effect, name, current.number + 1)
        last = name == max(held)  # Only then is this feedback done.
        models.publish(
            name,
            version,
            blobs,
            after=current.number,
            result=result if last else None,
            retracted=gone,
        )
    return result


def take_back(
    shelf: Shelf, name: str, current: Version, ids: list[str], feedback: Feedback
) -> tuple[bool, tuple[Version, dict[str, bytes]]]:
    """Whether all is undone, and the version without these lessons. A fit that has learned the
    rows after one of them goes too."""
    ledger, effect = Ledger.of(shelf, name, current), f"took back {', '.join(ids)}"
    lessons, is_whole = [lesson for lesson in ledger.lessons if lesson.id not in ids], True
    origin = ledger.model.origin
    if not current.parent and not set(ids).isdisjoint(origin.learned):
        bases = dict.fromkeys(version.base for version in reversed(shelf.history(name)))
        kept = ((b, Model.from_bytes(shelf.blob(name, b))) for b in bases if shelf.holds(name, b))
        clean = (
            base
            for base, model in kept
            if model.lineage == origin.lineage and set(ids).isdisjoint(model.origin.learned)
        )
        if base := next(clean, None):
            ledger, effect = Ledger(shelf, name, base, base), f"{effect}, and the fits since"
        else:
            is_whole = False
            effect += ", but its rows are a part of every fit that is kept: run `models refit`"
    ledger.replay(lessons)
    made = ledger.version(f"retract {feedback.id}", feedback.author or "", effect)
    return is_whole and not ledger.lost, made


def _nothing_to_retract(feedback: Feedback, known: bool, retracted: bool) -> FeedbackResult:
    what = feedback.retracts or f"ticket {feedback.ticket}"
    if retracted or not (known or feedback.retracts):
        return FeedbackResult(feedback.id, "duplicate", f"{what} has no effect to take back")
    if not known:
        return FeedbackResult(feedback.id, "refused", f"no feedback {what} has been applied")
    reason = f"{what} is not among the model's last {RETRACTABLE} lessons since its fit or rollback"
    return FeedbackResult(feedback.id, "refused", reason)
