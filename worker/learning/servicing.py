"""Feedback that an asset has been overhauled, and its retraction."""

from collections.abc import Collection

from worker.config.schema import Config
from worker.errors import UserError
from worker.intake.samples import Samples
from worker.learning import ranges
from worker.messages import Feedback, FeedbackResult
from worker.store import parts
from worker.store.alarms import Alarms
from worker.store.checkpoints import is_known
from worker.store.connection import Store
from worker.store.models import Models
from worker.store.services import Services
from worker.times import to_stamp, to_text
from worker.training.calibration import Service
from worker.training.collection import first_rows

_SPANS_READ = 2  # Of the commissioning span after the service, to allow for stops and gaps.


def report(feedback: Feedback, config: Config, store: Store) -> FeedbackResult:
    """Raises UserError if it is refused, and Outdated, StoreDown or KafkaDown to be tried again."""
    record = Alarms(store, config.evidence).find(feedback.alarm_id) if feedback.alarm_id else None
    if not (asset := record.events[0].asset if record else feedback.asset):
        raise UserError(f"there is no alarm {feedback.alarm_id} any more: give the asset instead")
    name, models = config.model_of(asset), Models(store)
    if not (version := models.current(name)):
        raise UserError(f"{asset} has no model yet")
    proven = record or not config.class_of(asset).is_shared or parts.of_asset(store, name, asset)
    if not (proven or is_known(store, config.kafka.group, asset)):
        raise UserError(f"no worker knows an asset named {asset}")
    model, span = (
        models.release(name, version.number, version.digest).model,
        config.commissioning.rows,
    )
    if model.detector.expected is None:
        raise UserError(f"model {name} is from before own parts: run `plantwatch models refit`")
    start, sent = 0 if feedback.start is None else to_stamp(feedback.start), Samples.joined([])
    if start:
        end = start + int(_SPANS_READ * span * model.sampling.period)
        sent = first_rows(ranges.read_since(config, store, asset, start, end), _SPANS_READ * span)
    source = f"its rows since {to_text(int(sent.stamps[0]))}" if sent else "its next rows"
    reason = f"closes the alarm of {asset}, and learns its own part anew from {source}"
    result = FeedbackResult(feedback.id, "applied", reason, name, version.number)
    added = Service(feedback.id, start), sent
    Services(store).change(asset, result, added=added, ticket=feedback.ticket)
    return result


def retract(
    feedback: Feedback, ids: Collection[str], store: Store, *, last: bool
) -> FeedbackResult | None:
    """Take back the services among `ids`. If there are any and `last`, the feedback is done."""
    services, result = Services(store), None
    found = {
        asset: gone
        for asset, known in services.by_asset().items()
        if (gone := [service.id for service in known if service.id in ids])
    }
    for asset, gone in sorted(found.items()):
        if last and asset == max(found):
            reason = f"took back {', '.join(gone)}: {asset} has the own part that it had before"
            result = FeedbackResult(feedback.id, "applied", reason)
        services.change(asset, result, retracted=gone)
    return result
