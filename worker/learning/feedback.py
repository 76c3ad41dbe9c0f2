"""Turning one feedback message into at most one new model version, or a service."""

import contextlib
import logging
from functools import cached_property

from msgspec import structs

from detector import DataError, ModelFormatError
from detector.streaming import NewerFormatError
from worker.config.schema import Config
from worker.errors import UserError
from worker.learning import lessons, ranges, servicing, ticket_state
from worker.learning.ledger import Ledger
from worker.learning.past import StoredPast
from worker.learning.retraction import retract
from worker.messages import Feedback, FeedbackResult
from worker.store.connection import Store, StoreDown
from worker.store.generations import MixedReleases, require_no_older_worker
from worker.store.models import Models, Outdated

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
        past = StoredPast(self._config, self._store)
        return lessons.learn(feedback, self._config, self._models, past)
