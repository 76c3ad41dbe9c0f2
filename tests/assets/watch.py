"""The life cycle with no servers: assets that follow their source after each batch."""

from dataclasses import dataclass, field

from tests.pumps import FLEET, samples
from worker.assets.asset import DueService
from worker.assets.lifecycle import Lifecycle
from worker.assets.roster import Roster
from worker.assets.source import LocalSource
from worker.errors import Unreachable
from worker.intake.samples import Samples
from worker.scoring.results import Results
from worker.store.checkpoints import ASSET
from worker.store.records import RECORD
from worker.training.calibration import NO_SERVICE


@dataclass
class Told(LocalSource):
    """A source that a test can change. `fits` are the earlier models that it still has."""

    fits: dict = field(default_factory=dict)
    service: object = NO_SERVICE
    sent: Samples = field(default_factory=lambda: Samples.joined([]))
    times: dict = field(default_factory=dict)
    collected: dict = field(default_factory=dict)
    is_down: bool = False

    def records(self, assets):
        if self.is_down:
            raise Unreachable("it is down")
        return super().records(assets)

    def earlier(self, model, fit):
        return self.fits.get(fit)

    def last_service(self, asset):
        return self.service

    def is_retracted(self, service):
        return True

    def stored_samples(self, asset, pieces):
        return self.collected.get(asset, [])[:pieces]

    def due(self, service, at):
        return DueService(service, self.times.setdefault(service.id, at), self.sent)


class Watch:
    def __init__(self, release, name="pump-9", config=FLEET, saved=None):
        self.release, self.name, self.config, self.sent = release, name, config, 0
        self.source, self.results = Told(), Results()
        self._start()
        if name:
            self.admit(name, saved=saved)

    @property
    def asset(self):
        return self.roster.assets[self.name]

    @property
    def events(self):
        told = (event for event, _ in self.results.events if event.event != "updated")
        return [event.reason or event.event for event in told]

    @property
    def status(self):
        return self.results.residuals[-1].status

    def admit(self, *names, saved=None):
        self.source.releases = dict.fromkeys(names, self.release) | self.source.releases
        self.lifecycle.admit(dict.fromkeys(names, saved), self.results)

    def use(self, release):
        if self.release:
            self.source.fits[self.release.model.fit] = self.release.model
        self.release, self.source.releases = release, dict.fromkeys(self.source.releases, release)
        self.follow()

    def follow(self):
        for asset in list(self.roster.assets.values()):
            self.lifecycle.follow(asset, self.results)
        assert not self.results.failures

    def feed(self, batch, names=None, now=0):
        numbers = self.roster.numbers(names or [self.name] * len(batch))
        self.lifecycle.feed(batch, numbers, now, self.results)
        self.follow()

    def send(self, rows, period_s=60):
        batch, self.sent = samples(rows, self.sent, period_s), self.sent + len(rows)
        self.feed(batch)

    def service(self, service, sent=None):
        self.source.service, self.source.sent = service, sent or Samples.joined([])
        self.follow()

    def checkpoint(self):
        """Returns a function that starts anew from it."""
        self.roster.settle(self.results)
        assets = self.roster.assets.values()
        saved = {a.name: ASSET.pack(self.roster.save(a)) for a in assets}
        records, sent = {a.name: RECORD.pack(a.record) for a in assets}, self.sent
        collected = {
            a.name: self.source.stored_samples(a.name, a.collection.tally.pieces)
            + a.collection.fresh
            for a in assets
            if a.collection
        }

        def resume():
            self._start()
            self.source.known = {name: RECORD.unpack(data) for name, data in records.items()}
            states = {name: ASSET.unpack(data) for name, data in saved.items()}
            self.source.collected, self.sent = collected, sent
            for name, pieces in collected.items():
                states[name].tally.pieces = len(pieces)
            self.lifecycle.admit(states, self.results)

        return resume

    def hand_over(self):
        self.checkpoint()()

    def go_dormant(self):
        """Only the record is left when it sends again."""
        self.source.known = {self.name: RECORD.unpack(RECORD.pack(self.asset.record))}
        self._start()
        self.admit(self.name)

    def _start(self):
        self.roster = Roster(self.config)
        self.lifecycle = Lifecycle(self.roster, self.source)
