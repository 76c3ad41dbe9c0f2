"""Angles, and sensors whose changes do not matter."""

import numpy as np
import pytest

from detector import Detector
from tests.signals import pump


def with_angle(rows, seed, centre, swing, turn=360, origin=0):
    wander = (pump(len(rows), seed + 50)[:, 0] - 40) / 4
    return np.c_[rows, (centre + swing * wander - origin) % turn + origin]


@pytest.mark.parametrize(
    "angle", [(0, 15), (180, 15, 360, -180), (0, 0.3, 2 * np.pi), (90, 120)], ids=str
)
def test_an_angle_that_wraps_neither_alarms_nor_blinds(angle):
    model = Detector.fit(with_angle(pump(3000, 0), 0, *angle))
    assert model._parameters.traits.kinds.turn.astype(bool).tolist() == [False] * 3 + [True]
    alarm = model.score(with_angle(pump(11_000, 1, slice(10_000, None)), 1, *angle)).alarm
    assert not alarm[:10_000].any()
    assert alarm[10_020:].all()


def test_an_angle_about_north_is_expected_near_north_and_alarms_when_it_turns_away():
    model = Detector.fit(with_angle(pump(3000, 0), 0, 0, 10))
    healthy, turned = (model.score(with_angle(pump(500, 1), 1, to, 10)) for to in (0, 270))
    assert (np.abs(healthy.expected[100:, 3] - 180) > 170).all()
    assert turned.alarm[-1]
    assert turned.by_sensor[-1].argmax() == 3


def test_a_power_that_goes_from_zero_to_nearly_360_is_no_angle():
    power = np.where(np.arange(3000) % 500 < 50, 0, 356 + pump(3000, 2)[:, 2])
    assert not Detector.fit(np.c_[pump(3000, 0), power])._parameters.traits.kinds.turn.any()


def test_a_sensor_that_hardly_moves_alarms_only_on_a_change_that_matters():
    def mains(rows, seed, hertz):
        return np.c_[rows, np.random.default_rng(seed).normal(hertz, 0.005, len(rows))]

    model = Detector.fit(mains(pump(3000, 0), 0, 50))
    assert not model.score(mains(pump(3000, 1), 1, 50.04)).alarm.any()
    assert not model.score(np.c_[pump(3000, 1), np.full(3000, 50.0)]).alarm.any()
    assert model.score(mains(pump(300, 1), 1, 49)).alarm[-1]
