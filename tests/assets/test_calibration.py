"""Calibrations with no servers: learned, kept, carried to a new fit, and learned anew."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs
from msgspec.json import encode

from tests.assets.watch import Watch
from tests.pumps import BEARING, DAY, FLEET, fleet_release, samples, siblings
from tests.signals import START
from worker.assets.states import State
from worker.config.schema import AssetClass, Config
from worker.demo.pump import SENSORS, Pump
from worker.intake.samples import Samples
from worker.training.calibration import NO_SERVICE, Service
from worker.training.fitting import train
from worker.training.model import Release

POOLED = Config(assets=[structs.replace(FLEET.assets[0], adapt=False)])


@pytest.fixture(scope="module")
def release():
    return fleet_release(siblings())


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
    watch = Watch(release, config=POOLED)
    watch.send(newcomer().run(500))
    assert watch.events == ["raised"]


def test_the_calibration_is_learned_again_after_a_day_whatever_the_batches_and_moves():
    machines = {f"pump-{k}": samples(Pump(k, 20).run(12_000), 0, 20) for k in (1, 2, 3)}
    release = Release("pump", 1, "digest", train(machines, FLEET, FLEET.assets[0]))
    rows, runs = newcomer(20).run(6_000), []
    for cuts in ([2_000], [700, 2_900, 4_000, 4_400, 4_700, 5_000]):
        watch = Watch(release)
        for number, batch in enumerate(np.split(rows, cuts)):
            watch.send(batch, 20)
            watch.hand_over()
            if cuts == [2_000]:
                assert (watch.asset.record.calibration.values["margin"][0] > 0.5) == (number == 0)
        runs.append(sorted(watch.results.residuals, key=lambda record: (record.ts, record.id)))
    assert runs[0] == runs[1]


def test_a_calibration_is_carried_to_a_fit_on_other_machines_and_absorbs_no_fault(release):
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


def test_a_calibration_whose_fit_is_gone_keeps_its_values_and_learns_no_fault(release):
    watch, machine = Watch(release), newcomer()
    watch.send(machine.run(2_500))
    watch.source.releases[watch.name] = watch.release = fleet_release(siblings((1, 2, 3)), 2)
    watch.go_dormant()
    watch.send(machine.run(2_500, heat=15))
    assert (watch.status, watch.results.residuals[-1].model_version) == ("alarm", 2)


@pytest.mark.parametrize("shared", [True, False], ids=["shared model", "own model"])
def test_a_service_closes_the_alarm_and_a_retraction_brings_the_old_calibration_back(
    release, shared
):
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
    watch.hand_over()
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
        stranger.feed(renamed, now=now)
    assert stranger.roster.idle_s(stranger.asset) == 90
    assert stranger.asset.why_unwatched()[0] == "unknown_sensors"


def without(sensor, version):
    kept = [name != sensor for name in SENSORS]
    names = [name for name in SENSORS if name != sensor]
    feeds = {
        name: Samples.of_table(samples(rows).stamps, names, rows[:, kept])
        for name, rows in siblings().items()
    }
    return Release("pump", version, str(version), train(feeds, FLEET, FLEET.assets[0]))


def test_a_feed_that_is_faster_than_its_model_is_calibrated_on_enough_rows(release):
    watch, machine = Watch(release), newcomer(2)
    watch.send(machine.run(6_000), 2)
    assert (watch.status, watch.asset.collection.tally.readings) == ("learning", 1_000)
    watch.send(machine.run(40_000), 2)
    assert (watch.status, watch.events) == ("ok", [])
    watch.send(machine.run(6_000, heat=40), 2)
    assert watch.status == "alarm"


def test_what_was_collected_before_the_model_came_is_counted_again(release):
    watch = Watch(None)
    watch.send(newcomer(2).run(6_000), 2)
    watch.use(release)
    assert (watch.asset.state, watch.asset.collection.tally.rows) == (State.CALIBRATING, 1_000)


def test_a_sensor_that_the_model_gains_is_calibrated_and_then_watched(release):
    watch, machine = Watch(without("bearing_c", 0)), newcomer()
    watch.send(machine.run(2_500))
    watch.use(release)
    assert watch.asset.record.calibration.pending == ("bearing_c",)
    watch.send(machine.run(DAY))
    watch.hand_over()
    watch.send(machine.run(2 * DAY))
    assert (watch.asset.record.calibration.pending, watch.events) == ((), [])
    watch.send(machine.run(600, heat=10))
    assert watch.status == "alarm"


def test_a_sensor_that_the_asset_gains_is_calibrated_too(release):
    watch, machine = Watch(release), newcomer()
    rows = machine.run(5 * DAY)
    rows[: 2 * DAY, BEARING] = np.nan
    watch.send(rows[:2_500])
    assert watch.asset.record.calibration.pending == ("bearing_c",)
    watch.send(rows[2_500:])
    assert (watch.asset.record.calibration.pending, watch.events) == ((), [])


def test_a_sensor_that_leaves_the_model_and_comes_back_brings_no_fault_with_it(release):
    watch, machine = Watch(release), newcomer()
    watch.send(machine.run(2_500))
    for version in (without("bearing_c", 2), fleet_release(siblings((1, 2, 3)), 3)):
        watch.use(version)
        watch.send(machine.run(2 * DAY, heat=12))
    assert watch.status == "alarm"


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_rows_of_a_stopped_machine_do_not_count(release, seed):
    watch, machine = Watch(release, f"pump-{seed}"), Pump(seed, 60, day=103)
    watch.send(machine.run(500))
    watch.send(machine.run(300, stopped=True))
    watch.service(Service("T", 0, reported=1))
    watch.send(machine.run(2 * DAY, stopped=True))
    assert (watch.asset.state, watch.asset.collection.tally.rows) == (State.CALIBRATING, 0)
    watch.send(machine.run(2_500))
    watch.results.residuals.clear()
    watch.send(machine.run(4 * DAY))
    assert {record.status for record in watch.results.residuals} == {"ok"}


def test_a_machine_that_never_starts_is_unwatched_in_the_end(release):
    watch, machine = Watch(release), newcomer()
    watch.send(machine.run(21_000, stopped=True))
    assert watch.asset.why_unwatched()[0] == "stopped"
    assert watch.asset.collection.tally.readings < 1_100


@pytest.mark.parametrize("lag", [0, 2_000], ids=["caught up", "behind"])
def test_a_service_has_one_time_whatever_the_lag_and_a_crash(release, lag):
    machine = Pump(1, 60)
    before = machine.run(500), machine.run(2_300, heat=15), machine.run(200, stopped=True)
    rows = np.vstack([*before, machine.run(3_500)])
    service, runs = Service("T", 0, newest=(START + 60 * 2_989) * 10**6), []
    for crash in (False, True):
        watch = Watch(release, "pump-1")
        watch.send(rows[:800])
        resume = watch.checkpoint()
        watch.send(rows[800 : 3_000 - lag])
        watch.service(service)
        watch.send(rows[3_000 - lag : 3_300])
        if crash:
            resume()
        watch.send(rows[watch.sent :])
        records = [*watch.results.residuals, *(event for event, _ in watch.results.events)]
        runs.append(set(map(encode, records)))
        assert (watch.status, watch.asset.record.service.id) == ("ok", "T")
    assert runs[0] == runs[1]


@pytest.mark.parametrize("heat", [0, 25], ids=["healthy", "in alarm"])
def test_an_asset_that_comes_to_need_a_calibration_learns_it_only_if_healthy(release, heat):
    pooled = train({"all": samples(np.vstack([*siblings().values()]))}, POOLED, POOLED.assets[0])
    watch, machine = Watch(Release("pump", 0, "pooled", pooled)), Pump(2, 60)
    watch.send(np.vstack([machine.run(500), machine.run(500, heat=heat)]))
    watch.use(release)
    watch.send(machine.run(1, heat=heat))
    assert watch.asset.state is (State.MONITORED if heat else State.CALIBRATING)
    watch.send(machine.run(3_000, heat=heat))
    assert watch.status == ("alarm" if heat else "ok")


def test_nothing_is_learned_until_the_record_could_be_read(release):
    watch, machine = Watch(release), newcomer()
    watch.send(machine.run(2_500))
    watch.source.is_down = True
    watch.go_dormant()
    watch.send(machine.run(2_500, heat=12))
    assert watch.asset.state is State.WAITING
    watch.source.is_down = False
    watch.follow()
    assert watch.status == "alarm"


def test_a_version_that_cannot_score_is_counted_and_leaves_the_asset_as_it_was(release):
    watch = Watch(release, "pump-1")
    broken = replace(release.model, detector=replace(release.model.detector, regimes=()))
    watch.source.releases["pump-1"] = Release("pump", 2, "broken", broken)
    watch.lifecycle.follow(watch.asset, watch.results)
    assert (watch.results.failures, watch.asset.release) == (1, release)
    watch.lifecycle.feed(samples(Pump(1, 60).run(500)), np.zeros(500, int), 0, watch.results)
    assert watch.status == "ok"
