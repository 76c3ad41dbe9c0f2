"""Feedback teaches the detector, and cannot ruin it."""

import numpy as np
import pytest

from detector import Detector, Settings
from detector.feedback import verdicts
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


def test_an_alarms_healthy_lead_in_and_tail_do_not_blunt_the_regime(model):
    taught = model.learn_normal(pump(650, 1, slice(150, 450)))
    assert share(taught, pump(3000, 2, slice(500, 2000))) == 0  # Nor do the steps in and out alarm.
    for size in (0.2, 0.8, -0.4):
        assert share(taught, shifted(2, size)) > 0.9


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


def test_anomaly_cannot_put_a_taught_regime_in_alarm(model):
    taught = model.learn_normal(shifted(1, 0.4))
    assert taught.learn_anomaly(shifted(2, 0.4)) is taught


def test_anomaly_unlearns_the_very_rows_that_feedback_taught(model):
    corrected = model.learn_normal(shifted(1, 0.4)).learn_anomaly(shifted(1, 0.4))
    assert share(corrected, shifted(2, 0.4)) > 0.9
    assert share(corrected, pump(5000, 3)) == 0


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


def test_a_range_that_is_too_short_says_how_much_is_needed(model):
    rows = shifted(1, 0.4, rows=20)
    assert model.learn_normal(rows) is model
    assert "too short: 20 rows" in verdicts.too_short(model._parameters, rows)


@pytest.mark.parametrize("run", [3, 9, 19, 25, 60])
def test_a_lesson_in_short_runs_can_be_learned_again_by_a_fit_that_wants_longer_ones(run):
    model = Detector.fit(pump(2000, 0), settings=Settings(delta=11))._parameters
    rows = shifted(1, 0.4, rows=900)
    rows[:: run + 1] = np.nan
    outcome = verdicts.learn_normal(model, rows)
    assert outcome.status != "refused"
    assert len(outcome.model.regimes) == 1 + (run >= 22)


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


def test_regimes_that_agree_are_merged_and_the_rest_are_bounded(model):
    taught = model.learn_normal(shifted(1, 0.4)).learn_normal(shifted(2, 0.4))
    assert len(taught._parameters.regimes) == 2
    for k in range(2, 22):
        taught = taught.learn_normal(shifted(k, 0.4 * k, 400))
        taught = taught.learn_anomaly(shifted(k, -0.4 * k, 400))
    assert len(taught._parameters.regimes) == MOST_REGIMES
    assert len(taught._parameters.signatures) == MOST_SIGNATURES
    assert share(taught, pump(5000, 50)) == share(taught, shifted(50, 0.4 * 21)) == 0
