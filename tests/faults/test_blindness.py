"""Whatever keeps rows from being scored, either the worker gets past it or an alert names it."""

import sys
import time

import pytest
from confluent_kafka import Producer

from tests.faults import rigged
from tests.servers.redis import Address, Redis, Sentinel
from tests.servers.support import wait_for
from tests.signals import PUMP_SENSORS, pump, time_text

RIGGED = (sys.executable, "-m", rigged.__name__)


def in_alarm(site):
    site.fit(pump(2000, 0))
    worker = site.start().ready()
    site.send("pump-1", pump(900, 1, slice(300, None)), partition=0)
    wait_for(lambda: site.committed() == 900, "a checkpoint")
    return worker


def test_each_asset_that_sends_and_is_not_scored_is_named_with_its_reason(site, prometheus):
    site.configure(stream={"no_data_s": 2}, commissioning={"rows": 400})
    site.fit(pump(2000, 0))
    worker, rows = site.start().ready(), pump(20_000, 1)
    reasons = {
        "pump-dead": "stale_times",
        "pump-bad": "bad_values",
        "pump-renamed": "unknown_sensors",
        "pump-slow": "too_slow",
        "new-bad": "bad_values",
        "new-dead": "stale_times",
    }
    for asset in ("pump-dead", "pump-bad", "pump-renamed", "pump-well"):
        site.send(asset, rows[:200])
    seconds = iter(range(200, len(rows)))

    def alerts():
        now = next(seconds)
        site.send("pump-well", rows[now : now + 1], now)
        site.send("pump-renamed", rows[now : now + 1], now, ("a", "b", "c"))
        site.send("pump-slow", rows[now : now + 1], now, period_s=10)
        for kind in ("pump", "new"):
            site.send(f"{kind}-dead", rows[199:200], 199)
            site.send(f"{kind}-bad", [[None] * 3], now)
        found = {a["asset"]: a["reason"] for a in prometheus.firing("AssetUnwatched")}
        return len(found) >= len(reasons) and found

    assert wait_for(alerts, "all of the alerts") == reasons
    assert worker.metric("asset_status", asset="pump-well", status="ok") == 1
    sentence = "its rows come every 10 s, and its model's came every 1 s"
    wait_for(lambda: alerts() and sentence in worker.log, "the log, which may trail the alert")
    site.send("pump-bad", rows[:100], 20_000)
    wait_for(lambda: not worker.series("asset_unwatched", asset="pump-bad"), "it to be watched")


def test_unchanged_tags_and_stored_data_hide_no_fault(site):
    site.configure(commissioning={"rows": 400})
    site.fit(pump(2000, 0))
    worker, rows = site.start(), pump(900, 1, slice(600, None))
    for asset in ("pump-ua", "new-ua"):
        for second, row in enumerate(rows.tolist()):
            times = [second] * 3 + [-7_200, -7_202]
            named = zip((*PUMP_SENSORS, "mode", "recipe"), [*row, 2, 7], times, strict=True)
            payload = {n: {"Value": v, "SourceTimestamp": time_text(t)} for n, v, t in named}
            site.produce("sensors", {"DataSetWriterName": asset, "Payload": payload}, asset)
    site.send("pump-flush", rows[:100], 0)
    for k in range(30):
        site.send("pump-flush", rows[600 + 10 * k :][:10], 5_000 + 10 * k)
        site.send("pump-flush", pump(50, k), 100 + 50 * k)
    for asset in ("pump-ua", "new-ua", "pump-flush"):
        site.wait("alarms", asset=asset, event="raised")
    worker.wait_metric("messages_total", 1_800 + 1_900)
    assert worker.metric("alarm_active", asset="pump-flush") == 1
    assert "pump-flush sends old data in between live data" in worker.log


def test_a_deleted_topic_is_named_its_alarm_stays_and_a_new_one_is_read_whole(site, prometheus):
    site.configure(stream={"no_data_s": 2})
    worker, name = in_alarm(site), site.topics["sensors"]
    prometheus.wait("AssetInAlarm", asset="pump-1")
    site.admin.delete_topics([name])[name].result()
    prometheus.wait("Blocked", cause="topic_missing")
    assert (worker.metric("kafka_up"), worker.metric("assets", status="ok")) == (0, 0)
    assert worker.get("/readyz") == (503, f"the topic {name} does not exist\n")
    worker.kill()
    prometheus.wait("PartitionUnowned")
    prometheus.wait("WorkerVanished")
    assert prometheus.firing("AssetInAlarm", asset="pump-1")

    site.producer = Producer(site.client)
    site.add_topic("sensors", site.partitions)
    site.send("pump-1", pump(1_500, 2), 900, partition=0)
    worker = site.start()
    worker.wait_metric("messages_total", 1_500)
    assert site.wait("alarms", event="cleared")[0]["ts"] < time_text(1_100)
    prometheus.wait("Errors", kind="log_reset")


@pytest.mark.parametrize("since", [200, 900], ids=["shorter", "grown back"])
def test_a_log_that_lost_its_tail_loses_and_invents_nothing(site, broker, since):
    site.fit(pump(2000, 0))
    rows, worker = pump(900 + since, 1, slice(600, None)), site.start().ready()
    site.send("pump-1", rows[:400], partition=0)
    [log_file] = (broker.folder / "data" / f"{site.topics['sensors']}-0").glob("*.log")
    kept = log_file.stat().st_size
    site.send("pump-1", rows[400:900], 400, partition=0)
    wait_for(lambda: site.committed() == 900, "a checkpoint")
    assert worker.stop() == 0
    before = len(site.everything("residuals"))
    broker.kill()
    with log_file.open("r+b") as file:
        file.truncate(kept)
    broker.start()
    site.producer = Producer(site.client | {"enable.idempotence": True})  # Retries stay in order.
    site.send("pump-1", rows[900:], 900, partition=0)
    worker = site.start()
    worker.wait_metric("errors_total", 1, kind="log_reset")
    wait_for(lambda: site.committed() == 400 + since, "the rest")
    times = [record["ts"] for record in site.everything("residuals")[before:]]
    assert times == [time_text(second) for second in range(900, 900 + since, 25)]
    assert not site.records("alarms", event="cleared")


def test_no_message_that_a_topic_refuses_holds_up_the_rest(site, broker, prometheus):
    small = {"max.message.bytes": "262144"}
    site.add_topic("dead_letters", 1, "-small", small | {"cleanup.policy": "compact"})
    site.add_topic("feedback_results", 1, "-small", small)
    site.log_in(broker)
    worker = in_alarm(site)
    for value in (b"{" + b"x" * 600_000, b"{oops"):
        site.produce("sensors", value, partition=0)
    huge = site.feedback(id="huge", verdict="x" * 600_000)
    assert (huge["status"], len(huge["reason"])) == ("refused", 2_000)
    wait_for(lambda: len(site.messages("dead_letters")) == 3, "the dead letters")
    assert sorted(len(m.value()) for m in site.messages("dead_letters")) == [5, 100_000, 100_000]

    with site.denied("write", "dead_letters"), site.denied("write", "feedback_results"):
        assert "no right to write the topic" in site.command("check", status=1)
        site.produce("sensors", b"{oops", partition=0)
        site.produce("feedback", {"id": "a", "verdict": "retract", "ticket": "T-1"})
        site.send("pump-1", pump(300, 2), 900, partition=0)
        wait_for(lambda: site.committed() == 1_203, "the rest")
        for kind in ("dead_letter", "feedback_result"):
            prometheus.wait("Errors", kind=kind)
    assert [event["event"] for event in site.everything("alarms")].count("raised") == 1
    assert "at offset 902" in worker.log


def test_check_tries_the_rights_that_the_worker_needs(site, broker):
    site.log_in(broker)
    assert "FAILED" not in site.command("check")
    with site.denied("read", "sensors"), site.denied("read"):
        site.redis.client.config_set("maxmemory", 1)
        told = site.command("check", status=1)
    for cause in ("no right to read the topic", "no right to read as the group", "maxmemory"):
        assert cause in told
    site.redis.client.config_set("maxmemory", 0)
    site.redis.client.execute_command("ACL SETUSER default -hset")
    assert "hset" in site.command("check", status=1)


def test_the_router_gets_past_a_future_stamp_and_tells_of_loss_and_lag(site, broker, prometheus):
    site.add_topic("keyed", site.partitions)
    site.log_in(broker)
    site.fit(pump(2000, 0))
    worker, rows = site.start().ready(), pump(20_000, 1)
    site.send("pump-1", rows[:1], partition=0, timestamp=int(time.time() + 86_400) * 1_000)
    site.send("pump-1", rows[1:200], 1, partition=0)
    seconds = iter(range(len(rows)))

    def while_others_send(condition, what):
        def check():
            now = next(seconds)
            site.send("pump-2", rows[now : now + 1], now, partition=1)
            return condition()

        wait_for(check, what)

    while_others_send(lambda: site.records("residuals", asset="pump-1", status="ok"), "pump-1")
    with site.denied("write", "keyed"):
        while_others_send(lambda: prometheus.firing("RouterBehind"), "the alert")
        assert worker.metric("errors_total", kind="routing")
        worker.kill()
    site.delete_sensor_messages()
    site.send("pump-2", rows[:5], 30_000, partition=1)
    worker = site.start()
    prometheus.wait("MessagesSkipped")  # Although it counted them before its first scrape.


def test_a_partition_that_retention_has_emptied_is_not_taken_for_unread(site):
    site.configure(stream={"no_data_s": 0.5})
    site.send("fan-1", pump(50, 1), partition=3)
    site.delete_sensor_messages()
    worker = in_alarm(site)
    worker.wait_metric("asset_status", 1, status="no_data")
    worker.wait_metric("lag_messages", 0)
    wait_for(lambda: not worker.series("blocked"), "it not to be blocked")


def scores_and_saves(site, worker, first):
    site.send("pump-1", pump(300, first), first, partition=0)
    wait_for(lambda: site.committed() == first + 300, "a checkpoint")
    assert (worker.metric("redis_up"), worker.metric("redis_wiped")) == (1, 0)


@pytest.fixture
def replica(redis, tmp_path_factory):
    redis.client.config_set("repl-diskless-sync-delay", 0)
    server = Redis(
        tmp_path_factory.mktemp("replica"), "--replicaof", "127.0.0.1", redis.port
    ).start()
    wait_for(lambda: redis.client.info().get("slave0", {}).get("state") == "online", "the replica")
    yield server
    server.kill()


def test_the_worker_follows_an_address_that_a_failover_moves(site, redis, replica):
    address = Address(redis.port)
    site.configure(redis={"url": address.url})
    worker = in_alarm(site)
    redis.client.execute_command("FAILOVER")
    wait_for(lambda: redis.client.info()["master_failover_state"] == "no-failover", "the failover")
    assert "read only" in site.command("check", status=1)
    address.port = replica.port
    scores_and_saves(site, worker, 900)
    address.close()


def test_the_worker_follows_sentinel(site, redis, replica, tmp_path):
    sentinel = Sentinel(tmp_path, redis).start()
    try:
        found = {"addresses": [f"127.0.0.1:{sentinel.port}"], "master": "plant"}
        site.configure(redis={"url": f"redis://127.0.0.1:{sentinel.port}/0", "sentinel": found})
        worker = in_alarm(site)
        redis.kill()
        scores_and_saves(site, worker, 900)
        assert site.wait("alarms")[0]["alarm_id"] in site.command("alarms")
    finally:
        sentinel.kill()


@pytest.mark.parametrize("job", ["lesson", "fit"])
def test_a_job_that_ends_its_worker_is_given_up(site, job):
    site.configure(commissioning={"rows": 400})
    assert in_alarm(site).stop() == 0
    if job == "lesson":
        alarm_id = site.wait("alarms")[0]["alarm_id"]
        site.produce("feedback", {"id": "a", "verdict": "normal", "alarm_id": alarm_id})
    site.send("fan-1", pump(500 if job == "fit" else 10, 1))
    for _ in range(2):
        assert site.start(RIGGED, DIE_IN_LEARNING="1").process.wait(60) == -9
    worker = site.start(RIGGED, DIE_IN_LEARNING="1")
    wait_for(lambda: "has ended its process twice" in worker.log, "it to be given up")
    site.send("pump-1", pump(300, 2), 900, partition=0)
    site.wait("alarms", event="cleared")
