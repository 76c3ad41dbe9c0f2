import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector.explanations.causes import explain
from detector.scoring.tracker import Tracker
from tests.signals import PUMP_SENSORS, pump

NUMBER = r"-?\d+(?:\.\d+)?"
BAND = re.compile(
    rf"(?:(?P<ago>\d+) rows? ago, )?(?P<name>\w+) (?:(?:is|was) (?P<value>{NUMBER})"
    rf"|change[sd] by (?P<change>{NUMBER}) from about (?P<start>{NUMBER}) in (?P<lag>\d+) rows?"
    rf"|averages (?P<mean>{NUMBER}) over the last (?P<span>\d+) rows), "
    rf"(?P<side>above|below) its usual (?P<low>{NUMBER}) to (?P<high>{NUMBER})"
    rf"(?: while (?P<partner>\w+) (?:\w+ about|\w+ from about {NUMBER} to) (?P<end>{NUMBER}))?"
)


def first_alarm(model, rows):
    """The rows up to the first alarm, and its causes."""
    tracker, found = Tracker(model._parameters), []
    slots = np.zeros(len(rows), np.int64)
    tracker.advance(
        slots, slots, rows, on_change=lambda n, _: found.append((n, explain(tracker, 0)))
    )
    return rows[: found[0][0] + 1], found[0][1]


def shown(text):
    """The number, as exactly as it is written."""
    return pytest.approx(float(text), abs=0.51 * 10.0 ** -len(text.partition(".")[2]))


@given(st.integers(0, 1000), st.integers(0, 2), st.sampled_from([-5, -1, 0.5, 2]))
def test_every_number_is_true_of_the_data(model, seed, sensor, size):
    rows, train = pump(900, seed), pump(3000, 0)
    rows[400:, sensor] += size * train[:, sensor].std()
    rows, causes = first_alarm(model, rows)
    assert causes[0].name == PUMP_SENSORS[sensor]
    assert [c.share for c in causes] == sorted((c.share for c in causes), reverse=True)
    assert 0.8 < sum(cause.share for cause in causes) < 1.01
    for cause in causes:
        column = PUMP_SENSORS.index(cause.name)
        values, healthy = rows[:, column], train[:, column]
        if not (said := BAND.fullmatch(cause.explanation)):
            plain = re.fullmatch(rf"\w+ is ({NUMBER}), out of step with .*", cause.explanation)
            assert values[-1] == shown(plain[1])
            continue
        at = -1 - int(said["ago"] or 0)
        if said["change"]:
            lag = int(said["lag"])
            assert values[at - lag] == shown(said["start"])
            value, healthy = values[at] - values[at - lag], healthy[lag:] - healthy[:-lag]
        elif said["mean"]:
            value = values[-int(said["span"]) :].mean()
            healthy = healthy.reshape(-1, int(said["span"])).mean(axis=1)
        else:
            value = values[at]
        claimed = said["value"] or said["change"] or said["mean"]
        assert value == shown(claimed)
        low, high = float(said["low"]), float(said["high"])
        assert float(claimed) > high if said["side"] == "above" else float(claimed) < low
        for end in (said["low"], said["high"]):
            assert healthy[np.abs(healthy - float(end)).argmin()] == shown(end)
        if said["partner"]:
            assert rows[at, PUMP_SENSORS.index(said["partner"])] == shown(said["end"])


def test_a_broken_relation_names_the_partner(model):
    _, [cause, *_] = first_alarm(model, pump(900, 1, slice(400, None), size=0.12))
    assert re.search(r"current .* above its usual .* while (flow|pressure) ", cause.explanation)


def test_a_frozen_sensor_says_so(model):
    rows = pump(900, 1)
    rows[400:, 0] = 40.25
    rows, [cause, *_] = first_alarm(model, rows)
    assert cause.explanation == f"flow has not moved from 40.25 for {len(rows) - 400} rows"
