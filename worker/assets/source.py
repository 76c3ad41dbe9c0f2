"""What an asset's life cycle asks of the world: of Redis in a worker, and of memory elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from worker.assets.asset import DueService
from worker.assets.record import Record
from worker.intake.samples import Samples
from worker.training.calibration import NO_SERVICE, Service
from worker.training.model import Model, Release


class Source(Protocol):
    """Any method may raise Unreachable."""

    def records(self, assets: Sequence[str]) -> dict[str, Record]: ...

    def last_removal(self, asset: str) -> float:
        """When an asset of this name was last removed, or 0."""

    def has_model(self, model: str) -> bool: ...

    def release(self, model: str, asset: str) -> Release | None:
        """The newest version that can be had, of the asset's own copy if there is one."""

    def earlier(self, model: str, fit: int) -> Model | None: ...

    def previous(self, model: str, digest: str) -> Release | None:
        """A version that has been replaced, if it is still there."""

    def report_loss(self, model: str) -> bool:
        """True if a person has allowed it to be learned anew."""

    def last_service(self, asset: str) -> Service: ...

    def is_retracted(self, service: Service) -> bool: ...

    def due(self, service: Service, at: int) -> DueService:
        """The first time that is proposed stands, so that a replay follows at the same reading."""

    def stored_samples(self, asset: str, pieces: int) -> list[Samples]: ...


@dataclass
class LocalSource:
    """With no services. Both are by asset, and nothing is ever lost, retracted or removed."""

    releases: dict[str, Release] = field(default_factory=dict)
    known: dict[str, Record] = field(default_factory=dict)

    def records(self, assets: Sequence[str]) -> dict[str, Record]:
        return {asset: self.known[asset] for asset in assets if asset in self.known}

    def last_removal(self, asset: str) -> float:
        return 0

    def has_model(self, model: str) -> bool:
        return False

    def release(self, model: str, asset: str) -> Release | None:
        return self.releases.get(asset)

    def earlier(self, model: str, fit: int) -> Model | None:
        return None

    def previous(self, model: str, digest: str) -> Release | None:
        return None

    def report_loss(self, model: str) -> bool:
        return False

    def last_service(self, asset: str) -> Service:
        return self.known[asset].service if asset in self.known else NO_SERVICE

    def is_retracted(self, service: Service) -> bool:
        return False

    def due(self, service: Service, at: int) -> DueService:
        return DueService(service, at, Samples.joined([]))

    def stored_samples(self, asset: str, pieces: int) -> list[Samples]:
        return []
