"""Turning one feedback message into at most one new model version, or a service."""

import contextlib
import logging
import time
from functools import cached_property
from typing import Literal

import numpy as np
from msgspec import structs

from detector import DataError, ModelFormatError
from detector.streaming import NewerFormatError, to_typical
from worker.assets.record import Record
from worker.config.schema import Config
from worker.errors import UserError
from worker.learning import ranges, servicing, ticket_state
from worker.learning.ledger import Ledger, LessonRows
from worker.learning.retraction import retract
from worker.messages import Feedback, FeedbackResult
from worker.store.alarms import Alarms
from worker.store.connection import Store, StoreDown
from worker.store.generations import MixedReleases, require_no_older_worker
from worker.store.models import Models, Outdated
from worker.store.records import Records
from worker.store.versions import Lesson
from worker.times import to_stamp
from worker.training.calibration import Calibrator
from worker.training.fitting import to_rows
from worker.training.model import Model, Release, Tuning, copy_name

_RECORD_S = 5  # A new calibration is stored with a checkpoint, which an alarm brings forward.

log = logging.getLogger(__name__)


class FeedbackHandler:
    """Holds no connection until it is asked something, so it can be sent to another process."""

    def __init__(self, config: Config) -> None:
        self._config = config

    @cached_property
    def _store(self) -> Store:
        return Store(self._config.redis)

    @property
    def _models(self) -> Models:
        return Models(self._store)

    def answer(self, feedback: Feedback) -> FeedbackResult:
        """Raises StoreDown, KafkaDown or MixedReleases if it cannot be decided now.

        A refusal is not recorded, so the same id can be sent again with `force`.
        """
        require_no_older_worker(self._store, self._config)
        is_first_try = True
        while True:
            try:
                if earlier := self._models.result(feedback.id):
                    reason = f"seen before: {earlier.reason}"
                    return structs.replace(earlier, status="duplicate", reason=reason)
                if feedback.as_of is None:
                    return self._apply(feedback)
                return ticket_state.follow(feedback, self._store, self._apply)
            except Outdated:
                continue
            except (StoreDown, ranges.KafkaDown):
                raise
            except NewerFormatError as error:
                raise MixedReleases(str(error)) from None
            except (UserError, DataError, ModelFormatError, ValueError) as error:
                if isinstance(error, ModelFormatError) and is_first_try:
                    is_first_try = False  # A new fit may have come, and taken the old one's blobs.
                    continue
                return FeedbackResult(feedback.id, "refused", str(error))
            except MemoryError:
                return FeedbackResult(
                    feedback.id, "refused", "there is too little memory to learn it"
                )
            except Exception as error:  # Or it would stop each worker that is given it.
                log.exception("feedback %s cannot be learned", feedback.id)
                return FeedbackResult(feedback.id, "refused", f"learning failed: {error!r}")

    def rebase(self, name: str) -> int:
        """Put a copy's lessons on its shared model's current version. Returns how many it lost."""
        require_no_older_worker(self._store, self._config)
        if not (own := self._models.current(name)):
            return 0
        ledger = Ledger.of(self._models, name, own)
        if ledger.parent and ledger.parent != own.parent:
            made = ledger.version(
                "rebase", "worker", "follows {} version {}".format(*ledger.parent)
            )
            with contextlib.suppress(Outdated):  # Another worker has done it.
                self._models.publish(name, *made, after=own.number)
        return len(ledger.lost)

    def _apply(self, feedback: Feedback) -> FeedbackResult:
        if feedback.verdict == "retract":
            return retract(feedback, self._store)
        if len(named := (feedback.alarm_id or "").split()) > 1:
            raise UserError(f"it names several alarms, {' and '.join(named)}: leave only one")
        if feedback.verdict == "serviced":
            return servicing.report(feedback, self._config, self._store)
        return self._learn(feedback, feedback.verdict)

    def _learn(self, feedback: Feedback, verdict: Literal["normal", "anomaly"]) -> FeedbackResult:
        alarms = Alarms(self._store, self._config.evidence)
        record = alarms.find(feedback.alarm_id) if feedback.alarm_id else None
        if record is None and None in (feedback.asset, feedback.start, feedback.end):
            days = self._config.evidence.days
            raise UserError(
                f"there is no alarm {feedback.alarm_id}, or its evidence is gone (it is kept for "
                f"{days:g} days): give the asset, start and end instead"
            )
        asset = record.events[0].asset if record else str(feedback.asset)
        ledger, number = self._ledger(asset, feedback)
        if record:
            _, values = alarms.evidence(record.events[0].alarm_id, len(record.sensors))
            rows, start = LessonRows(record.sensors, values), to_stamp(record.events[0].ts)
        else:
            rows, start = self._range(asset, feedback, ledger.model), to_stamp(feedback.start)
        rows = self._as_typical(rows, asset, start, ledger.model)
        name = ": ".join(filter(None, (feedback.ticket or feedback.id, feedback.label)))
        tuning = Tuning.of(self._config, self._config.class_of(asset))
        status, reason = ledger.add(
            Lesson(feedback.id, verdict, name, "", feedback.force, tuning), rows
        )
        if status == "refused":
            return FeedbackResult(feedback.id, status, reason, ledger.name, number or None)
        result = FeedbackResult(feedback.id, status, reason, ledger.name, number + 1)
        cause = f"{feedback.verdict} {feedback.id}" + (
            f" ({feedback.label})" if feedback.label else ""
        )
        made = ledger.version(cause, feedback.author or "", reason)
        self._models.publish(
            ledger.name, *made, after=number, result=result, ticket=feedback.ticket
        )
        return result

    def _as_typical(self, rows: LessonRows, asset: str, start: int, model: Model) -> LessonRows:
        """Without the calibration that the asset had then, so that the lesson fits them all."""
        records, release = Records(self._store, self._config.kafka.group), Release("", 0, "", model)
        calibrator, deadline = Calibrator(self._models.find), time.monotonic() + _RECORD_S
        while True:
            record = records.of([asset]).get(asset, Record())
            known = self._config.class_of(asset), record.service_at(start), record.calibrations
            if calibration := calibrator.find(asset, *known, release):
                break
            if time.monotonic() > deadline:
                raise UserError(f"{asset} has no calibration for that time, so it cannot teach")
            time.sleep(0.1)
        sensors, kinds = model.detector.sensors, model.detector.traits.kinds
        values = np.where(np.isin(sensors, calibration.pending), np.nan, rows.columns(sensors))
        own, member = calibration.values_for(sensors), (asset, calibration.service.id)
        return LessonRows(sensors, to_typical(values, own, kinds), member, own)

    def _ledger(self, asset: str, feedback: Feedback) -> tuple[Ledger, int]:
        """Where the lesson goes, and the number of that model's current version."""
        asset_class, models = self._config.class_of(asset), self._models
        name = asset_class.model_of(asset)
        if (shared := models.current(name)) is None:
            raise UserError(f"{asset} has no model yet. If it is healthy as it is, say `serviced`")
        if (feedback.scope or asset_class.scope) == "model" or name != asset_class.model:
            return Ledger.of(models, name, shared), shared.number
        copy = copy_name(name, asset)
        if own := models.current(copy):
            return Ledger.of(models, copy, own), own.number
        return Ledger.on_top_of(models, copy, name, shared), 0

    def _range(self, asset: str, feedback: Feedback, model: Model) -> LessonRows:
        span = to_stamp(feedback.start), to_stamp(feedback.end)
        most = self._config.limits.feedback_rows
        if (span[1] - span[0]) / model.sampling.period > most:
            raise UserError(f"the range is longer than limits.feedback_rows ({most:,} rows)")
        samples = ranges.read_range(self._config, self._store, asset, *span, most)
        sensors, asset_class = model.detector.sensors, self._config.class_of(asset)
        return LessonRows(sensors, to_rows(samples, sensors, model.sampling, asset_class))
