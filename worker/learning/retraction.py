"""Taking feedback back: the model is rebuilt from its other lessons."""

from typing import Literal

from worker.learning import servicing
from worker.learning.ledger import RETRACTABLE, Ledger
from worker.messages import Feedback, FeedbackResult
from worker.store.connection import Store
from worker.store.models import Models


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
        ledger = Ledger.of(models, name, current)
        gone = [lesson.id for lesson in current.lessons if lesson.id in ids]
        ledger.replay([lesson for lesson in ledger.lessons if lesson.id not in ids])
        made = f"retract {feedback.id}", feedback.author or "", f"took back {', '.join(gone)}"
        version, blobs = ledger.version(*made)
        status: Literal["limited", "applied"] = "limited" if ledger.lost else "applied"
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


def _nothing_to_retract(feedback: Feedback, known: bool, retracted: bool) -> FeedbackResult:
    what = feedback.retracts or f"ticket {feedback.ticket}"
    if retracted or not (known or feedback.retracts):
        return FeedbackResult(feedback.id, "duplicate", f"{what} has no effect to take back")
    if not known:
        return FeedbackResult(feedback.id, "refused", f"no feedback {what} has been applied")
    reason = f"{what} is not among the model's last {RETRACTABLE} lessons since its fit or rollback"
    return FeedbackResult(feedback.id, "refused", reason)
