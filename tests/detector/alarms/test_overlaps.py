"""Findings that overlap: each is told, as what it is, whatever else is open."""

import numpy as np
import pytest

from detector import Detector
from detector.scoring.model_change import rescore
from detector.scoring.tracker import Tracker
from tests.blower import AIRFLOW, BEARING, POWER, PRESSURE, SENSORS, blower
from tests.detector.alarms.test_changes import later, watch

CODE = -9999


def heard(model, rows):
    return [(news.kind, news.sensor) for news in watch(model, rows)[0]]


def fed(tracker, rows, off=False):
    slots = np.zeros(len(rows), np.int64)
    return tracker.advance(slots, slots, rows, stopped=np.full(len(rows), off))


def moved(tracker, model):
    new = Tracker(model._parameters)
    rescore(new, 0, tracker.snapshot(0))
    return new


def test_a_fault_that_outlasts_another_is_told_beside_a_standing_one(plant):
    rows = later(2, stops=0)
    rows[500:, BEARING] += 10
    rows[2000:2100, POWER] += 6
    rows[2030:, PRESSURE] += 500
    assert [sensor for _, sensor in heard(plant, rows)] == ["bearing", "power", "pressure"]


@pytest.mark.parametrize("gauge_first", [True, False])
def test_a_sensors_gauge_and_its_machine_are_told_apart(plant, gauge_first):
    rows, spans = later(2, stops=0), [slice(1500, 1700), slice(1900, None)]
    failed, hot = spans if gauge_first else spans[::-1]
    rows[500:, POWER] = rows[failed, BEARING] = CODE
    rows[hot, BEARING] += 10
    assert sorted(heard(plant, rows)[1:]) == [("instrument", "bearing"), ("machine", "bearing")]


def test_a_gauge_that_fails_soon_after_another_is_told_too(plant):
    rows = later(1, stops=0)
    rows[500:, BEARING] = rows[540:, POWER] = CODE
    assert heard(plant, rows) == [("instrument", "bearing"), ("instrument", "power")]


def test_a_code_is_a_gauges_during_a_fault_too(plant):
    rows = later(1, stops=0)
    rows[500:, BEARING] += 10
    rows[600:, BEARING] = CODE
    assert heard(plant, rows) == [("machine", "bearing"), ("instrument", "bearing")]


def test_a_known_code_that_lasts_is_a_gauges():
    train, rows = blower(0, 4), later(1, stops=0)
    train[300::400, BEARING] = rows[500:, BEARING] = -127
    model = Detector.fit(train, SENSORS, period_s=60)
    assert heard(model, rows) == [("instrument", "bearing")]


def test_a_fault_that_only_a_new_model_finds_is_told_under_a_gauges_alarm(plant):
    hot = np.eye(len(SENSORS))[BEARING] * 12
    rows = later(1, stops=0) + hot
    rows[200:, AIRFLOW] = CODE
    before = Tracker(Detector.fit(blower(0, 4) + hot, SENSORS, period_s=60)._parameters)
    fed(before, rows[:1000])
    assert before.kind(0) == "instrument"
    after = moved(before, plant)
    assert fed(after, rows[1000:]).raised.sum() == 1
    assert after.kind(0) == "machine"


def test_a_new_model_during_a_stop_keeps_a_failed_gauge(plant):
    rows, before = later(1, stops=0), Tracker(plant._parameters)
    rows[200:, AIRFLOW] = CODE
    fed(before, rows[:700])
    fed(before, np.full((500, len(SENSORS)), np.nan), off=True)
    out = fed(moved(before, plant), rows[700:])
    assert out.alarm.all()
    assert not out.raised.any()


def test_a_new_calibration_makes_no_news_of_a_standing_fault(plant):
    rows, tracker = later(2, stops=0), Tracker(plant._parameters)
    rows[500:, BEARING] += 10
    fed(tracker, rows[:2000])
    tracker.adopt(0, tracker.calibration(0))
    out = fed(tracker, rows[2000:])
    assert out.alarm.all()
    assert not out.raised.any()
