"""An asset's own part: where it comes from, and how it follows its model to a new fit."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from msgspec import Struct, structs

from detector import DataError
from detector.streaming import Difference, bridge, carried, differences, learn_part
from detector.support.arrays import Floats, Records
from worker.config.schema import AssetClass
from worker.intake.samples import Samples
from worker.training.collection import first_rows
from worker.training.fitting import to_rows
from worker.training.model import Model, Release

_MOST_BRIDGES = 64
_COMPARED = np.dtype([("size", "f8"), ("typical", "f8"), ("spreads", "f4"), ("far", "?")])


class Service(Struct, frozen=True):
    """An overhaul that ended at `start`, or 0 for just now. `id` is that of its feedback."""

    id: str
    start: int


class Part(Struct):
    """The own part that has held since a service, or with an empty id from the first row.

    `fit` is that of the model which it refers to, and `source` that model's name and digest.
    `compared` is what the part says about the asset, on that model.
    """

    service: Service
    values: Records
    sensors: tuple[str, ...]
    fit: int
    source: tuple[str, str]
    compared: Records

    def __post_init__(self) -> None:
        self.sensors, self.source = _shared(self.sensors), _shared(self.source)

    @classmethod
    def of(cls, values: Records, service: Service, release: Release) -> "Part":
        detector, source = release.model.detector, (release.name, release.digest)
        found = np.array([each[1:] for each in differences(detector, values)], _COMPARED)
        return cls(service, values, detector.sensors, release.model.fit, source, found)

    @property
    def differences(self) -> list[Difference]:
        pairs = zip(self.sensors, self.compared.tolist(), strict=True)
        return [Difference(sensor, *numbers) for sensor, numbers in pairs]

    @property
    def far(self) -> list[Difference]:
        return [each for each in self.differences if each.far] if self.compared["far"].any() else []


@lru_cache(1_024)
def _shared(names: Any) -> Any:
    """One tuple for all of a fleet's parts, which would else each read its own from Redis."""
    return names


NO_SERVICE = Service("", 0)


def is_needed(model: Model, kind: AssetClass, service: Service) -> bool:
    wanted = model.origin.adapts if kind.adapt is None else kind.adapt
    return (wanted or bool(service.id)) and model.detector.expected is not None


def from_fit(asset: str, service: Service, release: Release) -> Part | None:
    """The part that the model was fitted with, if the asset has not been serviced since."""
    model = release.model
    if (asset, service.id) not in model.origin.members:
        return None
    values = model.detector.siblings[model.origin.members.index((asset, service.id))]
    return Part.of(values, service, release)


def learned(rows: Floats, service: Service, release: Release, every: int = 1) -> Part:
    """Raises DataError if the rows are too few."""
    return Part.of(learn_part(release.model.detector, rows, every), service, release)


def from_first_rows(
    collected: Samples | None, span: int, kind: AssetClass, service: Service, release: Release
) -> tuple[Part, int]:
    """With the time at which they begin. Raises DataError."""
    if not collected:
        raise DataError("the rows that it collected are lost")
    first, model = first_rows(collected, span), release.model
    rows = to_rows(first, model.detector.sensors, model.sampling, kind)
    return learned(rows, service, release), int(first.stamps[0])


class Carrier:
    """Takes parts from one fit to another. `earlier` finds a model by its name and digest."""

    def __init__(self, earlier: Callable[[str, str], Model | None]) -> None:
        self._earlier = earlier
        self._bridges: dict[tuple[int, int], tuple[Model, Records] | None] = {}

    def carried(self, part: Part, release: Release) -> Part | None:
        """None if the part cannot be had on this model. Raises what `earlier` does."""
        new = release.model
        if part.fit == new.fit:
            return structs.replace(part, source=(release.name, release.digest))
        if (key := (part.fit, new.fit)) not in self._bridges:
            if len(self._bridges) == _MOST_BRIDGES:
                self._bridges.clear()
            old = self._earlier(*part.source)
            between = None if old is None else bridge_between(old, new)
            self._bridges[key] = None if old is None or between is None else (old, between)
        if (found := self._bridges[key]) is None:
            return None
        values = carried(part.values, found[0].detector, new.detector, found[1])
        return Part.of(values, part.service, release)


def bridge_between(old: Model, new: Model) -> Records | None:
    """The part, on the new model, of the old one's typical machine, if that can be told."""
    # In a fit by hand, an asset of the same name may be a machine that has since changed.
    same_machines = old.origin.rows and new.origin.rows
    shared = [
        (before, new.origin.members.index(member))
        for before, member in enumerate(old.origin.members)
        if member in new.origin.members
        and (same_machines or np.array_equal(old.detector.siblings, new.detector.siblings))
    ]
    try:
        return bridge(old.detector, new.detector, shared)
    except DataError:
        return None
