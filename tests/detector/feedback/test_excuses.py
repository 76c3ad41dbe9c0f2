"""A lesson excuses what it was shown, and no more."""

import numpy as np
import pytest

from detector import Detector
from detector.feedback.verdicts import also_hidden, learn_normal
from tests.blower import AIRFLOW, BEARING, POWER, SENSORS, blower


@pytest.fixture(scope="module")
def plant():
    return Detector.fit(blower(0, 14), SENSORS, period_s=60)


def day(seed=1, days=1):
    return blower(seed, days, start_day=14, stops=0)


def changed(sensor, size, minutes, seed=1, days=1, start=400):
    rows = day(seed, days)
    rows[start : start + minutes, sensor] += size
    return rows


def taught(model, rows):
    outcome = learn_normal(model._parameters, rows)
    return Detector(outcome.model), outcome


def test_a_dip_excuses_its_like_and_no_outage(plant):
    model, outcome = taught(plant, changed(AIRFLOW, -2, 20)[250:500])
    assert outcome.status == "applied"
    assert outcome.reason.startswith("accepted airflow up to about 2.")
    assert plant.score(changed(AIRFLOW, -2, 25)).alarm.any()
    assert not model.score(changed(AIRFLOW, -2, 25)).alarm.any()
    for unlike in ((AIRFLOW, -2, 360), (AIRFLOW, -5, 20), (AIRFLOW, 2, 20), (POWER, -15, 20)):
        assert model.score(changed(*unlike)).raised.sum() == 1, unlike


def test_a_dip_at_one_load_excuses_none_at_another(plant):
    rows = day(days=3)
    loads = np.convolve(rows[:, AIRFLOW], np.ones(60) / 60, "valid")[200:]
    low, high = 220 + loads.argmin(), 220 + loads.argmax()
    model, _ = taught(plant, changed(AIRFLOW, -2, 20, days=3, start=high)[high - 150 : high + 80])
    assert not model.score(changed(AIRFLOW, -2, 20, days=3, start=high)).alarm.any()
    assert model.score(changed(AIRFLOW, -2, 20, days=3, start=low)).alarm.any()


def test_a_lasting_level_is_excused_for_good_and_a_further_step_is_not(plant):
    model, _ = taught(plant, changed(BEARING, 8, 9_999))
    rows = changed(BEARING, 8, 99_999, seed=2, days=6)
    rows[6_000:6_300, BEARING] += 10
    seen = model.score(rows)
    assert np.flatnonzero(seen.raised).tolist() == [pytest.approx(6_010, abs=10)]
    assert not seen.alarm[6_400:].any()
    assert seen.score[600:5_900].max() < 1


def test_the_answer_says_which_faults_it_would_hide(plant):
    _, outcome = taught(plant, changed(BEARING, 14, 9_999))
    hidden = also_hidden(plant._parameters, outcome.model)
    assert hidden.startswith("bearing ")
    assert hidden.endswith(" too high")


def test_a_verdict_on_a_failed_gauge_leaves_a_hot_bearing_to_a_second_one(plant):
    rows = changed(BEARING, 10, 9_999, days=2, start=1_200)
    rows[300:, AIRFLOW] = -9999
    model, outcome = taught(plant, rows)
    assert outcome.status == "limited"
    assert outcome.reason.endswith("bearing needs a verdict of its own")
    seen = model.score(rows)
    assert not seen.alarm[:1_200].any()
    assert seen.alarm[1_220:].all()
    assert not taught(model, rows)[0].score(rows).alarm.any()


def test_rows_that_raise_nothing_teach_nothing(plant):
    _, outcome = taught(plant, day())
    assert outcome.status == "applied"
    assert outcome.model is plant._parameters
