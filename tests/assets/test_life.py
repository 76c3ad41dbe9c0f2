"""What happens to assets over months, and what Redis keeps of it."""

import time

import numpy as np
import pytest
from msgspec.json import encode

from tests.assets.plant import fit
from tests.pumps import DAY, siblings
from worker import metrics
from worker.assets.states import State
from worker.demo.pump import SENSORS, Pump
from worker.learning import ledger
from worker.learning.past import StoredPast
from worker.store import catalog
from worker.training import maturing

FLEET = [{"match": "pump-*", "model": "pump"}]


def calibrated(plant, fleet, *seeds):
    plant.publish(fleet)
    pumps = {f"pump-{seed}": Pump(seed, 60) for seed in seeds}
    for name, pump in pumps.items():
        plant.send(name, pump.run(2_500))
    return pumps


def taught(plant, asset, rows, verdict="normal", **more):
    """The share of the rows that was in alarm, and the answer to a verdict on them."""
    start, share = plant.now(asset), plant.send(asset, rows)
    return share, plant.answer(verdict, asset=asset, start=start, end=plant.now(asset), **more)


def matured(plant, asset, pump):
    while not (plant.asset(asset).release and plant.asset(asset).release.model.is_mature):
        plant.send(asset, pump.run(1_400))


def count(counter, label):
    return counter.labels(label)._value.get()


def test_a_refit_on_one_asset_and_its_rollback_keep_the_calibrations_of_the_rest(plant, fleet):
    pumps = calibrated(plant, fleet, 1, 9, 10)
    plant.send("pump-1", pumps["pump-1"].run(2_000))
    had = plant.asset("pump-9").record.calibration.values
    plant.send("pump-9", pumps["pump-9"].run(600, heat=10))
    span = "--start", "2020-01-01T00:00Z", "--end", plant.now("pump-1")
    plant.command("models", "refit", "pump", "--asset", "pump-1", *span)
    assert plant.send("pump-10", pumps["pump-10"].run(600)) == 0
    assert plant.send("pump-11", Pump(11, 60).run(600)) is None  # A newcomer is calibrated still.
    plant.command("models", "rollback", "pump", 1)
    assert plant.send("pump-9", pumps["pump-9"].run(3_000, heat=10)) > 0.9
    np.testing.assert_array_equal(plant.asset("pump-9").record.calibration.values, had)


def test_standby_pumps_that_come_back_hot_alarm_whatever_was_fitted_meanwhile(plant, fleet):
    pumps = calibrated(plant, fleet, 1, 2, 9)
    plant.answer("serviced", asset="pump-2")
    plant.send("pump-2", pumps["pump-2"].run(2_500))
    plant.fall_silent()
    assert [plant.asset(name) for name in pumps] == [None] * 3
    other = fit(siblings((5, 6, 7), days=3))
    for _ in range(21):  # Until no kept version has the fit that they were calibrated on.
        plant.publish(other)
    assert plant.models.find("pump", fleet[0].fit)
    for name, pump in pumps.items():
        assert plant.send(name, pump.run(400)) == 0
        assert plant.send(name, pump.run(2_500, heat=10)) > 0.8
    assert not plant.models.find("pump", fleet[0].fit)


def test_a_rollback_holds_while_a_model_matures_and_it_matures_on_new_rows(plant):
    pump = Pump(1, 60)
    for _ in range(2):
        plant.send("fan", pump.run(2_100))
    plant.command("models", "rollback", "fan", 1)
    plant.restart()
    plant.send("fan", pump.run(2_100))
    assert [version.cause for version in plant.models.history("fan")][1:] == [
        "commission",
        "rollback",
    ]
    plant.send("fan", pump.run(2_500))
    assert plant.models.current("fan").cause == "commission"


def test_a_verdict_is_judged_with_the_sensitivity_of_its_asset(plant, fleet):
    plant.configure(assets=[FLEET[0] | {"sensitivity": 3}])
    plant.publish(fleet)
    pump = Pump(1, 60)
    plant.send("pump-1", pump.run(500))
    share, answer = taught(plant, "pump-1", pump.run(2_000, heat=1.5))
    assert share > 0.5
    assert "bearing_c" in answer.reason.partition(";")[0]
    assert plant.asset("pump-1").release.model.detector.settings.sensitivity == 1


def test_a_matured_model_takes_under_a_megabyte_and_a_removed_asset_leaves_nothing(plant, capsys):
    pumps = {"fan": Pump(1, 60), "mover": Pump(2, 60)}
    for name, pump in pumps.items():
        plant.send(name, pump.run(4_200))
    matured(plant, "fan", pumps["fan"])
    assert 200_000 < plant.redis_bytes("model", "fan") < 1_000_000
    assert plant.redis_bytes("history", "fan", "fan") == 0
    plant.command("models", "rollback", "fan", 1, status=1)
    assert "provisional fit" in capsys.readouterr().err

    plant.command("models", "delete", "mover", status=1)
    assert "is used by mover" in capsys.readouterr().err
    plant.configure(assets=[{"match": "mover", "model": "fan"}])
    plant.send("mover", pumps["mover"].run(600, heat=30))
    assert plant.redis_bytes("history", "mover", "mover") == 0
    plant.command("models", "delete", "mover")
    plant.fall_silent()
    plant.command("models", "delete", "fan", status=1)
    capsys.readouterr()

    plant.command("assets")
    listed = [line.split()[:3] for line in capsys.readouterr().out.splitlines()[1:]]
    assert listed == [["mover", "alarm", "monitored"], ["fan", "no_data", "dormant"]]
    plant.command("assets", "mover")
    assert "raised: bearing_c" in capsys.readouterr().out
    for name in pumps:
        plant.command("assets", "remove", name)
    assert plant.alarms("mover")[-1] == "removed"
    plant.command("models", "delete", "fan")
    assert plant.lasting_keys() == []
    plant.command("assets", "mover", status=1)


def test_a_removed_asset_that_sends_again_is_a_new_one(plant):
    pump = Pump(1, 60)
    plant.send("fan", pump.run(2_500))
    plant.command("assets", "remove", "fan")
    assert plant.lasting_keys() == []
    assert plant.send("fan", pump.run(1_000)) is None
    assert plant.send("fan", pump.run(1_500)) == 0


def test_a_copy_takes_at_most_twice_its_model_and_any_kept_version_comes_back(plant, fleet):
    pumps, digests = calibrated(plant, fleet, 1, 2), {}
    taught(plant, "pump-1", pumps["pump-1"].run(500, heat=-12), scope="asset")
    for k in range(6):
        _, answer = taught(plant, "pump-2", pumps["pump-2"].run(400, heat=10 + k), "anomaly")
        digests[answer.model_version] = plant.models.current("pump").digest
    model = len(plant.models.blob("pump", digests[7]))
    assert plant.redis_bytes("model", "pump@pump-1") < 2 * model
    assert plant.redis_bytes("model", "pump") < 4 * model
    plant.command("models", "rollback", "pump", 3)
    assert plant.models.current("pump").digest == digests[3]
    assert plant.send("pump-1", pumps["pump-1"].run(500, heat=-12)) == 0
    plant.command("models", "export", "pump@pump-1", file := plant.site.folder / "copy.model")
    plant.command("models", "import", "spare", file)
    assert plant.answer("retract", retracts="T-1").status == "applied"
    assert plant.send("pump-1", pumps["pump-1"].run(500, heat=-12)) > 0.5


def test_a_lesson_after_a_service_holds_on_the_mature_model(plant):
    plant.configure(commissioning={"days": 5})
    pump = Pump(1, 60)
    plant.send("fan", pump.run(2_100))
    plant.answer("serviced", asset="fan")
    pump.build = (np.array(pump.build) * [1.1, 1.1, 0.9, 0.8, 0.75, 0.9]).tolist()
    plant.send("fan", pump.run(2_100))
    share, answer = taught(plant, "fan", rows := pump.run(1_200, wear=0.3))
    assert (share > 0.8, answer.status) == (True, "applied")
    plant.send("fan", pump.run(300))
    matured(plant, "fan", pump)
    plant.clock["fan"] += 86_400
    assert plant.send("fan", rows) < 0.05
    stored = ledger.ROWS.unpack(
        plant.models.blob("fan", plant.models.current("fan").lessons[0].digest)
    )
    np.testing.assert_allclose(
        stored.values[-500:], rows[-500:], atol=0.05
    )  # The machine is the typical one now.


def test_a_moved_asset_keeps_its_calibration_and_leaves_no_alarm_behind(plant, fleet):
    pump = calibrated(plant, fleet, 9)["pump-9"]
    plant.send("pump-9", pump.run(400, heat=15))
    plant.homes["pump-9"] = 1
    assert plant.send("pump-9", pump.run(2_500, heat=15)) > 0.9
    plant.fall_silent(3_600)
    assert "pump-9" not in plant.partitions[0].roster.assets
    [alarm_id] = plant.open_alarms("pump-9")
    assert plant.answer("anomaly", alarm_id=alarm_id).status == "applied"
    assert plant.answer("serviced", asset="pump-9").status == "applied"
    assert plant.open_alarms("pump-9") == []


def test_a_crash_after_a_service_changes_nothing(plant, fleet):
    pump = calibrated(plant, fleet, 1)["pump-1"]
    plant.send("pump-1", pump.run(300, heat=15))
    plant.send("pump-1", pump.run(2_200, heat=15), save=False)
    plant.send("pump-1", pump.run(100, stopped=True), save=False)
    plant.answer("serviced", asset="pump-1", save=False)
    told = plant.alarms("pump-1")
    plant.restart()
    assert (told[-1], plant.alarms("pump-1")) == ("serviced", told)
    plant.send("pump-1", pump.run(2_500))
    assert plant.send("pump-1", pump.run(1_500)) == 0
    assert len(set(map(encode, plant.residuals))) == len({r.id for r in plant.residuals})


def test_an_asset_in_alarm_gets_a_model_of_its_own_only_after_its_repair(plant, fleet):
    pumps = calibrated(plant, fleet, 9, 10)
    plant.send("pump-9", pumps["pump-9"].run(400, heat=12))
    plant.configure(assets=[])
    plant.send("pump-10", pumps["pump-10"].run(1))
    assert plant.asset("pump-10").state is State.COMMISSIONING
    assert plant.send("pump-9", pumps["pump-9"].run(2_500, heat=12)) > 0.9
    plant.send("pump-9", pumps["pump-9"].run(900))
    plant.send("pump-9", pumps["pump-9"].run(2_100))
    assert plant.asset("pump-9").release.name == "pump-9"


def test_a_silent_asset_is_not_seen_healthy(plant, fleet):
    pump = calibrated(plant, fleet, 10)["pump-10"]
    plant.fall_silent(25 * 86_400)
    plant.configure(assets=[])
    plant.send("pump-10", pump.run(2_300, heat=12))
    assert plant.send("pump-10", pump.run(500, heat=12)) > 0.8


def test_taking_back_the_second_ticket_on_one_overhaul_learns_nothing(plant, fleet):
    pump = calibrated(plant, fleet, 9)["pump-9"]
    for _ in range(2):
        plant.answer("serviced", asset="pump-9")
    plant.send("pump-9", pump.run(2_500))
    plant.answer("retract", retracts="T-2")
    assert plant.send("pump-9", pump.run(2_500, heat=12)) > 0.8


def test_a_service_while_the_clock_is_years_ahead_does_not_blind_the_asset(plant, fleet):
    pump = calibrated(plant, fleet, 9)["pump-9"]
    plant.clock["pump-9"] = int(time.time()) + 10**9
    plant.send("pump-9", pump.run(50))
    plant.answer("serviced", asset="pump-9")
    plant.clock["pump-9"] = int(time.time())
    assert plant.send("pump-9", pump.run(2_500)) is not None


def test_a_shorter_span_calibrates_an_asset_that_has_it_already(plant, fleet):
    plant.publish(fleet)
    plant.send("pump-9", Pump(9, 60).run(1_000))
    plant.configure(commissioning={"rows": 400})
    assert plant.asset("pump-9").state is State.MONITORED


def test_a_stray_message_on_another_partition_costs_no_record(plant, fleet):
    plant.publish(fleet)
    pump = Pump(9, 60)
    for home, rows in ((1, 2_500), (0, 1)):
        plant.homes["pump-9"] = home
        plant.send("pump-9", pump.run(rows), save=False)
    plant.settle()
    plant.homes["pump-9"] = 1
    plant.send("pump-9", pump.run(100))
    plant.restart()
    assert plant.asset("pump-9").record.calibration.learned_at


def test_a_removal_reaches_a_worker_that_was_down_and_outlasts_its_backlog(plant, monkeypatch):
    pump = Pump(1, 60)
    for home, rows in ((0, 2_500), (1, 400)):
        plant.homes["fan"] = home
        plant.send("fan", pump.run(rows, heat=40 * home))
    plant.go_down()
    plant.send("fan", pump.run(1_500, heat=40))
    monkeypatch.setattr("worker.cli.assets._REMOVAL_S", 0)
    plant.command("assets", "remove", "fan")
    plant.restart()
    plant.settle()
    assert (plant.alarms("fan")[-1], plant.lasting_keys()) == ("removed", [])


def test_a_verdict_that_a_new_fit_overtakes_is_learned_on_that(plant, fleet, monkeypatch):
    pump, read = Pump(1, 60), StoredPast.samples
    plant.send("fan", pump.run(2_100))

    def slowly(*arguments):
        monkeypatch.setattr(StoredPast, "samples", read)
        rows = read(*arguments)
        plant.send("fan", pump.run(4_500))
        matured(plant, "fan", pump)
        return rows

    plant.configure(commissioning={"days": 3})
    monkeypatch.setattr(StoredPast, "samples", slowly)
    assert taught(plant, "fan", pump.run(600, wear=0.3))[1].status == "applied"


def test_a_refit_by_hand_after_a_service_takes_the_asset_as_it_is_now(plant, fleet):
    pump = calibrated(plant, fleet, 1)["pump-1"]
    plant.answer("serviced", asset="pump-1")
    plant.send("pump-1", pump.run(2_500))
    start = plant.now("pump-1")
    plant.send("pump-1", pump.run(3 * DAY, heat=-10))
    span = "--start", start, "--end", plant.now("pump-1")
    plant.command("models", "refit", "pump", "--asset", "pump-1", *span)
    assert plant.send("pump-1", pump.run(600, heat=-10)) == 0


@pytest.mark.parametrize("step", ["first_fit", "next_fit"])
def test_any_error_in_a_fit_is_counted_and_the_other_assets_go_on(plant, monkeypatch, step):
    pumps, failed = {"fan": Pump(1, 60), "other": Pump(2, 60)}, count(metrics.COMMISSIONS, "failed")
    if step == "next_fit":
        plant.send("fan", pumps["fan"].run(2_100))
    with monkeypatch.context() as patch:
        patch.setattr(maturing, step, lambda *_: [][0])
        plant.send("fan", pumps["fan"].run(2_100))
    assert count(metrics.COMMISSIONS, "failed") == failed + 1
    assert plant.send("other", pumps["other"].run(2_500)) == 0


def test_a_lesson_that_fails_on_the_next_fit_is_counted_and_costs_no_more(plant, monkeypatch):
    pump, lost = Pump(1, 60), count(metrics.ERRORS, "lesson")
    plant.send("fan", pump.run(2_100))
    taught(plant, "fan", pump.run(600, wear=0.3))
    with monkeypatch.context() as patch:
        patch.setattr(ledger, "learn_normal", lambda *_, **__: [][0])
        plant.send("fan", pump.run(2_600))
    current = plant.models.current("fan")
    assert (current.cause, count(metrics.ERRORS, "lesson")) == ("commission", lost + 1)
    assert current.effect.endswith("could not learn T-1 again")
    assert [lesson.id for lesson in current.lessons] == ["T-1"]


def test_a_fleet_that_gains_a_sensor_stays_quiet(plant, fleet):
    before = [name for name in SENSORS if name != "bearing_c"]
    plant.publish(fit(siblings(days=4), before))
    pumps = {f"pump-{seed}": Pump(seed, 60) for seed in range(9, 13)}
    for name, pump in pumps.items():
        plant.send(name, pump.run(2_500), sensors=before)
    plant.publish(fleet)
    assert [plant.send(name, pump.run(3_000)) for name, pump in pumps.items()] == [0] * 4
    assert not any(plant.asset(name).record.calibration.pending for name in pumps)


def test_a_model_beyond_those_kept_whole_is_explained_from_redis_and_alarms_without_it(
    plant, monkeypatch
):
    def explanation(asset):
        plant.send(asset, (pump := Pump(9, 60)).run(500), save=False)
        plant.send(asset, pump.run(200) + 30 * (np.array(SENSORS) == "bearing_c"), save=False)
        [*_, event] = (event for event in plant.events if event.asset == asset)
        return event.sensors[0].explanation

    plant.publish(fit({"pump-0": Pump(9, 60).run(5_000)}))
    whole = explanation("pump-21")
    monkeypatch.setattr(catalog, "WHOLE_MODELS", 0)
    plant.restart()
    assert "its usual" in whole == explanation("pump-22")
    model = plant.asset("pump-22").release
    plant.site.redis.client.hdel("plantwatch:model:pump", f"blob:{model.digest}")
    without = explanation("pump-23")
    assert "usual" not in without
    assert without.endswith(whole[whole.index(" is expected") :])
