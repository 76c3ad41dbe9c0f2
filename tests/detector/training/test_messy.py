"""Training rows as plants log them: with codes, glitches, held values and short runs."""

import numpy as np
import pytest

from detector import Detector
from detector.scoring.context import suggested
from tests.blower import AIRFLOW, BEARING, SENSORS, SPEED, blower


def record(days=20):
    """Two weeks to train on, and a bearing that is hot in the last twelve hours."""
    rows = blower(3, days, 300)
    rows[-144:, BEARING] += 8
    return rows


def assert_sharp(rows):
    model = Detector.fit(rows[:4032], SENSORS, period_s=300)
    scores = model.score(rows[4032:])
    assert not scores.alarm[:-144].any()
    assert scores.by_sensor[-144:].sum(axis=0).argmax() == BEARING
    assert scores.alarm[-50:].all()
    return model._parameters


@pytest.mark.parametrize(("code", "length"), [(32767, 8), (-200, 12), (0, 2)])
def test_a_code_is_found_and_left_out(code, length):
    rows = record()
    rows[np.arange(len(rows)) % 170 < length, BEARING] = code
    codes = assert_sharp(rows + (rows != code) * np.eye(7)[BEARING] * 100).traits.kinds.codes
    assert codes[np.isfinite(codes)].tolist() == [code]


def test_glitches_of_whole_rows_are_left_out():
    rows, random = blower(3, 20, 300, stops=0) + 40, np.random.default_rng(0)
    rows[-144:, BEARING] += 8
    rows[random.integers(len(rows), size=500)] = random.choice([0, 65535], (500, 1))
    assert_sharp(rows)


def test_the_zeros_of_stops_are_no_code_and_no_stuck_gauge():
    rows = blower(3, 14, 300, stops=0)
    rows[1000:1600, :BEARING] = 0
    model = Detector.fit(rows, period_s=300)._parameters
    assert np.isnan(model.traits.kinds.codes).all()
    assert "values" not in [span.treatment for span in model.report.distrusted]


def test_a_gauge_that_was_dead_for_days_of_training_is_left_out_there():
    rows = record()
    rows[1000:2200, BEARING] = 0
    [span] = [s for s in assert_sharp(rows).report.distrusted if s.treatment == "values"]
    assert (span.start, span.stop, span.sensor) == (1000, 2200, "bearing")


def test_values_that_are_held_each_night_may_be_held_again():
    rows = blower(3, 20, 300, stops=0)
    day = np.arange(len(rows))
    rows = rows[np.where(day % 288 < 120, (day - day % 288), day)]
    assert not Detector.fit(rows[:4032], period_s=300).score(rows[4032:]).alarm.any()


def test_a_machine_that_logs_only_in_short_runs_is_watched():
    rows = blower(3, 40, 300, stops=0)
    rows[np.arange(len(rows)) % 60 >= 36] = np.nan
    rows[-600:, AIRFLOW] *= 0.85
    scores = Detector.fit(rows[:8000], period_s=300).score(rows[8000:])
    assert scores.ready[np.isfinite(rows[8000:, SPEED])].mean() > 0.98
    assert not scores.alarm[:-600].any()
    assert scores.alarm[-500:].all()


def test_the_last_rows_of_training_are_how_the_machine_runs_now():
    rows = blower(3, 16, 300)
    rows[3800:, BEARING] += 12
    with pytest.warns(UserWarning, match="bearing .* how the machine runs now"):
        model = Detector.fit(rows[:4032], SENSORS, period_s=300)
    assert not model.score(rows[4032:]).alarm.any()


def test_the_weather_and_a_set_point_are_suggested_as_context():
    rows = np.c_[blower(3, 14, 300), np.full(4032, 4.0)]
    names = (*SENSORS, "DamperSP")
    assert suggested(Detector.fit(rows, names)._parameters) == ["outdoor", "DamperSP"]
    assert suggested(Detector.fit(rows, names, context=["outdoor"])._parameters) == ["DamperSP"]
