"""One model for machines that differ."""

import numpy as np
import pytest

from detector import DataError, Detector, Settings
from detector.sensors import calibrations
from detector.sensors.kinds import Kinds
from detector.training.siblings import calibrate, differences
from tests.pumps import BEARING, DAY, FLOW, siblings
from tests.signals import pump
from worker.demo.pump import SENSORS, Pump


@pytest.fixture(scope="module")
def fleet():
    return Detector.fit_fleet(list(siblings().values()), SENSORS, period_s=60)


def unusual(day=100):
    machine = Pump(7, 60, day)
    machine.build = [1.06, 0.95, 1.05, 0.8, 1.15, 0.92]
    machine.run(200)
    return machine


def test_a_sibling_alarms_on_the_typical_model_and_not_on_its_own_in_another_season(fleet):
    mine, later = fleet.adapted(unusual().run(2000)), unusual(day=220).run(10 * DAY)
    assert fleet.score(later).alarm.mean() > 0.5
    scores = mine.score(later)
    assert not scores.alarm.any()
    errors = (scores.expected - later)[500:, [FLOW, BEARING]]
    assert (np.abs(np.median(errors, axis=0)) < [1, 0.7]).all()


@pytest.mark.parametrize(("fault", "sensors"), [({"heat": 7}, {5}), ({"wear": 0.15}, {1, 2})])
def test_a_fault_on_a_newcomer_is_caught_and_named(fleet, fault, sensors):
    machine = unusual()
    scores = fleet.adapted(machine.run(2000)).score(
        np.r_[machine.run(500), machine.run(900, **fault)]
    )
    assert not scores.alarm[:500].any()
    assert scores.by_sensor[scores.alarm].sum(axis=0).argmax() in sensors


@pytest.mark.filterwarnings("error")
def test_only_a_machine_that_is_faulty_from_the_start_is_said_to_differ(fleet):
    for seed in range(10, 16):
        fleet.adapted(Pump(seed, 60).run(2000))
    with pytest.warns(UserWarning, match=r"bearing_c reads 1\d(\.\d)? above the typical \d\d"):
        fleet.adapted(Pump(10, 60).run(2000, heat=22))


def test_a_lesson_from_one_machine_holds_for_a_sibling_and_the_part_is_stored(fleet):
    one, other = unusual(), Pump(11, 60)
    first_rows = other.run(2000)
    taught = fleet.adapted(one.run(2000)).learn_normal(one.run(3000, wear=0.2)[500:])
    taught, worn = Detector.from_bytes(taught.to_bytes()), other.run(1000, wear=0.2)
    assert not taught.score(one.run(1000)).alarm[200:].any()
    assert fleet.adapted(first_rows).score(worn).alarm.mean() > 0.5
    assert taught.adapted(first_rows).score(worn).alarm[200:].mean() < 0.05


def test_a_sensor_that_drops_out_in_the_first_rows_does_not_bend_the_part():
    model = Detector.fit_fleet([pump(2000, seed) * gain for seed, gain in ((0, 1), (1, 1.04))])
    first_rows = pump(2000, 2)
    first_rows[:1200, 1] = 0
    assert not model.adapted(first_rows).score(pump(2000, 3)).alarm.any()


def test_faint_faults_show_on_rigs_whose_sensors_differ_by_far_more():
    gains = np.random.default_rng(0).normal(1, 0.04, (4, 3))
    model = Detector.fit_fleet([pump(2000, seed) * gains[seed] for seed in range(3)])
    mine = model.adapted(pump(2000, 3) * gains[3])
    alarm = mine.score(pump(3000, 4, slice(2000, None), 0.04) * gains[3]).alarm
    assert (alarm[:2000].any(), alarm[2000:2300].any()) == (False, True)


def test_counters_and_angles_keep_their_kind_in_a_fleet():
    def machine(seed, gain):
        rows = pump(2500, seed)
        return np.c_[rows, np.cumsum(rows[:, 1] * gain), (rows[:, 0] * 5 + 150 + 40 * gain) % 360]

    model = Detector.fit_fleet([machine(0, 1.0), machine(1, 1.1), machine(2, 0.95)])
    later = machine(4, 1.06)
    scores = model.adapted(machine(3, 1.06)).score(later)
    assert not scores.alarm.any()
    assert np.abs(scores.expected - later)[100:, 3].max() < 0.1


def test_a_part_is_undone_exactly_and_leaves_a_stop_at_zero():
    rows = Pump(1, 60).run(5 * DAY)
    kinds, random = Kinds.of(rows), np.random.default_rng(0)
    part = calibrations.of(random.normal(0, 0.2, 8), random.normal(0, 0.1, 8))
    typical = calibrations.to_typical(rows, part, kinds)
    assert SENSORS[kinds.base[BEARING]] == "ambient_c"
    assert ((typical == 0) == (rows == 0)).all()
    np.testing.assert_allclose(calibrations.to_own(typical, part, kinds), rows, atol=1e-4)


@pytest.mark.parametrize(
    ("machines", "more", "cause"),
    [
        ([], {}, "no machine"),
        ([pump(500, 0), pump(20, 1)], {}, "machine 2: 20 rows"),
        ([pump(500, 0), pump(500, 1)[:, :2]], {}, "rows by 3 sensors"),
        ([pump(500, 0)], {"settings": Settings.paper()}, "published method"),
    ],
)
def test_a_fleet_that_will_not_do_is_told_why(machines, more, cause):
    with pytest.raises(DataError, match=cause):
        Detector.fit_fleet(machines, **more)


def test_too_few_first_rows_are_refused(fleet):
    with pytest.raises(DataError, match="too little data: 50 rows"):
        fleet.adapted(unusual().run(50))


def test_a_sensor_that_a_machine_lacks_leaves_the_others_calibrated(fleet):
    rows, model = unusual().run(4_000), fleet._parameters
    whole = differences(model, calibrate(model, rows))[BEARING].size
    rows[:, SENSORS.index("motor_c")] = np.nan
    found = differences(model, calibrate(model, rows))[BEARING].size
    assert abs(whole) > 1
    assert found == pytest.approx(whole, abs=0.4)
