"""Messages in, residuals and alarms out, with no server."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from detector.streaming import learn_anomaly
from tests import feeds
from tests.assets.watch import Watch
from tests.blower import AIRFLOW, BEARING, SENSORS, blower
from tests.feeds import messages
from tests.models import backtested, fitted, table
from tests.signals import PUMP_SENSORS, START, pump
from worker.config.schema import AssetClass, Commissioning, Config, Input, Mapping
from worker.intake.decoder import Decoder
from worker.intake.samples import Samples
from worker.training.fitting import train
from worker.training.model import Release

CONFIG = Config(input=Input(mapping=Mapping(**feeds.MAPPING)))
STOPPING = Config(
    assets=[AssetClass(match="*", off="flow < 5")], commissioning=Commissioning(rows=400)
)


@pytest.fixture(scope="module")
def release():
    return fitted(pump(2000, 0))


def run(release, timed, config=CONFIG, cuts=(), moving=False):
    """With `moving`, the assets go through a checkpoint to a new worker after each batch."""
    watch, pairs = Watch(release, None, config), [pair for _, pair in timed]
    for picks in filter(len, np.split(np.arange(len(pairs)), cuts)):
        keys = [pairs[k][0] and pairs[k][0].encode() for k in picks]
        decoded = Decoder(config).decode([pairs[k][1].encode() for k in picks], keys.__getitem__)
        assert not decoded.refused
        watch.admit(*sorted(set(decoded.assets) - set(watch.roster.assets)))
        watch.feed(decoded.samples, decoded.assets)
        if moving:
            watch.hand_over()
    results = watch.results
    residuals = msgspec.json.decode(msgspec.json.encode(results.residuals))
    return [event for event, _ in results.events], residuals, results.counted


def faulty():
    rows = pump(1300, 1, slice(400, 700))
    rows[[200, 201, 450], 0] = np.inf  # Sent as bad.
    return rows


@pytest.mark.parametrize("encode", feeds.FORMATS)
def test_each_format_shuffled_gives_the_alarms_of_native_and_of_a_backtest(release, encode):
    random = np.random.default_rng(0)
    shuffled = sorted(messages(encode, faulty()), key=lambda timed: timed[0] + random.uniform(0, 9))
    events, residuals, _ = run(release, shuffled, cuts=[100, 777])
    assert [event.event for event in events] == ["raised", "cleared"]
    assert (events, residuals) == run(release, messages(feeds.native, faulty()))[:2]
    assert events == backtested("p", table(faulty()), release, CONFIG).events


@settings(max_examples=12)
@given(st.lists(st.integers(0, 3900), max_size=6).map(sorted))
def test_an_asset_moves_between_workers_at_any_message_unnoticed(release, cuts):
    timed = list(messages(feeds.single_tags, faulty()))
    assert run(release, timed, cuts=cuts, moving=True)[:2] == run(release, timed)[:2]


def test_two_assets_an_hour_apart_are_both_scored(release):
    pairs = zip(
        messages(feeds.native, faulty(), "a"),
        messages(feeds.native, faulty(), "b", 3600),
        strict=True,
    )
    events, _, _ = run(release, [timed for pair in pairs for timed in pair])
    assert [event.asset for event in events if event.event == "raised"] == ["a", "b"]


def test_unknown_and_absent_sensors_are_counted_and_named(release, caplog):
    def renamed(asset, second, values):
        values["speed"] = values.pop("flow")
        return feeds.native(asset, second, values)

    events, residuals, counted = run(release, messages(renamed, pump(900, 1, slice(600, None))))
    assert events[0].sensors[0].name == "current"
    assert residuals[-1]["missing"] == ["flow"]
    assert (counted["unknown"], counted["missing"]) == (900, 889)
    assert "does not know the sensor speed" in caplog.text


def test_ten_hertz_in_whole_seconds_gets_a_warning(release, caplog):
    rows = enumerate(pump(300, 1).tolist())
    run(
        release,
        [
            (0, *feeds.native("p", k // 10, dict(zip(PUMP_SENSORS, r, strict=True))))
            for k, r in rows
        ],
    )
    assert "whole seconds on 10 Hz data" in caplog.text


def test_the_first_message_of_an_asset_with_no_model_is_learning():
    [record] = run(None, messages(feeds.native, pump(1, 1)))[1]
    assert (record["status"], record["score"]) == ("learning", None)


def test_a_stopped_machine_is_neither_learned_nor_in_alarm():
    healthy, rows = pump(3000, 0), pump(1500, 1, slice(300, 500))
    healthy[1000:2000] = rows[500:900] = 0
    rows[700:900, 0] = np.inf  # Without a flow, it stays as it was.
    release = fitted(healthy, STOPPING)
    assert release.model.detector.report.rows == 2000
    events, residuals, _ = run(
        release, messages(feeds.native, rows), STOPPING, cuts=[750], moving=True
    )
    assert [(event.event, event.reason) for event in events] == [
        ("raised", None),
        ("cleared", "off"),
    ]
    statuses = [record["status"] for record in residuals]
    assert statuses.count("off") == 400 // release.model.detector.settings.step
    assert statuses[-1] == "ok"


def test_a_stop_does_not_count_towards_commissioning():
    rows = pump(1001, 1)
    rows[200:] = 0
    assert run(None, messages(feeds.native, rows), STOPPING, cuts=[500])[1][-1][
        "progress"
    ] == pytest.approx(0.5, abs=0.01)


def two_faults():
    rows = blower(1, 1, stops=0, start_day=14)
    rows[300:1000, BEARING] += 9
    rows[600:1200, AIRFLOW] -= 2
    return rows


def blower_samples(rows):
    return Samples.of_table((START + 60 * np.arange(len(rows))) * 10**6, list(SENSORS), rows)


@pytest.fixture(scope="module")
def blower_release():
    model = train({"b": blower_samples(blower(0, 14))}, CONFIG, CONFIG.class_of(""))
    return Release("blower", 1, "digest", model)


def test_a_second_fault_is_published_as_a_finding_of_the_same_episode(blower_release):
    events = backtested("b", blower_samples(two_faults()), blower_release, CONFIG).events
    told = [event for event in events if event.event != "updated" or event.reason]
    assert [(event.event, event.reason, event.sensors[0].name) for event in told[:2]] == [
        ("raised", None, "bearing"),
        ("updated", "finding", "airflow"),
    ]
    assert [event.reason for event in told[2:]] == ["recovered"]
    assert len({event.alarm_id for event in events}) == 1
    assert "bearing" in [cause.name for cause in told[1].sensors]
    row = int(told[1].ts.timestamp() - START) // 60
    assert told[1].sensors[0].expected == pytest.approx(two_faults()[row, AIRFLOW] + 2, abs=0.4)


def test_residuals_carry_values_and_context_needs_no_new_fit(blower_release):
    config = Config(assets=[AssetClass(match="*", context=("outdoor",))])
    watch, rows = Watch(blower_release, "b", config), blower(1, 2, stops=0, warmer=(0, 25))
    watch.feed(blower_samples(rows))
    results = watch.results
    records = msgspec.json.decode(msgspec.json.encode(results.residuals))
    early, last = records[10], records[-1]
    row = int(results.residuals[10].ts.timestamp() - START) // 60
    bearing, outdoor = early["residuals"]["bearing"], early["residuals"]["outdoor"]
    assert bearing["value"] == rows[row, BEARING]
    assert bearing["expected"] == pytest.approx(bearing["value"], abs=1)
    assert outdoor["expected"] is None
    assert "outside_training" not in early
    assert "outdoor" in last["outside_training"]
    assert results.events == []


def test_a_lesson_about_something_else_keeps_a_finding_through_a_stop(blower_release):
    rows = blower(1, 2, stops=0, start_day=14, fouling=0.15)
    rows[2000:2200, :4] = 0
    watch, samples = Watch(blower_release, "b", CONFIG), blower_samples(rows)
    watch.feed(samples.take(np.arange(2100)))
    other = blower(2, 0.5, stops=0, heat=30)
    detector = learn_anomaly(blower_release.model.detector, other).model
    taught = Release("blower", 2, "other", replace(blower_release.model, detector=detector))
    watch.use(taught)
    watch.feed(samples.take(np.arange(2100, len(rows))))
    assert watch.asset.episode.last.alarm_id == watch.results.events[0][0].alarm_id
