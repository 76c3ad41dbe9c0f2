"""Own parts in the pipeline: learned, saved, carried to a new fit, and learned anew."""

import numpy as np
import pytest
from msgspec import structs

from tests.pumps import DAY, FLEET, fleet_release, samples, siblings
from tests.signals import START
from worker.assets.roster import Fleet
from worker.config.schema import AssetClass, Config
from worker.demo.pump import SENSORS, Pump
from worker.intake.samples import Samples
from worker.scoring.results import Results
from worker.store.checkpoints import ASSET
from worker.training.calibration import NO_SERVICE, Service
from worker.training.fitting import train
from worker.training.model import Release


@pytest.fixture(scope="module")
def release():
    return fleet_release(siblings())


class Watch:
    """One asset in a fleet, which is given its model after each batch, as the worker does."""

    def __init__(self, release, name="pump-9", config=FLEET):
        self.models, self.config, self.results, self.sent = {}, config, Results(), 0
        self.fleet = Fleet(config, lambda _, digest: self.models.get(digest))
        self.asset = self.fleet.admit(name)
        self.use(release)

    def use(self, release):
        self.release, self.models[release.digest] = release, release.model
        if self.fleet.prepare(self.asset, release, self.results):
            backlog = Samples.joined(self.asset.fresh) if self.asset.fresh else None
            self.fleet.attach(self.asset, release, backlog, self.results)

    def send(self, rows, period_s=60):
        batch, self.sent = samples(rows, self.sent, period_s), self.sent + len(rows)
        self.fleet.feed(batch, np.zeros(len(rows), int), 0, self.results)
        self.use(self.release)

    def move(self):
        saved, fresh = ASSET.unpack(ASSET.pack(self.fleet.save(self.asset))), self.asset.fresh
        self.fleet = Fleet(self.config, lambda _, digest: self.models.get(digest))
        self.asset = self.fleet.admit(self.asset.name, saved)
        self.asset.fresh = fresh
        self.use(self.release)

    def service(self, service, since_then=None):
        self.fleet.service(self.asset, service, since_then, self.results)
        self.use(self.release)

    @property
    def events(self):
        told = (event for event, _ in self.results.events if event.event != "updated")
        return [event.reason or event.event for event in told]

    @property
    def status(self):
        return self.results.residuals[-1].status


def newcomer(period_s=60):
    machine = Pump(9, period_s)
    machine.build = [1.07, 0.94, 1.06, 0.8, 1.14, 0.93]
    machine.run(1000)
    return machine


def test_a_member_is_scored_at_once_and_a_newcomer_after_its_first_rows(release):
    member, stranger, machine = Watch(release, "pump-2"), Watch(release), newcomer()
    member.send(Pump(2, 60, day=200).run(500))
    stranger.send(machine.run(1500))
    assert (member.status, stranger.status) == ("ok", "learning")
    stranger.send(machine.run(3 * DAY))
    assert (stranger.status, stranger.events, member.events) == ("ok", [], [])


def test_without_adapt_every_asset_is_taken_for_the_typical_one(release):
    config = Config(assets=[structs.replace(FLEET.assets[0], adapt=False)])
    watch = Watch(release, config=config)
    watch.send(newcomer().run(500))
    assert watch.events == ["raised"]


def test_the_part_is_learned_again_after_a_day_whatever_the_batches_and_moves():
    machines = {f"pump-{k}": samples(Pump(k, 20).run(12_000), 0, 20) for k in (1, 2, 3)}
    release = Release("pump", 1, "digest", train(machines, FLEET, FLEET.assets[0]))
    rows, runs = newcomer(20).run(6_000), []
    for cuts in ([2_000], [700, 2_900, 4_000, 4_400, 4_700, 5_000]):
        watch = Watch(release)
        for number, batch in enumerate(np.split(rows, cuts)):
            watch.send(batch, 20)
            watch.move()
            if cuts == [2_000]:
                assert (watch.asset.part.values["margin"][0] > 0.5) == (number == 0)
        runs.append(sorted(watch.results.residuals, key=lambda record: (record.ts, record.id)))
    assert runs[0] == runs[1]


def test_a_part_is_carried_to_a_fit_on_other_machines_and_absorbs_no_fault(release):
    watch, machine = Watch(release), newcomer()
    watch.send(machine.run(2_500))
    others = {
        name: rows * [1, 1.1, 1, 0.9, 1.4, 1, 1, 1] for name, rows in siblings((5, 6)).items()
    }
    watch.use(fleet_release(others, 2))
    watch.send(machine.run(2 * DAY))
    assert (watch.status, watch.events) == ("ok", [])
    watch.send(machine.run(DAY, heat=15))
    watch.use(fleet_release(siblings(), 3))
    watch.send(machine.run(DAY, heat=15))
    assert watch.results.residuals[-1].status == "alarm"


def test_a_part_whose_model_is_gone_is_learned_anew(release):
    watch, machine = Watch(release), newcomer()
    watch.send(machine.run(2_500))
    watch.models.clear()
    watch.use(fleet_release(siblings((5, 6)), 2))
    watch.send(machine.run(200))
    assert watch.status == "learning"


@pytest.mark.parametrize("shared", [True, False], ids=["shared model", "own model"])
def test_a_service_closes_the_alarm_and_a_retraction_brings_the_old_part_back(release, shared):
    machine = newcomer()
    if not shared:
        release = fleet_release({"pump-9": machine.run(7 * DAY)})
    watch = Watch(release, config=FLEET if shared else Config(assets=[AssetClass(match="*")]))
    watch.send(machine.run(2_500))
    start, after = watch.sent + 200, machine.run(1_200, heat=-9)
    watch.send(after)
    assert watch.events[-1] == "raised"
    published = len(watch.results.residuals)
    watch.service(Service("T-1", (START + 60 * start) * 10**6), samples(after[200:], start))
    watch.move()
    watch.send(machine.run(1_000 + 2 * DAY, heat=-9))
    assert (watch.status, watch.events[-1]) == ("ok", "serviced")
    earlier, later = watch.results.residuals[:published], watch.results.residuals[published:]
    assert max(record.ts for record in earlier) < min(record.ts for record in later)
    watch.service(NO_SERVICE)
    watch.send(machine.run(DAY, heat=-9))
    assert "raised" in watch.events[watch.events.index("serviced") :]


def test_bad_values_fill_no_collection_and_foreign_sensors_teach_nothing(release):
    watch = Watch(release)
    watch.send(np.full((200_000, 8), np.inf))
    assert watch.asset.why_unwatched()[0] == "bad_values"
    watch.send(newcomer().run(2_200))
    assert watch.status == "ok"

    stranger = Watch(release)
    for now in (10, 100):
        renamed = Samples.of_table(now + np.arange(9), ["a"], np.ones((9, 1)))
        stranger.fleet.feed(renamed, np.zeros(9, int), now, stranger.results)
    assert stranger.fleet.idle_s(stranger.asset) == 90
    assert stranger.asset.why_unwatched()[0] == "unknown_sensors"


def test_a_first_day_ends_with_a_model_that_needs_no_part():
    def release(version, machines, sensors):
        feeds = {
            f"pump-{k}": Samples.of_table(
                np.arange(900) * 10**7, SENSORS[:sensors], rows[:, :sensors]
            )
            for k in machines
            for rows in [Pump(k, 10).run(900)]
        }
        return Release("pump", version, str(version), train(feeds, FLEET, FLEET.assets[0]))

    watch, machine = Watch(release(1, (1, 2), 8)), newcomer(10)
    watch.send(machine.run(2_100), 10)
    assert watch.asset.learned.first_day
    watch.use(release(2, (1,), 5))
    watch.send(machine.run(200), 10)
    assert watch.results.residuals[-1].model_version == 2
