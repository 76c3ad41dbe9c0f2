"""The overhauls that operators have told of. The worker that owns the asset acts on the latest."""

import time
from collections.abc import Collection
from datetime import timedelta
from uuid import uuid4

from redis import WatchError

from detector.support.envelope import Format, unchanged
from worker.assets.asset import DueService
from worker.assets.record import KEPT_SERVICES
from worker.intake.samples import Samples
from worker.messages import FeedbackResult
from worker.store.checkpoints import SAMPLES
from worker.store.connection import Store, key
from worker.store.fields import read, readable, update
from worker.store.models import CHANGE, Outdated, queue_result
from worker.times import SECOND
from worker.training.calibration import Service

SERVICES = Format("services", b"PWSV", list[Service], upgrades=(unchanged,))

KEY = key("services")
_SAMPLES_KEPT = timedelta(days=7)  # For an owner that is down.


class Services:
    """Every method raises StoreDown if Redis does not answer."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def by_asset(self) -> dict[str, list[Service]]:
        """The last few of each asset, the latest last."""
        return read(self._store, SERVICES, KEY)

    def due(self, service: Service, at: int) -> DueService:
        """As in `Source`."""
        # A clock that runs far ahead must not keep the asset from learning once it is set right.
        at, samples, fixed_at = (
            min(at, int(time.time() * SECOND)),
            key("services", service.id),
            key("services", service.id, "at"),
        )
        with self._store.client() as redis:
            pipe = redis.pipeline().set(fixed_at, at, nx=True, ex=_SAMPLES_KEPT)
            _, (fixed, data) = pipe.mget(fixed_at, samples).execute()
        sent = readable(SAMPLES, [(samples.encode(), data)] if data else []).values()
        return DueService(service, int(fixed), Samples.joined(list(sent)))

    def change(
        self,
        asset: str,
        result: FeedbackResult | None,
        *,
        added: tuple[Service, Samples] | None = None,
        ticket: str | None = None,
        retracted: Collection[str] = (),
    ) -> None:
        """With the record of the feedback. Raises Outdated if another writer came first."""
        recorded = [key("feedback", result.id)] if result else []
        try:
            with self._store.client() as redis, redis.pipeline() as pipe:
                pipe.watch(KEY, *recorded)
                if any(map(pipe.exists, recorded)):
                    raise Outdated
                data = pipe.hget(KEY, asset)
                known = readable(SERVICES, [(asset.encode(), data)] if data else []).get(asset, [])
                kept = [service for service in known if service.id not in retracted]
                pipe.multi()
                if added:
                    kept = [*kept, added[0]][-KEPT_SERVICES:]
                    pipe.set(key("services", added[0].id), SAMPLES.pack(added[1]), ex=_SAMPLES_KEPT)
                update(pipe, KEY, {asset: SERVICES.pack(kept) if kept else None})
                pipe.set(CHANGE, uuid4().hex)
                queue_result(pipe, result, ticket, retracted)
                pipe.execute()
        except WatchError:
            raise Outdated from None
