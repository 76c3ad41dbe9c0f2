"""Verdicts in a worker, on real Kafka and Redis: as in a backtest, and whatever crashes."""

import msgspec
import numpy as np
import pytest

from tests.assets.plant import EPOCH, fit
from worker.backtest.run import backtest
from worker.demo.pump import SENSORS, Pump
from worker.intake.samples import Samples
from worker.learning.feedback import FeedbackHandler
from worker.messages import Feedback
from worker.times import SECOND
from worker.training.model import Release

BEARING = SENSORS.index("bearing_c")


@pytest.fixture(scope="module")
def own():
    return fit({"fan": Pump(1, 60).run(6_000)})


def story():
    """A bearing that runs hot from row 500 on, and hotter still for a while."""
    pump = Pump(1, 60)
    rows = pump.run(8_000)[6_000:]
    rows[500:, BEARING] += 8
    rows[1_500:1_700, BEARING] += 14
    return rows


@pytest.mark.parametrize("crash", ["never", "before it follows", "after it follows"])
def test_a_verdict_gives_the_alarms_of_a_backtest(plant, own, crash):
    rows = story()
    plant.publish(own, "fan")
    plant.send("fan", rows[:400])
    plant.send("fan", rows[400:560], save=False)
    verdict, at = Feedback("T-1", "normal", plant.open_alarms("fan")[0]), plant.clock["fan"]
    assert FeedbackHandler(plant.config).answer(verdict).status == "applied"
    if crash != "before it follows":
        plant.settle(save=False)
        assert not plant.open_alarms("fan")
        plant.send("fan", rows[560:900], save=False)
    if crash != "never":
        plant.restart()
    plant.send("fan", rows[560 if crash == "before it follows" else 900 :])

    stamps = (EPOCH + 60 * np.arange(1, len(rows) + 1)) * SECOND
    feeds, fitted = Samples.of_table(stamps, SENSORS, rows), Release("fan", 1, "", own[0])
    [run] = backtest(
        {"fan": feeds}, {"fan": fitted}, plant.config, verdicts=[(at * SECOND, verdict)]
    )
    assert plant.alarms("fan") == ["raised", "model", "raised", "recovered"]
    published = dict.fromkeys(map(msgspec.json.encode, plant.events))
    assert list(published) == list(map(msgspec.json.encode, run.events))


def test_the_rows_after_a_verdict_give_a_version_that_can_be_rolled_back(plant):
    pump = Pump(1, 1_800)
    machine = {"fan": pump.run(1_500)}
    plant.publish(fit(machine, period_s=1_800), "fan")
    hot = np.eye(len(SENSORS))[BEARING] * 10
    plant.send("fan", pump.run(100), 1_800)
    plant.send("fan", pump.run(30) + hot, 1_800)
    plant.answer("normal", alarm_id=plant.open_alarms("fan")[0])
    assert plant.send("fan", pump.run(200) + hot, 1_800) == 0
    plant.restart()
    assert plant.send("fan", pump.run(300) + hot, 1_800) == 0
    assert "refit: rows after T-1" in [version.cause for version in plant.models.history("fan")]
    assert plant.asset("fan").release.model.answers[0].is_learned
    plant.command("models", "rollback", "fan", 1)
    assert plant.send("fan", pump.run(100) + hot, 1_800) > 0.7
