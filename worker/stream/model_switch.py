"""Keeping each asset of a partition on the current version of its model, and its own part."""

import logging
import time
from collections import deque

from worker.assets.asset import Asset
from worker.assets.roster import Fleet
from worker.intake.samples import Samples
from worker.scoring.results import Results
from worker.store.catalog import Catalog
from worker.store.checkpoints import Checkpoints
from worker.store.connection import Store, StoreDown
from worker.store.models import Models
from worker.store.services import Services
from worker.training.model import own_model

log = logging.getLogger(__name__)


class ModelSwitch:
    """`dropped` lists the stored sample pieces that the next checkpoint is to remove."""

    def __init__(
        self, fleet: Fleet, catalog: Catalog, store: Store, checkpoints: Checkpoints
    ) -> None:
        self.dropped: set[tuple[str, int]] = set()
        self._fleet, self._catalog = fleet, catalog
        self._store, self._checkpoints = store, checkpoints
        self._generation = catalog.generation
        self._queue: deque[Asset] = deque()

    @property
    def busy(self) -> bool:
        return bool(self._queue)

    def follow(self, deadline: float, results: Results) -> None:
        """Move assets to new versions until the deadline, so a large fleet stalls nothing."""
        if not self._queue and self._generation != self._catalog.generation:
            self._generation = self._catalog.generation
            self._queue.extend(self._fleet.assets.values())
        if not self._queue and self._store.up:
            ready = self._fleet.ready_to_fit
            self._queue.extend(a for a in ready if a.adapting and a.model in self._catalog)
        while self._queue and time.monotonic() < deadline:
            asset = self._queue.popleft()
            if self._fleet.assets.get(asset.name) is asset:
                self.attach(asset, results)

    def attach(self, asset: Asset, results: Results) -> None:
        """Give an asset its model if that can be had. It is tried again at the next change."""
        catalog, own = self._catalog, own_model(asset.model, asset.name)
        release = catalog.get(own) or catalog.get(asset.model)
        try:
            if asset.model not in catalog and (asset.attachment or asset.suspended):
                catalog.report_loss(f"model {asset.model} is gone")
                if catalog.permitted and not release:
                    self.relearn(asset, results)
            if release is None:
                return
            self._follow_service(asset, results)
            if asset.attachment and asset.attachment[0].release is release:
                return
            if self._fleet.prepare(asset, release, results):
                self._fleet.attach(asset, release, self._backlog(asset), results)
        except StoreDown as error:
            log.warning("%s waits for its model: %s", asset.name, error)

    def relearn(self, asset: Asset, results: Results) -> None:
        self.drop_samples(asset)
        self._fleet.relearn(asset, results)

    def drop_samples(self, asset: Asset) -> None:
        if asset.collection:
            self.dropped.update((asset.name, n) for n in range(asset.collection.pieces))

    def _follow_service(self, asset: Asset, results: Results) -> None:
        """A service that is gone with the rest of Redis has not been retracted."""
        service = self._catalog.service_of(asset.name)
        held = asset.learned.service
        if service.id == held.id:
            return
        is_earlier = not service.id or any(p.service.id == service.id for p in asset.learned.parts)
        if is_earlier and not Models(self._store).is_retracted(held.id):
            return
        since_then = Services(self._store).since_then(service) if service.id else None
        self.drop_samples(asset)
        self._fleet.service(asset, service, since_then, results)

    def _backlog(self, asset: Asset) -> Samples | None:
        parts = asset.fresh
        if asset.collection and asset.collection.pieces:
            if not self._store.up:
                raise StoreDown("Redis holds its collected samples")
            # If a checkpoint's answer was lost, the open piece in Redis holds fresh samples too.
            held = [asset.open_piece] if asset.open_piece else []
            stored = self._checkpoints.collected(asset.name, asset.collection.pieces - len(held))
            parts = stored + held + parts
            self.drop_samples(asset)
        return Samples.joined(parts) if parts else None
