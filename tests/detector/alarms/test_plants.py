"""Weeks of a machine with shifts, stops and weather."""

import numpy as np
import pytest

from detector import DataError, Detector, Settings
from detector.alarms.channels import ERROR
from detector.scoring.tracker import score_rows
from detector.support.averages import running_mean
from detector.training.fitting import fit
from tests.blower import AIRFLOW, BEARING, MOTOR, OUTDOOR, POWER, SENSORS, SPEED, blower

TRAIN = blower(0, 14)


def later(days, **more):
    return blower(1, days, start_day=14, **more)


def shifted(rows, sensor, span, deviations=1.0):
    rows = rows.copy()
    rows[span, sensor] += deviations * TRAIN[:, sensor].std()
    return rows


@pytest.mark.parametrize(("seed", "period_s"), [(0, 60), (1, 60), (2, 600), (3, 10)])
def test_a_healthy_month_with_its_stops_raises_one_alarm_at_most(seed, period_s):
    model = Detector.fit(blower(seed, 14, period_s, start_day=90 * seed), period_s=period_s)
    rows = blower(seed + 10, 30, period_s, start_day=90 * seed + 14)
    assert (rows[:, SPEED] == 0).mean() > 0.02
    assert model.score(rows).raised.sum() <= 1


def test_a_stop_that_training_saw_only_once_is_no_fault():
    train = blower(0, 14, stops=1 / 14)
    model = Detector.fit(train, period_s=60)
    assert 0 < (train[:, SPEED] == 0).mean() < 0.02
    assert model._parameters.report.distrusted == ()
    assert model.score(later(10)).alarm.mean() < 0.03  # Most of its stops are longer.
    assert model.score(shifted(later(2, stops=0), BEARING, slice(1000, None))).alarm[1100:].all()


def test_a_bearing_is_expected_in_its_own_units_and_a_fault_does_not_move_that(plant):
    healthy = later(3)
    scores = plant.score(shifted(healthy, BEARING, slice(2000, None), 2))
    assert np.isnan(scores.expected[0]).all()
    assert np.abs(scores.expected - healthy)[500:, BEARING].mean() < 0.5
    assert np.abs(scores.expected - healthy)[2100:, OUTDOOR].mean() < 1


def test_the_kernel_expects_what_the_regression_does(plant):
    rows, regression = later(0.5), plant._parameters.expected.regression
    by_kernel = (rows - plant.score(rows).expected) / regression.scale
    np.testing.assert_allclose(by_kernel[50:], regression.errors(rows)[50:], atol=0.03)


@pytest.mark.parametrize("sensor", [SPEED, AIRFLOW, POWER, BEARING, MOTOR])
def test_a_fault_is_told_once_by_name_and_ends_soon_after(plant, sensor):
    scores = plant.score(shifted(later(2, stops=0), sensor, slice(1000, 1300)))
    [told] = np.flatnonzero(scores.raised)
    assert 1000 <= told < 1020
    assert scores.alarm[told:1300].all()
    assert scores.by_sensor[told:1300].sum(axis=0).argmax() == sensor
    assert not scores.alarm[1360:].any()


def test_a_second_fault_is_a_new_finding_and_keeps_the_alarm_open(plant):
    rows = shifted(later(3, stops=0), BEARING, slice(1000, 2500))
    scores = plant.score(shifted(rows, AIRFLOW, slice(2000, 3000)))
    first, second = np.flatnonzero(scores.raised)
    assert (first // 50, second // 50) == (20, 40)
    assert scores.alarm[first:3000].all()
    assert not scores.alarm[3060:].any()


def test_an_alarm_ends_although_the_healthy_score_is_high(plant):
    rows = shifted(later(4, stops=0), MOTOR, slice(None), 0.25)
    assert np.median(plant.score(rows).score[200:600]) > 0.5
    scores = plant.score(shifted(rows, MOTOR, slice(600, 900), 1.5))
    assert scores.alarm[899]
    assert not scores.alarm[1000:].any()


def test_a_fault_that_keeps_coming_back_is_held_open(plant):
    spells = np.arange(1000, 4000)[np.arange(3000) % 250 < 100]
    scores = plant.score(shifted(later(4, stops=0), AIRFLOW, spells))
    assert scores.raised.sum() <= 4  # Of twelve spells.
    assert scores.alarm[1770:3850].all()
    assert not scores.alarm[4250:].any()


def test_a_standing_fault_outlasts_the_stops_in_which_it_does_not_show(plant):
    scores = plant.score(later(10, fouling=0.15))
    assert scores.alarm[2000:].all()


@pytest.mark.parametrize("fault", [{"heat": (0, 8)}, {"heat": (0, 20)}, {"fouling": (0, 0.12)}])
def test_a_fault_that_grows_for_a_month_is_not_absorbed(plant, fault):
    scores = plant.score(later(30, **fault))
    assert 1 <= scores.raised.sum() <= 4  # Once, and each time that it has doubled.
    assert scores.alarm[-5000:].all()


def test_a_slow_fault_clears_within_hours_of_its_repair(plant):
    rows = np.r_[later(20, heat=(0, 12)), blower(2, 2, start_day=34, stops=0)]
    alarm = plant.score(rows).alarm
    assert alarm[20 * 1440 - 1]
    assert not alarm[20 * 1440 + 600 :].any()


def test_gaps_do_not_blind_it(plant):
    rows = later(10)
    rows[np.arange(len(rows)) % 90 > 59] = np.nan
    scores, present = plant.score(shifted(rows, POWER, slice(12_000, None))), ~np.isnan(rows[:, 0])
    assert scores.ready[present][40:].all()
    assert scores.raised[:12_000].sum() <= 1  # A whole stop can hide in a gap.
    assert scores.alarm[12_100]


def test_faults_in_training_are_named_and_not_learned():
    spells = np.r_[3000:3300, 9000:9300, 16_000:16_300]
    model = Detector.fit(shifted(TRAIN, BEARING, spells, 1.5), SENSORS, period_s=60)
    left_out = np.zeros(len(TRAIN), bool)
    for span in model._parameters.report.distrusted:
        left_out[span.start : span.stop] = True
    assert left_out[spells].mean() > 0.95
    assert left_out.sum() < 2 * len(spells)
    assert model.score(shifted(later(1, stops=0), BEARING, slice(None), 0.7)).alarm[200:].all()


def test_context_never_alarms_and_new_weather_is_no_fault():
    model = Detector.fit(TRAIN, SENSORS, period_s=60, context=["outdoor", "speed"])
    scores = model.score(later(5, warmer=(0, 30)))
    assert not scores.alarm.any()
    assert np.isnan(scores.expected[:, [OUTDOOR, SPEED]]).all()
    stuck = later(2, heat=20)
    stuck[:, OUTDOOR] = 5
    scores = model.score(stuck)
    assert scores.alarm.any()
    assert not scores.by_sensor[:, [OUTDOOR, SPEED]].any()


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"context": ["ambient"]}, "context names ambient"),
        ({"context": SENSORS}, "nothing to watch"),
        ({"period_s": 0}, "period_s must be a positive"),
    ],
)
def test_context_or_a_period_that_cannot_be_meant_is_refused(given, cause):
    with pytest.raises(DataError, match=cause):
        Detector.fit(TRAIN[:500], SENSORS, **given)


def test_normal_teaches_a_repaired_machine_and_other_faults_stay_visible(plant):
    taught = plant.learn_normal(shifted(later(1), MOTOR, slice(200, None), -1))
    repaired = shifted(blower(2, 5, start_day=15), MOTOR, slice(None), -1)
    assert plant.score(repaired).alarm.mean() > 0.9
    assert taught.score(repaired).alarm.mean() < 0.02
    assert taught.score(shifted(repaired, BEARING, slice(None))).alarm.mean() > 0.9
    assert taught.score(later(5)).alarm.mean() < 0.01


def test_a_fault_that_came_with_another_is_told_when_it_outlasts_it(plant):
    rows = shifted(later(1, stops=0), BEARING, slice(500, 700))
    scores = plant.score(shifted(rows, AIRFLOW, slice(520, None)))
    first, second = np.flatnonzero(scores.raised)
    assert first < 520
    assert 700 < second < 850


def test_a_sensor_that_vanishes_holds_its_alarm_for_a_day_and_no_longer(plant):
    rows = shifted(later(3), BEARING, slice(500, None))
    rows[700:, BEARING] = np.nan
    alarm = plant.score(rows).alarm
    assert alarm[520:2100].all()
    assert not alarm[2300:].any()


def test_broken_context_blinds_nothing_and_context_alone_is_not_health():
    model = Detector.fit(TRAIN, SENSORS, period_s=60, context=["outdoor"])
    rows = shifted(later(1, stops=0), BEARING, slice(500, None), 2)
    rows[:, OUTDOOR] -= 9999
    rows[1200:, :OUTDOOR] = np.nan
    scores = model.score(rows)
    assert not scores.alarm[:500].any()
    assert scores.alarm[600:].all()
    assert not scores.ready[1200:].any()


def test_a_valve_that_is_fully_open_has_no_error_when_more_is_asked_of_it():
    random, swing = np.random.default_rng(0), np.sin(np.arange(4_000) / 46)
    rows = (60 + 50 * swing)[:, None] * [1, 1, 2] + random.normal(0, 1, (4_000, 3))
    rows[:, 0] = rows[:, 0].clip(0, 100)
    model = fit(rows, ("valve", "demand", "flow"), Settings(), 300)
    rows[:, 1:] *= 1 + (swing[:, None] - 0.8).clip(0)
    errors = score_rows(model, rows, traced=True).inputs[swing > 0.95, ERROR, 0]
    assert np.abs(errors).max() < 1e-4


def test_the_first_warm_spell_is_no_fault_of_a_sensor_that_nothing_explains():
    random = np.random.default_rng(0)
    load = np.sin(np.arange(9_000) / 23)[:, None] * [1, 2] + random.normal(0, 0.05, (9_000, 2))
    weather = running_mean(random.normal(0, 1, 9_000), 150)
    rows = np.c_[load, weather / weather.std(), random.normal(0, 1, 9_000)]
    limits = fit(rows, ("a", "b", "weather", "noise"), Settings(), 600).expected.limits.averages[-1]
    assert limits[2] > 8
    assert limits[3] < 1  # White noise shows in training all that it will ever do.
