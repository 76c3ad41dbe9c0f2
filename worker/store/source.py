"""Redis as the life cycle of one partition's assets sees it."""

from collections.abc import Sequence

from worker.assets.asset import DueService
from worker.assets.record import Record
from worker.intake.samples import Samples
from worker.store.catalog import Catalog
from worker.store.checkpoints import Checkpoints
from worker.store.connection import Store, StoreDown
from worker.store.models import Models
from worker.store.records import Records
from worker.store.services import Services
from worker.training.calibration import Service
from worker.training.model import Model, Release, copy_name


class StoredSource:
    """A `Source`. While Redis is known to be down, it raises without asking."""

    def __init__(
        self, store: Store, catalog: Catalog, records: Records, checkpoints: Checkpoints
    ) -> None:
        self._store, self._catalog = store, catalog
        self._records, self._checkpoints = records, checkpoints

    def records(self, assets: Sequence[str]) -> dict[str, Record]:
        self._reachable()
        return self._records.of(assets)

    def last_removal(self, asset: str) -> float:
        return self._catalog.removals.get(asset, 0)

    def has_model(self, model: str) -> bool:
        return model in self._catalog

    def release(self, model: str, asset: str) -> Release | None:
        return self._catalog.get(copy_name(model, asset)) or self._catalog.get(model)

    def earlier(self, model: str, fit: int) -> Model | None:
        return Models(self._reachable()).find(model, fit)

    def previous(self, model: str, digest: str) -> Release | None:
        models = Models(self._reachable())
        numbers = [version.number for version in models.history(model) if version.digest == digest]
        if not (numbers and models.holds(model, digest)):
            return None
        return models.release(model, numbers[-1], digest).for_scoring()

    def report_loss(self, model: str) -> bool:
        if model in Models(self._reachable()).deleted():
            return True
        self._catalog.report_loss(f"model {model} is gone")
        return self._catalog.permitted

    def last_service(self, asset: str) -> Service:
        return self._catalog.service_of(asset)

    def is_retracted(self, service: Service) -> bool:
        return Models(self._reachable()).is_retracted(service.id)

    def due(self, service: Service, at: int) -> DueService:
        return Services(self._reachable()).due(service, at)

    def stored_samples(self, asset: str, pieces: int) -> list[Samples]:
        if pieces:
            self._reachable()
        return self._checkpoints.collected(asset, pieces)

    def _reachable(self) -> Store:
        if not self._store.up:
            raise StoreDown("Redis is down")
        return self._store
