"""Turning one feedback message into at most one new model version."""

from dataclasses import replace

from detector import learning
from detector.errors import DataError, ModelFormatError
from worker.config.schema import Config
from worker.errors import UserError
from worker.learning import history
from worker.messages import Feedback, FeedbackResult
from worker.pipeline.model import Model
from worker.pipeline.training import to_rows
from worker.store.alarms import Alarms
from worker.store.connection import Store, StoreDown
from worker.store.models import Models, Outdated, fitted
from worker.times import to_stamp


class Teacher:
    def __init__(self, config: Config, store: Store) -> None:
        self._config, self._store = config, store
        self._models, self._alarms = Models(store), Alarms(store, config.evidence)

    def answer(self, feedback: Feedback) -> FeedbackResult:
        """Raises StoreDown or KafkaDown if it cannot be decided now."""
        while True:
            try:
                if earlier := self._models.result(feedback.id):
                    return FeedbackResult(
                        feedback.id,
                        "duplicate",
                        "seen before",
                        earlier.model,
                        earlier.model_version,
                    )
                return self._teach(feedback)
            except Outdated:
                continue
            except (StoreDown, history.KafkaDown):
                raise
            except (UserError, DataError, ModelFormatError, ValueError) as error:
                return FeedbackResult(feedback.id, "refused", str(error))

    def _teach(self, feedback: Feedback) -> FeedbackResult:
        record = self._alarms.find(feedback.alarm_id) if feedback.alarm_id else None
        asset = record.events[0].asset if record else feedback.asset
        if asset is None or feedback.verdict == "retract":
            raise UserError("there is no such alarm")
        kind = self._config.class_of(asset)
        name = kind.model_of(asset)
        current = self._models.current(name)
        if current is None:
            raise UserError(f"{asset} has no model yet")
        model = Model.from_bytes(self._models.blob(name, current.digest))
        sensors = model.detector.sensors
        if record:
            _, rows = self._alarms.evidence(record.events[0].alarm_id, len(sensors))
        else:
            span = to_stamp(feedback.start), to_stamp(feedback.end)
            samples = history.read_range(self._config, self._store, asset, *span)
            _, rows = to_rows(samples, sensors, model.sampling, kind)
        step = learning.normal if feedback.verdict == "normal" else learning.anomaly
        outcome = step(model.detector, rows)
        result = FeedbackResult(
            feedback.id, outcome.status, outcome.reason, name, current.number + 1
        )
        learned = replace(model, detector=outcome.model)
        version, blobs = fitted(learned, feedback.verdict, feedback.author or "", outcome.reason)
        self._models.publish(name, version, blobs, after=current.number, result=result)
        return result
