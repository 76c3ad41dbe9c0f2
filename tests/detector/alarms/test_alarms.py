"""What raises an alarm with the default settings, and what does not."""

from dataclasses import replace

import numpy as np
import pytest

from detector import DataError, Detector, Settings
from tests.signals import PUMP_SENSORS, pump


def episodes(scores):
    return int((np.diff(scores.alarm.astype(int), prepend=0) > 0).sum())


def test_a_long_healthy_run_is_quiet(model):
    assert model.score(pump(100_000, 1)).alarm.mean() < 0.005


def test_a_gross_fault_alarms_at_once_and_a_faint_one_later(model):
    gross, faint = (model.score(pump(2000, 1, slice(500, None), size)) for size in (0.8, 0.025))
    assert 500 <= gross.alarm.argmax() <= 505
    assert 520 <= faint.alarm.argmax() <= 900
    assert (episodes(gross), episodes(faint)) == (1, 1)


def test_an_alarm_clears_soon_after_even_a_huge_fault(model):
    scores = model.score(pump(3000, 1, slice(500, 1500), size=1e9))
    assert scores.alarm[1499]
    assert not scores.alarm[1550:].any()
    assert np.isfinite(scores.score).all()


def test_a_fault_that_returns_is_reported_twice(model):
    faulty = np.r_[500:700, 1300:1500]
    assert episodes(model.score(pump(2000, 1, faulty))) == 2


def test_one_wild_value_is_no_alarm(model):
    assert not model.score(pump(1000, 1, slice(500, 501), size=50)).alarm.any()


@pytest.mark.parametrize("sensor", range(3))
def test_the_faulty_sensor_has_the_largest_part(model, sensor):
    rows = pump(1000, 1)
    rows[500:, sensor] += rows[:, sensor].std()
    scores = model.score(rows)
    assert scores.by_sensor[500:].mean(axis=0).argmax() == sensor
    np.testing.assert_allclose(scores.by_sensor.max(axis=1), scores.score, rtol=1e-6)


def test_sensitivity_multiplies_the_score(model):
    keen = Detector.fit(pump(3000, 0), settings=Settings(sensitivity=2))
    rows = pump(model.settings.warm_up + 1, 1)
    assert keen.score(rows).score[-1] == pytest.approx(2 * model.score(rows).score[-1], 1e-3)


def test_the_papers_residuals_can_raise_an_alarm():
    def plant(seed):
        random = np.random.default_rng(seed)
        walk = np.linspace(0, 1, 2000) + random.normal(0, 0.01, 2000)
        return np.c_[pump(2000, seed), walk]

    # The law judges a wandering sensor by its changes, which a steady climb leaves as they were.
    model, rows = Detector(replace(Detector.fit(plant(0))._parameters, expected=None)), plant(1)
    rows[:, 3] += 50
    scores = model.score(rows)
    assert scores.residuals["law"][-1].max() < 1.5
    assert scores.residuals["bound"][-1, 3] > 1
    assert scores.alarm[-1]


def test_a_frozen_sensor_is_noticed(model):
    rows = pump(1000, 1)
    rows[500:, 2] = rows[500, 2]
    scores = model.score(rows)
    assert scores.alarm[650:].all()
    assert scores.by_sensor[-1].argmax() == 2


AWKWARD = {
    "constant": lambda rows, seed: np.full(len(rows), 5.0),
    "binary": lambda rows, seed: rows[:, 0] > 40,
    "copied": lambda rows, seed: rows[:, 0],
    "coarse": lambda rows, seed: (rows[:, 0] / 10).round(),
    "counter": lambda rows, seed: seed * 1e6 + rows[:, 0].cumsum().round(),
    "clock": lambda rows, seed: seed * 1e6 + np.arange(len(rows)),
    "drifting": lambda rows, seed: (
        np.sin((seed * 3000 + np.arange(len(rows))) / 5000) + rows[::-1, 1] / 10
    ),
    "mostly missing": lambda rows, seed: np.where(np.arange(len(rows)) % 10, np.nan, rows[:, 0]),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_an_awkward_sensor_neither_alarms_nor_blinds(kind):
    train, rows = pump(3000, 0), pump(21_000, 1, slice(20_000, None), size=0.1)
    model = Detector.fit(np.c_[train, AWKWARD[kind](train, 0)])
    alarm = model.score(np.c_[rows, AWKWARD[kind](rows, 1)]).alarm
    assert alarm[:20_000].mean() < 0.02
    assert alarm[20_100:].mean() > 0.95


@pytest.mark.parametrize("decimals", [(1, 2, 2), (0, 1, 1)])
def test_coarser_rounding_than_in_training_is_no_fault(model, decimals):
    rows = pump(21_000, 1, slice(20_000, None))
    rounded = np.transpose([column.round(d) for column, d in zip(rows.T, decimals, strict=True)])
    alarm = model.score(rounded).alarm
    assert alarm[:20_000].mean() < 0.02
    assert alarm[20_100:].all()


def test_the_rest_is_scored_while_a_sensor_is_missing(model):
    rows = pump(6000, 1, slice(5000, None))
    rows[:, 0] = np.nan
    alarm = model.score(rows).alarm
    assert not alarm[:5000].any()
    assert alarm[5100:].all()


def test_outliers_in_training_do_not_blind_it():
    train = pump(3000, 0)
    train[[100, 900, 2500], 1] = -9999, 50, 3
    assert Detector.fit(train).score(pump(600, 1, slice(None), 0.05)).alarm[-1]


def test_a_constant_sensor_is_noticed_only_if_it_really_moves():
    model = Detector.fit(np.c_[pump(1000, 0), np.full(1000, 5.0)])
    nudged, moved = (model.score(np.c_[pump(1000, 1), np.full(1000, v)]) for v in (5.0001, 6))
    assert not nudged.alarm.any()
    assert moved.alarm[-1]
    assert moved.by_sensor[-1].argmax() == 3


def test_seasonal_drift_is_followed_and_a_fault_on_top_is_caught(model):
    rows = pump(100_000, 1, slice(98_000, None), size=0.05)
    rows[:, 1] += 0.1 * np.sin(np.arange(len(rows)) / 15_000)
    alarm = model.score(rows).alarm
    assert alarm[:98_000].mean() < 0.05
    assert alarm[98_300:].all()


def test_a_slow_fault_is_not_followed_for_ever(model):
    rows = pump(60_000, 1)
    rows[:, 1] += np.linspace(0, 0.6, len(rows))
    assert model.score(rows).alarm[-20_000:].all()


def test_a_gap_ends_neither_the_scoring_nor_the_alarm(model):
    rows = pump(1000, 1, slice(300, None))
    rows[600] = np.nan
    scores = model.score(rows)
    assert scores.ready[599:602].tolist() == [True, False, True]
    assert scores.alarm[310:].all()


@pytest.mark.parametrize(("rows", "sensors"), [(400, 1), (400, 100), (30_000, 1), (3000, 300)])
def test_settings_follow_the_data(rows, sensors):
    def plant(count, seed):
        noise = np.random.default_rng(seed).normal(0, 0.3, (count, sensors))
        return pump(count, seed)[:, :1] / 4 + noise

    model, test = Detector.fit(plant(rows, 0)), plant(1500, 1)
    test[1000:, 0] += 8
    scores = model.score(test)
    assert scores.ready.argmax() <= (50 if rows == 400 else 500)
    assert not scores.alarm[:1000].any()
    assert scores.alarm[-1]


def test_each_setting_can_be_overridden():
    given = {"n_q": 5, "delta": 7, "window": 33, "step": 2, "on_delay": 9, "off_delay": 11}
    settings = Detector.fit(pump(1000, 0), settings=Settings(**given)).settings
    assert {name: getattr(settings, name) for name in given} == given


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (pump(50, 0), "50 rows, and at least 200 are needed"),
        (np.ones((1000, 3)), "every sensor is constant"),
        (pump(1000, 0) * [1, np.nan, 1], "no value in the training rows for: current"),
        (np.where(np.arange(2000)[:, None] % 4, pump(2000, 0), np.nan), "too many gaps"),
        (pump(1000, 0)[:, :2], "expected rows by 3 sensors"),
        ([["a", "b", "c"]], "rows must be numbers"),
    ],
)
def test_unusable_training_rows_get_their_cause(rows, cause):
    with pytest.raises(DataError, match=cause):
        Detector.fit(rows, PUMP_SENSORS)


@pytest.mark.parametrize("wrong", [{"sensitivity": 0}, {"on_delay": 10**9}, {"window": 2.5}])
def test_a_setting_that_can_never_work_is_refused(wrong):
    with pytest.raises(DataError, match=next(iter(wrong))):
        Settings(**wrong)
