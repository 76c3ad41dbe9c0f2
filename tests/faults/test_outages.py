"""What the worker does, and what the operator sees, when something around it fails."""

import signal
import sys

from tests.faults import rigged
from tests.servers.support import wait_for
from tests.signals import pump

RIGGED = (sys.executable, "-m", rigged.__name__)


def in_alarm(site, worker=None):
    site.fit(pump(2000, 0))
    worker = (worker or site.start)().ready()
    site.send("pump-1", pump(900, 1, slice(300, None)), partition=0)
    return worker, site.wait("alarms", event="raised")[0]["alarm_id"]


def test_a_raised_alarm_is_cleared_even_if_the_replay_does_not_raise_it(site):
    site.configure(stream={"checkpoint_s": 3600})
    worker, alarm_id = in_alarm(site)
    worker.kill()
    site.fit(pump(2000, 0, slice(1000, None)))  # To this model, both levels are healthy.
    site.configure(detector={"sensitivity": 0.25})
    site.start()
    site.wait("alarms", event="cleared", alarm_id=alarm_id)


def test_an_alarm_is_not_cleared_while_its_replay_waits_for_the_model(site):
    site.configure(stream={"checkpoint_s": 3600})
    worker, alarm_id = in_alarm(site)
    worker.kill()
    [field] = [f for f in site.redis.client.hkeys("plantwatch:model:pump") if f.startswith(b"blob")]
    site.redis.client.hdel("plantwatch:model:pump", field)
    site.configure(stream={"no_data_s": 1})
    worker = site.start()
    worker.wait_metric("assets", 1, status="no_data")  # So it has read to the end.
    site.fit(pump(2000, 0))
    site.wait("alarms", 2, event="raised", alarm_id=alarm_id)
    assert not site.records("alarms", event="cleared")


def test_an_episode_moves_with_its_partition_and_one_worker_exports_it(site):
    first, alarm_id = in_alarm(site)
    second = site.start()
    site.settled([first, second])
    assert sorted(len(w.series("alarm_info", alarm_id=alarm_id)) for w in (first, second)) == [0, 1]
    assert first.stop() == 0
    second.wait_metric("alarm_info", 1, alarm_id=alarm_id)
    site.send("pump-1", pump(900, 2), 900, partition=0)
    assert site.wait("alarms", event="cleared")[0]["alarm_id"] == alarm_id
    assert max(r["ts"] for r in site.records("residuals", status="warming")) < "2026-01-01T00:03"


def test_without_redis_scoring_goes_on_and_feedback_is_held(site):
    site.configure(
        kafka={"client": site.config["kafka"]["client"] | {"max.poll.interval.ms": 6000}}
    )
    worker, alarm_id = in_alarm(site)
    wait_for(lambda: site.committed() == 900, "a checkpoint")
    site.redis.process.send_signal(signal.SIGSTOP)
    site.produce("feedback", {"id": "a", "verdict": "anomaly", "alarm_id": alarm_id})
    site.send("pump-2", pump(900, 1, slice(300, None)))
    later = site.wait("alarms", event="raised", asset="pump-2")[0]["alarm_id"]
    worker.wait_metric("feedback_held", 1)
    wait_for(lambda: worker.metric("checkpoint_age_seconds") > 7, "longer than the poll interval")
    assert (worker.metric("redis_up"), worker.get("/healthz")[0], site.committed()) == (0, 200, 900)
    site.redis.process.send_signal(signal.SIGCONT)
    site.wait("feedback_results", status="applied")
    wait_for(lambda: site.committed() == 1800, "checkpoints to catch up")
    assert later in site.command("alarms")
    assert "lost " not in worker.log


def test_after_a_wipe_nothing_is_learned_until_the_operator_says_so(site):
    site.configure(commissioning={"rows": 400})
    worker, _ = in_alarm(site)
    assert worker.stop() == 0
    site.redis.client.flushall()
    worker = site.start()
    site.send("pump-1", pump(900, 2, slice(None)), 900, partition=0)
    worker.wait_metric("messages_total", 900)
    wait_for(lambda: site.committed() == 1800 and "has lost data" in worker.log, "the complaint")
    assert worker.metric("redis_wiped") == worker.metric("asset_status", status="learning") == 1
    assert "Redis has lost data" in site.command("check", status=1)
    assert "no models" in site.command("models")

    site.command("models", "commission")
    worker.wait_metric("redis_wiped", 0)
    site.send("pump-1", pump(900, 3), 1800, partition=0)
    worker.wait_metric("asset_status", 1, status="ok")


def test_a_damaged_model_is_reported_and_not_relearned(light_site):
    site = light_site
    site.configure(commissioning={"rows": 400})
    site.fit(pump(2000, 0))
    [field] = [f for f in site.redis.client.hkeys("plantwatch:model:pump") if f.startswith(b"blob")]
    site.redis.client.hset("plantwatch:model:pump", field, b"PWMD\1\0 garbage")
    worker = site.start()
    site.send("pump-1", pump(900, 1, slice(None)))
    worker.wait_metric("models_damaged", 1)
    assert "checksum" in site.command("check", status=1)
    assert worker.metric("commissions_total") == 0
    site.fit(pump(2000, 0))
    site.wait("alarms", event="raised")  # From the samples that it kept meanwhile.


def test_while_kafka_is_slow_reading_pauses_and_nothing_is_committed_unsent(site):
    # A queue of 20 results, each of which waits a while, is a producer that cannot keep up.
    slow = {"queue.buffering.max.messages": 20, "linger.ms": 150}
    site.configure(kafka={"client": site.config["kafka"]["client"] | slow})
    site.fit(pump(2000, 0))
    worker = site.start().ready()
    site.send("pump-1", pump(12_000, 1))
    wait_for(lambda: worker.metric("partitions_paused"), "back-pressure")
    assert site.committed() <= 25 * len(site.everything("residuals"))
    wait_for(lambda: site.committed() == 12_000, "the rest")
    assert len(site.everything("residuals")) == 12_000 / 25


def test_a_silent_asset_in_alarm_is_no_data_and_stays_in_alarm(any_site):
    any_site.configure(stream={"no_data_s": 1})
    worker, _ = in_alarm(any_site)
    worker.wait_metric("asset_status", 1, asset="pump-1", status="no_data")
    assert (worker.metric("alarm_active"), worker.metric("asset_score")) == (1, None)


def test_an_asset_is_not_silent_because_the_worker_cannot_read(site, broker):
    site.configure(stream={"no_data_s": 9, "checkpoint_s": 3600})
    site.configure(kafka={"client": {"session.timeout.ms": 45_000}})
    worker, _ = in_alarm(site)
    broker.process.send_signal(signal.SIGSTOP)
    try:
        later = worker.metric("checkpoint_age_seconds") + 10
        wait_for(lambda: worker.metric("checkpoint_age_seconds") > later, "longer than no_data_s")
        assert (worker.metric("kafka_up"), worker.metric("assets", status="alarm")) == (0, 1)
        assert (worker.get("/healthz")[0], worker.get("/readyz")[0]) == (200, 503)
    finally:
        broker.process.send_signal(signal.SIGCONT)


def test_a_stuck_loop_fails_healthz(light_site):
    light_site.configure(stream={"stall_s": 1})
    worker, _ = in_alarm(light_site, lambda: light_site.start(RIGGED))
    worker.process.send_signal(rigged.HANG)
    wait_for(lambda: worker.get("/healthz")[0] == 503, "/healthz to fail")


def test_a_checkpoint_older_than_the_log_says_what_was_skipped(site):
    worker, _ = in_alarm(site)
    worker.wait_metric("messages_total", 900)
    assert worker.stop() == 0
    site.send("pump-1", pump(500, 2), 900, partition=0)
    site.delete_sensor_messages()
    site.send("pump-1", pump(500, 3), 1400, partition=0)
    worker = site.start()
    worker.wait_metric("skipped_messages_total", 500)
    assert "skipped offsets 900 to 1399" in worker.log
    site.wait("alarms", event="cleared")
    assert worker.metric("irregular_total", kind="gap") == 1
