"""A stream gives the same output however it is cut, stored or shared."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector import Detector
from detector.explanations.causes import explain
from detector.scoring.lean import Lean
from detector.scoring.model_change import rescore
from detector.scoring.snapshot import Snapshot
from detector.scoring.tracker import Tracker, score_rows
from tests.signals import pump


@pytest.fixture(scope="module")
def taught(model):
    regime, fault = pump(800, 5, slice(None)), pump(800, 6, slice(None), -0.1)
    return model.learn_normal(regime).learn_anomaly(fault)._parameters


def messy(seed):
    random = np.random.default_rng(seed)
    rows = pump(900, seed, fault=slice(300, 500), size=random.choice([-0.1, 0.2, 0.4]))
    rows[random.random(rows.shape) < 0.02] = np.nan
    rows[random.integers(900)] = np.nan
    return rows


def advance(tracker, rows, slot=0):
    slots = np.full(len(rows), slot)
    return tracker.advance(slots, np.arange(len(rows)), rows, step=1)


def assert_same(pieces, whole):
    for name in ("score", "ready", "alarm", "raised", "by_sensor", "residuals", "expected"):
        joined = np.concatenate([getattr(piece, name) for piece in pieces])
        np.testing.assert_array_equal(joined, getattr(whole, name), err_msg=name)


cuts = st.lists(st.integers(0, 900), max_size=8).map(sorted)


@given(st.integers(0, 1000), cuts)
def test_any_split_into_batches_gives_the_same_output(taught, seed, cuts):
    rows, tracker = messy(seed), Tracker(taught)
    pieces = [advance(tracker, part) for part in np.split(rows, cuts)]
    assert_same(pieces, score_rows(taught, rows, step=1))


@given(st.integers(0, 1000), cuts)
def test_a_snapshot_goes_on_where_it_left_off(taught, seed, cuts):
    rows, tracker, pieces = messy(seed), Tracker(taught), []
    for part in np.split(rows, cuts):
        pieces.append(advance(tracker, part))
        saved, tracker = tracker.snapshot(0).to_bytes(), Tracker(taught)
        tracker.restore(0, Snapshot.from_bytes(saved))
    assert_same(pieces, advance(Tracker(taught), rows))


def test_a_lean_model_scores_and_explains_as_the_whole(taught):
    rows, trackers = (
        pump(700, 3, slice(600, None), 1.0),
        [Tracker(taught), Tracker(Lean.of(taught))],
    )
    whole, lean = (advance(tracker, rows) for tracker in trackers)
    assert lean.alarm[-1]
    assert_same([lean], whole)
    assert explain(trackers[0], 0) == explain(trackers[1], 0)


def test_the_kernel_and_the_model_agree_on_what_is_outside_training(taught):
    tracker, rows = Tracker(taught), pump(400, 3) * np.linspace(0.5, 1.5, 400)[:, None]
    own = tracker.state(0).own
    own["shift"], own["slope"] = 0.3, 0.05
    out = advance(tracker, rows)
    assert 0 < out.outside_training.mean() < 1
    outside = taught.outside_training(rows, own)
    np.testing.assert_array_equal(out.outside_training[out.ready], outside[out.ready])


@given(st.integers(0, 1000))
def test_assets_in_one_call_do_not_affect_each_other(taught, seed):
    slots = np.random.default_rng(seed).permutation(np.repeat([0, 1], 900))
    rows = np.empty((1800, 3))
    rows[slots == 0], rows[slots == 1] = messy(seed), messy(seed + 1)
    out = Tracker(taught, 2).advance(slots, np.arange(1800), rows)
    np.testing.assert_array_equal(out.score[slots == 1], score_rows(taught, messy(seed + 1)).score)


@given(st.integers(0, 1000), st.integers(0, 900))
def test_a_score_needs_no_later_row(model, seed, count):
    rows = messy(seed)
    np.testing.assert_array_equal(model.score(rows[:count]).score, model.score(rows).score[:count])


@given(st.integers(0, 1000))
def test_a_stored_model_scores_as_the_original(taught, seed):
    loaded = Detector.from_bytes(Detector(taught).to_bytes())._parameters
    assert_same([score_rows(loaded, messy(seed), step=1)], score_rows(taught, messy(seed), step=1))


def test_fits_are_deterministic(model):
    assert Detector.fit(pump(3000, 0), model.sensors).to_bytes() == model.to_bytes()


def test_law_equals_plain_numpy(model):
    parameters, rows = model._parameters.without_drift(), pump(400, 1)
    design = parameters.design(rows)
    found = score_rows(parameters, rows, step=1).residuals[-1, :, 3]
    for sensor in range(3):
        residuals, _ = parameters.regimes[0].law.residuals(design, sensor)
        expected = np.sqrt(np.mean(residuals[-model.settings.window :] ** 2))
        assert found[sensor] == pytest.approx(expected, rel=1e-3)


def test_a_slow_alarm_outlasts_a_lesson_about_something_else(model):
    rows = pump(2000, 1, fault=slice(500, None), size=0.022)
    tracker = Tracker(model._parameters)
    assert advance(tracker, rows).alarm[-1]
    other = Tracker(model.learn_normal(pump(800, 5, slice(None)))._parameters)
    rescore(other, 0, tracker.snapshot(0))
    assert advance(other, pump(2200, 1, fault=slice(500, None), size=0.022)[2000:]).alarm.all()


@pytest.mark.parametrize("after", [0, 5])
def test_a_change_of_model_in_a_stop_does_not_bring_back_the_fault(model, taught, after):
    rows = pump(900, 1, slice(400, 600), size=2)
    rows[600:620] = np.nan
    slots, stopped, cut = np.zeros(900, np.int64), np.isnan(rows[:, 0]), 620 + after
    tracker, other = Tracker(model._parameters), Tracker(taught)
    assert tracker.advance(slots[:cut], slots[:cut], rows[:cut], stopped=stopped[:cut]).alarm[599]
    rescore(other, 0, tracker.snapshot(0))
    assert not advance(other, rows[cut:]).alarm.any()


def test_a_sensor_that_is_declared_context_lets_go_of_its_alarm(model):
    known = model._parameters
    tracker = Tracker(known)
    assert advance(tracker, pump(500, 1, slice(300, None))).alarm[-1]
    context = np.array([False, True, False])
    other = Tracker(replace(known, traits=replace(known.traits, context=context)))
    other.restore(0, tracker.snapshot(0))
    assert not advance(other, pump(500, 2)).alarm[100:].any()
