"""A plant that changes and stays changed: what is told, as what, and what is still seen."""

from typing import NamedTuple

import numpy as np
import pytest

from detector import Detector
from detector.explanations.causes import explain
from detector.scoring.tracker import Tracker
from tests.blower import AIRFLOW, BEARING, OUTDOOR, POWER, SENSORS, SPEED, blower


class Told(NamedTuple):
    row: int
    kind: str
    sensor: str
    worse: bool
    sentence: str


def watch(model, rows, off=None):
    """All that a person is told, and the alarm on each row."""
    tracker, told = Tracker(model._parameters), []

    def note(n, out):
        if out.raised[n]:
            cause, kind = explain(tracker, 0, finding=True)[0], tracker.kind(0, of_news=True)
            told.append(Told(n, kind, cause.name, tracker.is_worse(0), cause.explanation))

    rows = rows if off is None else np.where(off[:, None], np.nan, rows)
    slots = np.zeros(len(rows), np.int64)
    return told, tracker.advance(slots, slots, rows, stopped=off, on_change=note).alarm


def later(days, **more):
    return blower(1, days, start_day=14, **more)


FAILURES = {
    "dead": (lambda values: 0 * values, "airflow reads 0, where"),
    "rescaled down": (lambda values: values / 10, "airflow reads 0."),
    "rescaled up": (lambda values: values * 10, "airflow reads"),
    "stuck": (lambda values: np.full(len(values), 7.25), "airflow has not moved from 7.25"),
    "a code": (lambda values: np.full(len(values), -9999), "airflow reads -9999, where"),
}


@pytest.mark.parametrize("failure", FAILURES)
def test_a_failed_gauge_is_told_once_hides_nothing_and_comes_back(plant, failure):
    rows, (spoil, words) = later(8), FAILURES[failure]
    assert (rows[1500:9000, SPEED] == 0).any()
    assert rows[[1500, 6000, 9100], SPEED].all()
    rows[1500:9000, AIRFLOW] = spoil(rows[1500:9000, AIRFLOW])
    rows[6000:6300, BEARING] += 10
    (gauge, bearing), alarm = watch(plant, rows)
    assert (gauge.kind, gauge.row // 100) == ("instrument", 15)
    assert gauge.sentence.startswith(words)
    assert (bearing.kind, bearing.sensor, bearing.row // 100) == ("machine", "bearing", 60)
    assert (alarm[1600:6000] == 1).all()
    assert not alarm[9200:].any()


def test_a_fault_that_grows_off_the_scale_stays_the_machines(plant):
    rows = later(1, stops=0)
    rows[500:, BEARING] += np.linspace(0, 900, 940).clip(max=500)
    rows[1100:, BEARING] = 550
    told, alarm = watch(plant, rows)
    assert {news.kind for news in told} == {"machine"}
    assert alarm[-1] == 2


def test_a_stop_mends_no_gauge(plant):
    rows, off = later(2, stops=0), np.arange(2880) // 500 == 2
    rows[500:, AIRFLOW] /= 10
    told, alarm = watch(plant, rows, off)
    assert [news.kind for news in told] == ["instrument"]
    assert alarm[520:].all()


@pytest.mark.parametrize("standing", [5, 40])
@pytest.mark.parametrize(("step", "rows_of_it"), [(8, 3000), (8, 20), (-14, 20)])
def test_a_standing_change_hides_no_further_one(plant, standing, step, rows_of_it):
    rows = later(4, stops=0)
    rows[500:, BEARING] += standing
    rows[3000 : 3000 + rows_of_it, BEARING] += step
    (first, second), alarm = watch(plant, rows)
    assert (first.sensor, first.worse) == ("bearing", False)
    assert (second.sensor, second.worse, second.row // 20) == ("bearing", step > 0, 150)
    assert alarm[first.row :].all()


def test_a_standing_change_hides_no_change_in_the_dynamics(plant):
    rows = later(4, stops=0)
    rows[500:, BEARING] += 8
    rows[3000:, POWER] += 10 * (-1) ** np.arange(len(rows) - 3000)
    first, second = watch(plant, rows)[0]
    assert (first.sensor, second.row // 200) == ("bearing", 15)
    assert second.sensor in ("power", "speed")  # It breaks the relation of the two.


def test_a_repair_is_no_news_and_ends_the_alarm(plant):
    rows = later(4, stops=0)
    rows[500:4000, BEARING] += 10
    told, alarm = watch(plant, rows)
    assert len(told) == 1
    assert alarm[3999]
    assert not alarm[4200:].any()


def test_a_fault_that_grows_is_told_as_worse_and_not_as_new(plant):
    first, *rest = watch(plant, later(30, heat=(0, 25)))[0]
    assert first.sensor == "bearing"
    assert 1 <= len(rest) <= 4
    assert {(news.sensor, news.worse) for news in rest} == {("bearing", True)}


@pytest.mark.parametrize("rise", [np.full(400, 5.0), np.linspace(0, 12, 400)])
@pytest.mark.parametrize("seed", range(3))
def test_a_hot_bearing_is_not_put_down_to_the_weather(seed, rise):
    """With no second temperature, the two explain only each other."""
    kept = [SPEED, AIRFLOW, POWER, BEARING, OUTDOOR]
    train, rows = blower(seed, 14, 300), blower(seed + 9, 3, 300, start_day=14, stops=0)
    rows[400:800, BEARING] += rise
    model = Detector.fit(train[:, kept], [SENSORS[k] for k in kept], period_s=300)
    assert {news.sensor for news in watch(model, np.ascontiguousarray(rows[:, kept]))[0]} == {
        "bearing"
    }


def test_a_cold_start_is_no_fault_and_a_hot_bearing_after_it_is():
    model, rows = Detector.fit(blower(0, 14, stops=0), SENSORS, period_s=60), later(12, stops=1)
    off = rows[:, SPEED] < 100
    assert (np.diff(off.astype(int)) < 0).sum() > 8
    assert watch(model, rows, off)[0] == []
    start = np.flatnonzero(off[:-1000])[-1] + 1
    rows[start:, BEARING] += 10
    news = watch(model, rows, off)[0][0]
    assert (news.sensor, (news.row - start) // 300) == ("bearing", 0)


def test_an_alarm_of_a_stop_that_training_lacks_ends_soon_after_it():
    model = Detector.fit(blower(0, 14, stops=0), SENSORS, period_s=60)
    rows, stopped = later(5, stops=0), slice(1000, 4000)
    rows[stopped, :BEARING], rows[stopped, BEARING:OUTDOOR] = 0, rows[stopped, OUTDOOR:]
    told, alarm = watch(model, rows)
    assert {news.kind for news in told} == {"machine"}
    assert not alarm[5000:].any()


def test_a_blockage_of_a_cycling_pump_is_one_alarm():
    random = np.random.default_rng(0)
    running = np.concatenate([[0] * random.integers(15, 50) + [1] * 25 for _ in range(150)])
    blocked = np.where(np.arange(len(running)) >= len(running) - 1000, 0.75, 1)
    rows = np.c_[running * 8 * blocked, running * 3 / blocked, running * 11]
    rows += random.normal(0, (0.08, 0.03, 0.1), rows.shape)
    alarm = Detector.fit(rows[:5000], period_s=1).score(rows[5000:]).alarm
    assert (np.diff(alarm.astype(int)) > 0).sum() == 1
    assert alarm[-900:].all()


def test_a_slower_feed_is_not_blind(plant):
    rows = later(3, stops=0)
    rows[3000:, BEARING] += 8
    [news] = watch(plant, np.repeat(rows[::6], 6, axis=0))[0]
    assert (news.sensor, news.row // 100) == ("bearing", 30)


def test_no_expected_value_lies_outside_what_its_sensor_reads(plant):
    rows = later(4, stops=1)
    rows[1000:, SPEED] *= 3
    expected = plant.score(rows).expected[50:]
    most = np.maximum(blower(0, 14).max(axis=0), rows.max(axis=0))
    assert (expected[:, [SPEED, AIRFLOW, POWER]] >= 0).all()
    assert (expected <= most + 0.1).all()


def test_a_set_point_that_was_moved_is_named():
    train, rows = np.c_[blower(0, 7), np.full(10_080, 4.0)], np.c_[later(1), np.full(1440, 4.0)]
    model = Detector.fit(train, (*SENSORS, "damper_sp"), period_s=60, context=["damper_sp"])
    rows[700:, [AIRFLOW, -1]] += 1.5
    [news] = watch(model, rows)[0]
    assert news.sentence.endswith("; damper_sp is 5.5, and training saw only 4")
