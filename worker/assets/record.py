"""What an asset has learned of itself. It outlasts silence, a move, a refit and a rollback."""

from msgspec import Struct, structs

from worker.training.calibration import NO_SERVICE, Calibration, Service

KEPT_SERVICES = 5
"""So the last four can be retracted."""

_KEPT_FITS = 3  # A rollback to one of them finds its calibration. To any other, it is carried.


class Record(Struct, frozen=True):
    """`service` is the last one that the asset has followed. The calibrations are in the order of
    their last use: one for each earlier service, then a few since this one."""

    service: Service = NO_SERVICE
    calibrations: tuple[Calibration, ...] = ()

    @property
    def latest(self) -> Calibration | None:
        """The one that it was last scored with, be that before its service."""
        return self.calibrations[-1] if self.calibrations else None

    @property
    def calibration(self) -> Calibration | None:
        """The one in force."""
        return latest if (latest := self.latest) and latest.service.id == self.service.id else None

    @property
    def services(self) -> list[Service]:
        """Those that it knows of, the latest last."""
        known = [*(each.service for each in self.calibrations), self.service]
        return list({service.id: service for service in known}.values())

    def service_at(self, stamp: int) -> Service:
        return next((each for each in reversed(self.services) if each.start <= stamp), NO_SERVICE)

    def using(self, calibration: Calibration) -> "Record":
        """With this one as the latest of its service."""
        service, kept = calibration.service.id, [calibration]
        for old in reversed(self.calibrations):
            if old.service.id != service or old is calibration:
                continue
            # A sensor that a later fit lacks may come back with the one after.
            has_more = old.calibrated.difference(*(each.calibrated for each in kept))
            is_replaced = not old.sensors or (old.fit == calibration.fit and calibration.sensors)
            has_room = service == self.service.id and len(kept) < _KEPT_FITS
            if has_more or (has_room and not is_replaced):
                kept.insert(0, old)
        order = [each.id for each in self.services][-KEPT_SERVICES:]
        kept += (each for each in self.calibrations if each.service.id != service)
        ordered = (each for name in order for each in kept if each.service.id == name)
        return Record(self.service, tuple(ordered))

    def after(self, service: Service) -> "Record":
        return Record(service, self.calibrations)

    def back_to(self, service: Service) -> "Record":
        """Without the services that came after it. One that was overtaken before it had a
        calibration inherits the next, as when two tickets tell of one overhaul."""
        ids = [each.id for each in self.services]
        if service.id and service.id not in ids:
            heir = structs.replace(service, start=self.service.start)
            kept = [
                structs.replace(each, service=heir) if each.service == self.service else each
                for each in self.calibrations
            ]
            return Record(heir, tuple(kept))
        end = ids.index(service.id) + 1 if service.id in ids else 0
        kept = [each for each in self.calibrations if each.service.id in ids[:end]]
        return Record(self.services[end - 1] if end else service, tuple(kept))
