"""A mature model goes on learning: new conditions by itself, and new behaviour after a verdict."""

import re
from dataclasses import replace

import numpy as np
import pytest

from detector.streaming import limits_of
from tests.blower import AIRFLOW, BEARING, PRESSURE, SENSORS, blower
from tests.signals import START
from worker.backtest.run import backtest
from worker.config.schema import AssetClass, Commissioning, Config
from worker.intake.samples import Samples
from worker.messages import Feedback
from worker.times import SECOND, to_stamp, to_text
from worker.training.fitting import train
from worker.training.model import Release

PERIOD_S, DAY = 900, 96


def stamp(day):
    return int(START + day * 86_400) * SECOND


def samples(rows):
    return Samples.of_table(stamp(0) + np.arange(len(rows)) * PERIOD_S * SECOND, SENSORS, rows)


def run(rows, release=None, config=None, verdicts=()):
    """Also the day of each fit and of each alarm, and the answers."""
    fits, answers = [], []
    [found] = backtest(
        *({"fan": samples(rows)}, {"fan": release} if release else {}, config or Config()),
        on_fit=lambda _, at: fits.append((at - stamp(0)) / SECOND / 86_400),
        verdicts=verdicts,
        on_answer=lambda result, _: answers.append(result),
    )
    raised = [to_stamp(event.ts) for event in found.events if event.event == "raised"]
    return found, fits, [(at - stamp(0)) / SECOND / 86_400 for at in raised], answers


def normal(first, last, name="T-1", verdict="normal"):
    span = {"asset": "fan", "start": to_text(stamp(first)), "end": to_text(stamp(last))}
    return stamp(last), Feedback(name, verdict, **span)


@pytest.fixture(scope="module")
def winter():
    config = Config()
    model = train({"fan": samples(blower(0, 45, PERIOD_S))}, config, config.class_of("fan"))
    return Release("fan", 1, "", model)


def test_a_year_from_winter_is_learned_quietly_and_a_slow_fault_then_stays_in_alarm():
    year = blower(1, 365, PERIOD_S)
    heating = blower(2, 180, PERIOD_S, start_day=365, heat=(0, 12))
    found, fits, raised, _ = run(np.vstack([year, heating]))
    assert sum(day < 365 for day in raised) <= 4
    assert max(fits) > 120
    assert found.release.model.detector.readings()[1, -1] > 24
    assert found.alarm[-1]
    assert found.events[-1].sensors[0].name == "bearing"


def test_a_slow_fault_in_the_first_spring_is_not_learned_with_the_season(winter):
    found, fits, _, _ = run(blower(3, 150, PERIOD_S, start_day=75, heat=(0, 12)), winter)
    assert fits
    assert found.alarm[-1]


def test_a_class_can_keep_its_model_as_it_is(winter):
    rows, fixed = blower(3, 90, PERIOD_S, start_day=45), AssetClass(match="*", refit=False)
    assert run(rows, winter)[1]
    assert not run(rows, winter, Config(assets=[fixed]))[1]


def test_one_early_answer_settles_a_moved_level_and_the_sensor_is_then_watched_both_ways(winter):
    rows = blower(4, 24, PERIOD_S, start_day=20, stops=0)
    rows[2 * DAY :, BEARING] += 9
    rows[20 * DAY : 21 * DAY, BEARING] -= 6
    found, fits, raised, [answer] = run(rows, winter, verdicts=[normal(2, 2.2)])
    assert answer.status == "applied"
    assert np.round(raised).tolist() == [2, 20]
    assert to_stamp(found.events[1].ts) <= stamp(2.2)
    assert fits[0] == pytest.approx(9.2, abs=1.1)


@pytest.mark.parametrize("factor", [10, 1_000])
def test_a_rescaled_gauge_is_watched_again_after_a_verdict(winter, factor):
    rows = blower(4, 24, PERIOD_S, start_day=20, stops=0)
    rows[2 * DAY :, AIRFLOW] /= factor
    rows[20 * DAY : 21 * DAY, AIRFLOW] *= 0.7
    found, _, raised, _ = run(rows, winter, verdicts=[normal(2, 3)])
    assert np.round(raised).tolist() == [2, 20]
    assert [e.kind for e in found.events if e.event == "raised"] == ["instrument", "machine"]


@pytest.mark.parametrize("day", [5, 15])
def test_a_retraction_takes_back_the_verdict_and_the_fit_that_followed_it(winter, day):
    rows = blower(4, 18, PERIOD_S, start_day=20, stops=0)
    rows[2 * DAY :, BEARING] += 9
    undo = stamp(day), Feedback("T-2", "retract", retracts="T-1")
    found, _, raised, answers = run(rows, winter, verdicts=[normal(2, 3), undo])
    assert [answer.status for answer in answers] == ["applied"] * 2
    assert re.search(r"; that would also hide bearing \S+ too high", answers[0].reason)
    assert ("the fits since" in answers[1].reason) == (day > 10)
    assert np.round(raised).tolist() == [2, day]
    assert found.alarm[-1]


def test_a_later_anomaly_undoes_a_normal_and_nothing_is_learned(winter):
    rows = blower(4, 18, PERIOD_S, start_day=20, stops=0)
    rows[2 * DAY :, BEARING] += 9
    verdicts = [normal(2, 3), normal(2, 4, "T-2", "anomaly")]
    found, fits, raised, _ = run(rows, winter, verdicts=verdicts)
    assert np.round(raised).tolist() == [2, 4]
    assert (fits, bool(found.alarm[-1])) == ([], True)


def test_an_older_lesson_moves_with_its_model(winter):
    rows = blower(4, 26, PERIOD_S, start_day=20, stops=0)
    rows[DAY : 2 * DAY, PRESSURE] -= 900
    rows[3 * DAY : 20 * DAY, BEARING] += 9
    _, fits, raised, _ = run(rows, winter, verdicts=[normal(1, 2.5), normal(3, 3.5, "T-2")])
    assert fits
    assert np.round(raised).tolist() == [1, 3, 20]


def test_a_short_range_excuses_its_like(winter):
    rows = blower(4, 4, PERIOD_S, start_day=20, stops=0)
    rows[2 * DAY : 2 * DAY + 8, BEARING] -= 9
    rows = np.vstack([rows, rows[:DAY] * np.nan, rows])
    assert len(run(rows, winter)[2]) == 2
    assert len(run(rows, winter, verdicts=[normal(1.95, 2.15)])[2]) == 1


def test_a_range_with_a_stuck_gauge_leaves_a_hot_bearing_in_alarm(winter):
    rows = blower(4, 6, PERIOD_S, start_day=20, stops=0)
    rows[2 * DAY :, AIRFLOW] = rows[2 * DAY, AIRFLOW]
    rows[3 * DAY :, BEARING] += 9
    found, _, _, [answer] = run(rows, winter, verdicts=[normal(1.9, 4)])
    assert (answer.status, bool(found.alarm[-1])) == ("limited", True)


def test_a_verdict_that_is_kept_to_its_asset_refits_no_shared_model(winter):
    rows = blower(4, 14, PERIOD_S, start_day=20, stops=0)
    rows[2 * DAY :, BEARING] += 9
    config = Config(assets=[AssetClass(match="*", model="fans", scope="asset")])
    found, fits, raised, _ = run(rows, replace(winter, name="fans"), config, [normal(2, 3)])
    assert (fits, len(raised), found.release.name) == ([], 1, "fans@fan")
    assert found.release.model.answers[0].is_learned


def test_a_refit_keeps_the_lessons_that_are_folded_into_its_base(winter, monkeypatch):
    monkeypatch.setattr("worker.learning.ledger.RETRACTABLE", 1)
    monkeypatch.setattr("worker.learning.ledger.KEPT_VERSIONS", 1)
    rows = blower(4, 16, PERIOD_S, start_day=20, stops=0)
    rows[DAY : 2 * DAY, PRESSURE] -= 900
    rows[4 * DAY :, BEARING] += 9
    found, fits, _, _ = run(rows, winter, verdicts=[normal(1, 2, "T-0", "anomaly"), normal(4, 5)])
    assert fits
    assert [known.name for known in found.release.model.detector.signatures] == ["T-0"]


def test_heat_that_grows_over_a_month_of_new_weather_stays_in_alarm(winter):
    spring = blower(5, 60, PERIOD_S, start_day=45)
    heating = blower(6, 30, PERIOD_S, start_day=105, heat=(0, 12))
    found, fits, raised, _ = run(np.vstack([spring, heating]), winter)
    assert fits
    assert min(raised) > 60
    assert found.alarm[-1]


def test_many_answers_and_their_fits_do_not_add_up_to_a_blunt_model(winter):
    rows, verdicts = blower(4, 76, PERIOD_S, start_day=340, stops=0), []
    for number, day in enumerate(range(2, 70, 9)):
        rows[day * DAY : day * DAY + 30 + 6 * number, BEARING] += 6 + 3 * number
        verdicts.append(normal(day - 0.1, day + 1.5, f"T-{number}"))
    rows[73 * DAY :, BEARING] -= 6
    found, fits, raised, _ = run(rows, winter, verdicts=verdicts)
    first, last = (limits_of(each.model.detector)[:, BEARING] for each in (winter, found.release))
    assert len(fits) > 4
    assert (last <= 1.501 * first).all()
    assert round(raised[-1]) == 73


def test_the_verdict_after_one_on_a_gauge_is_on_the_machine_whatever_else_has_failed(winter):
    rows = blower(4, 8, PERIOD_S, start_day=20, stops=0)
    rows[2 * DAY :, AIRFLOW] = rows[2 * DAY, AIRFLOW]
    rows[3 * DAY :, BEARING] += 9
    rows[4 * DAY + 8 :, PRESSURE] = 32_767_000
    found, _, _, answers = run(rows, winter, verdicts=[normal(1.9, 4), normal(1.9, 6, "T-2")])
    assert [answer.status for answer in answers] == ["limited", "applied"]
    assert not found.alarm[-1]


def test_a_verdict_on_a_later_gauge_does_not_turn_an_earlier_one_to_the_machine(winter):
    rows = blower(4, 9, PERIOD_S, start_day=20, stops=0)
    rows[2 * DAY : 4 * DAY, AIRFLOW] = rows[2 * DAY, AIRFLOW]
    rows[3 * DAY : 4 * DAY, BEARING] += 9
    rows[6 * DAY : 7 * DAY, PRESSURE] = rows[6 * DAY, PRESSURE]
    earlier = stamp(8), normal(1.9, 4, "T-2")[1]
    _, _, _, answers = run(rows, winter, verdicts=[normal(5.9, 7.5), earlier])
    assert [answer.status for answer in answers] == ["applied", "limited"]


def test_a_fast_feed_is_fitted_again_on_an_overview():
    config = Config(commissioning=Commissioning(rows=400, days=400))
    model = train({"fan": samples(blower(0, 45, PERIOD_S))}, config, config.class_of("fan"))
    rows = blower(3, 100, PERIOD_S, start_day=45)
    found, fits, raised, _ = run(rows, Release("fan", 1, "", model), config)
    assert fits
    assert found.release.model.detector.expected.every > 1
    assert len(raised) <= 1
