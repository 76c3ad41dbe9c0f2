"""An asset's calibration on its model: where it comes from, and how it follows to a new fit."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from msgspec import Struct, structs

from detector import DataError
from detector.streaming import Difference, bridge, calibrate, carried, differences, unchanged
from detector.support.arrays import Floats, Records
from worker.config.schema import AssetClass
from worker.training.model import Model, Release

_FEWEST_VALUES = 100  # Of a sensor. As many as the detector wants of rows.
_KEPT_BRIDGES = 8  # Each holds a whole model, and a fleet needs one or two at a time.
_COMPARED = np.dtype([("size", "f8"), ("typical", "f8"), ("spreads", "f4"), ("far", "?")])
_NO_VALUES = unchanged(0), np.zeros(0, _COMPARED)


class Service(Struct, frozen=True):
    """An overhaul. `id` is that of its feedback.

    Attributes:
        start: When it ended, in event time. 0 stands for just after `newest`.
        newest: The time of the asset's newest reading when it was reported.
        reported: When that was, in seconds by the wall clock.
    """

    id: str
    start: int
    newest: int = 0
    reported: float = 0


NO_SERVICE = Service("", 0)


class Calibration(Struct):
    """How an asset has read since a service, beside the typical machine of one fit of a model.

    Attributes:
        sensors: Of `values`. There are none if the asset is taken for the typical machine.
        compared: What the values say about the asset, beside its siblings.
        pending: Sensors that have no values yet, and go unscored until they do.
        learned_at: The time of the last row that it was learned from, or 0 if it came with a fit.
    """

    service: Service
    model: str
    fit: int
    sensors: tuple[str, ...]
    values: Records
    compared: Records
    pending: tuple[str, ...] = ()
    learned_at: int = 0

    def __post_init__(self) -> None:
        self.sensors, self.model = _shared(self.sensors), _shared(self.model)

    @classmethod
    def of(cls, values: Records, service: Service, release: Release, **more: Any) -> "Calibration":
        model = release.model
        found = np.array([each[1:] for each in differences(model.detector, values)], _COMPARED)
        return cls(service, release.name, model.fit, model.detector.sensors, values, found, **more)

    @property
    def differences(self) -> list[Difference]:
        pairs = zip(self.sensors, self.compared.tolist(), strict=True)
        return [Difference(sensor, *numbers) for sensor, numbers in pairs]

    @property
    def far(self) -> list[Difference]:
        return [each for each in self.differences if each.far] if self.compared["far"].any() else []

    @property
    def calibrated(self) -> set[str]:
        return set(self.sensors).difference(self.pending)

    def values_for(self, sensors: Sequence[str]) -> Records:
        """In a model's order, and as the typical machine's for a sensor that it lacks."""
        if sensors == self.sensors:
            return self.values
        places = [self.sensors.index(name) if name in self.sensors else -1 for name in sensors]
        return np.concatenate([self.values, unchanged(1)])[places]


@lru_cache(1_024)
def _shared(names: Any) -> Any:
    """One object for all of a fleet's calibrations, which would else each read their own."""
    return names


def typical(service: Service, model: str, fit: int, had: Calibration | None = None) -> Calibration:
    """For an asset that is taken for the typical machine. The one it `had`, if that will do."""
    if had and (had.service, had.model, had.fit, had.sensors) == (service, model, fit, ()):
        return had
    return Calibration(service, model, fit, (), *_NO_VALUES)


def learned(
    rows: Floats, at: int, service: Service, release: Release, every: int = 1
) -> Calibration:
    """From healthy rows, one in `every` of the feed. Raises DataError if they are too few."""
    detector = release.model.detector
    values, lacking = calibrate(detector, rows, every), np.isfinite(rows).sum(0) < _FEWEST_VALUES
    values[lacking] = 0
    pending = tuple(np.array(detector.sensors)[lacking].tolist())
    return Calibration.of(values, service, release, pending=pending, learned_at=at)


class Calibrator:
    """Finds the calibration that holds on a version. `earlier` gives a model by name and fit."""

    def __init__(self, earlier: Callable[[str, int], Model | None]) -> None:
        self._earlier = earlier
        self._bridges: dict[tuple[int, int], tuple[Model, Records] | None] = {}

    def find(
        self,
        asset: str,
        asset_class: AssetClass,
        service: Service,
        known: Sequence[Calibration],
        release: Release,
        in_use: Release | None = None,
    ) -> Calibration | None:
        """None if it must be learned from the asset's rows. Raises what `earlier` does.

        `known` are those that the asset has had, the latest last. `in_use` is the version that it
        is leaving, whose fit may no longer be stored.
        """
        model, adapt = release.model, asset_class.adapt
        own = [each for each in known if each.service.id == service.id and each.sensors]
        member = model.origin.place_of(asset, service.id, asset_class.is_shared)
        is_wanted = adapt or (adapt is None and (model.origin.calibrates or own))
        is_known = member is not None and adapt is None
        if model.detector.expected is None or not (is_wanted or is_known or service.id):
            return typical(service, release.name, model.fit, known[-1] if known else None)
        for each in reversed(own):
            if (each.fit, each.sensors) == (model.fit, model.detector.sensors):
                return (
                    each
                    if each.model == release.name
                    else structs.replace(each, model=release.name)
                )
        if member is not None:
            return Calibration.of(model.detector.siblings[member], service, release)
        return self._carried(own, release, in_use)

    def _carried(
        self, own: list[Calibration], release: Release, in_use: Release | None
    ) -> Calibration | None:
        """Each sensor from the latest calibration that has it."""
        detector = release.model.detector
        values, lacking = unchanged(len(detector.sensors)), np.ones(len(detector.sensors), np.bool_)
        for each in reversed(own):
            if (taken := lacking & np.isin(detector.sensors, list(each.calibrated))).any():
                values[taken] = self._on(each, release.model, in_use)[taken]
                lacking &= ~taken
        if (lacking | detector.traits.context).all():
            return None
        pending, last = tuple(np.array(detector.sensors)[lacking].tolist()), own[-1]
        return Calibration.of(
            values, last.service, release, pending=pending, learned_at=last.learned_at
        )

    def _on(self, calibration: Calibration, new: Model, in_use: Release | None) -> Records:
        """With no bridge the values stay as they are. That may alarm, but learns no fault."""
        if (key := (calibration.fit, new.fit)) not in self._bridges:
            if len(self._bridges) == _KEPT_BRIDGES:
                self._bridges.clear()
            old = in_use.model if in_use and in_use.model.fit == calibration.fit else None
            if not old or (old.lineage != new.lineage and not old.rows_kept):  # See `Lean`.
                old = self._earlier(calibration.model, calibration.fit) or old
            between = None if old is None else bridge_between(old, new)
            self._bridges[key] = None if old is None or between is None else (old, between)
        if (found := self._bridges[key]) is None:
            return calibration.values_for(new.detector.sensors)
        return carried(calibration.values, found[0].detector, new.detector, found[1])


def bridge_between(old: Model, new: Model) -> Records | None:
    """The calibration, on the new model, of the old one's typical machine, if that can be told."""
    if old.lineage == new.lineage:
        return unchanged(len(new.detector.sensors))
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
