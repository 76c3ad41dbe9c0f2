"""Feedback teaches the detector, and cannot ruin it."""

import numpy as np
import pytest

from detector import Detector, Settings
from detector.feedback import episode, regimes, verdicts
from detector.feedback.guard import in_alarm
from detector.feedback.signatures import resembles
from detector.memory.state import MOST_REGIMES, MOST_SIGNATURES
from detector.scoring.tracker import Tracker
from tests.signals import pump
from worker.demo.simulators import Lorenz


def lorenz(seed, rows, **changes):
    clean = Lorenz(seed).run(rows + 500, **changes)[500:]
    return clean + np.random.default_rng(seed).normal(0, 0.17, clean.shape)  # 2% of a deviation


def shifted(seed, size, rows=1500):
    return pump(rows, seed, slice(None), size)


def share(model, rows):
    return in_alarm(model._parameters, rows)


@pytest.fixture(scope="module")
def attractor():
    return Detector.fit(lorenz(0, 20_000))


def test_normal_teaches_a_regime_and_keeps_other_faults_visible(attractor):
    taught = attractor.learn_normal(lorenz(1, 9000, sigma=8))
    assert share(attractor, lorenz(2, 20_000, sigma=8)) > 0.9
    assert share(taught, lorenz(2, 20_000, sigma=8)) <= 0.05
    assert share(taught, lorenz(3, 20_000, beta=10 / 3)) >= 0.9
    assert share(taught, lorenz(4, 20_000)) <= 0.005


@pytest.mark.parametrize("fault", [{"beta": 2.8}, {"sigma": 11}, {"rho": 27.7}])
def test_anomaly_makes_a_missed_fault_detectable(attractor, fault):
    taught = attractor.learn_anomaly(lorenz(1, 2000, **fault))
    assert share(attractor, lorenz(2, 20_000, **fault)) < 0.2
    assert share(taught, lorenz(2, 20_000, **fault)) >= 0.8
    assert share(taught, lorenz(3, 50_000)) <= 0.01


def test_a_wrong_anomaly_ticket_is_refused(attractor):
    assert attractor.learn_anomaly(lorenz(1, 2000)) is attractor


def test_force_overrides_the_guard(attractor):
    rows = lorenz(1, 2000)
    outcome = verdicts.learn_anomaly(attractor._parameters, rows, force=True)
    assert outcome.status == "applied"
    assert in_alarm(outcome.model, rows) > 0


def test_an_excuse_of_the_dynamics_is_never_for_good(attractor):
    seen = episode.Episode.of(attractor._parameters, lorenz(1, 9000, sigma=8))
    excused = Detector(episode.excusing(attractor._parameters, seen))
    assert share(excused, lorenz(3, 10_000, beta=10 / 3)) >= 0.9


def test_normal_cannot_hide_a_confirmed_fault(model):
    confirmed = verdicts.learn_anomaly(model._parameters, shifted(1, 0.4), name="MNT-1").model
    outcome = verdicts.learn_normal(confirmed, shifted(2, 0.4))
    assert outcome.status == "refused"
    assert (
        "hide the confirmed fault MNT-1: in alarm 0% of the time, down from 100%" in outcome.reason
    )
    assert (
        in_alarm(
            verdicts.learn_normal(confirmed, shifted(2, 0.4), force=True).model, shifted(3, 0.4)
        )
        == 0
    )


def test_anomaly_drops_the_excuse_that_hid_it_and_no_other(model):
    taught = model.learn_normal(shifted(1, 0.4)).learn_normal(shifted(1, -0.4))
    corrected = taught.learn_anomaly(shifted(2, 0.4))
    assert share(taught, shifted(3, 0.4)) == 0
    assert share(corrected, shifted(3, 0.4)) > 0.9
    assert share(corrected, shifted(3, -0.4)) == share(corrected, pump(5000, 3)) == 0


def test_anomaly_unlearns_the_very_rows_of_a_taught_regime(attractor):
    rows = lorenz(1, 3000, sigma=8)
    taught = attractor.learn_normal(rows)
    assert len(taught._parameters.regimes) == 2
    assert share(taught.learn_anomaly(rows), lorenz(2, 5000, sigma=8)) > 0.9


def test_anomaly_unlearns_a_fault_that_was_in_the_training_data():
    train = pump(4000, 0, slice(1000, 1600), size=0.1)
    blind = Detector.fit(train)
    corrected = blind.learn_anomaly(train[1000:1600])
    assert share(blind, shifted(2, 0.1)) < 0.1
    assert share(corrected, shifted(2, 0.1)) > 0.9
    assert share(corrected, pump(5000, 3)) == 0


def test_a_sensor_taught_to_stand_still_may_do_so(model):
    def stuck(seed):
        rows = np.c_[pump(1500, seed), np.random.default_rng(seed).normal(0, 1, 1500)]
        rows[300 if seed else 1500 :, 3] = 0.1
        return rows

    base = Detector.fit(stuck(0))
    assert share(base, stuck(2)) > 0.5
    assert share(base.learn_normal(stuck(1)), stuck(2)) == 0


@pytest.mark.parametrize("run", [3, 9, 25, 60])
def test_a_lesson_in_short_runs_is_never_refused(run):
    model = Detector.fit(pump(2000, 0), settings=Settings(delta=11))._parameters
    rows = shifted(1, 0.4, rows=900)
    rows[50 :: run + 1] = np.nan
    outcome = verdicts.learn_normal(model, rows)
    assert outcome.status == "applied"
    assert in_alarm(outcome.model, shifted(2, 0.4, rows=900)) == 0


def test_an_alarm_names_the_ticket_that_it_resembles(model):
    known = model._parameters
    for name, size in (("high", 0.4), ("low", -0.4)):
        known = verdicts.learn_anomaly(known, pump(600, 1, slice(150, 450), size), name=name).model

    def named(rows):
        tracker = Tracker(known)
        slots = np.zeros(len(rows), np.int64)
        assert tracker.advance(slots, slots, rows).alarm[-1]
        return resembles(tracker, 0)

    assert named(pump(520, 2, slice(500, None), 0.3)) == "high"
    assert named(pump(600, 2, slice(500, None), -0.2)) == "low"
    assert named(pump(600, 2) + np.array([0, 0, 1])) is None


def test_regimes_that_agree_are_merged_and_the_rest_are_bounded(attractor):
    taught = attractor._parameters
    for seed in (1, 2):
        taught, _ = regimes.with_regime(taught, lorenz(seed, 4000, sigma=8))
    assert len(taught.regimes) == 2
    for k in range(1, 10):
        taught, _ = regimes.with_regime(taught, lorenz(k, 400) + 15 * k)
    assert len(taught.regimes) == MOST_REGIMES


def test_excuses_and_faults_are_bounded(model, monkeypatch):
    monkeypatch.setattr(episode, "MOST_EXCUSES", 10)
    for k in range(1, 19):
        model = model.learn_normal(shifted(k, 0.2 * 1.5**k, 200))
        model = model.learn_anomaly(shifted(k, -0.4 * k, 200))
    assert len(model._parameters.excuses) <= 10
    assert len(model._parameters.signatures) == MOST_SIGNATURES
    assert share(model, pump(5000, 50)) == 0
