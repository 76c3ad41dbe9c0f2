"""Feedback through the topics, the commands and the webhook."""

import hmac
import json
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations

import pytest

from detector.streaming import dump
from tests.servers.site import http
from tests.servers.support import wait_for
from tests.signals import pump, time_text
from tests.tickets.bodies import jira, servicenow
from worker.config.load import load
from worker.config.schema import Tickets
from worker.demo.stage import free_port
from worker.learning.feedback import FeedbackHandler
from worker.messages import Feedback
from worker.store.connection import Store
from worker.store.models import Models
from worker.tickets.mapping import Mapping
from worker.training.model import Model

SECRET = "webhook-test-secret"


def alarmed(site, asset="pump-1", size=0.4, **more):
    """Send 900 rows that end in a fault, and return the alarm's id once its evidence is stored."""
    before = site.committed()
    site.send(asset, pump(900, 1, slice(300, None), size), **more)
    wait_for(lambda: site.committed() >= before + 900, "a checkpoint")
    return site.wait("alarms", event="raised", asset=asset)[0]["alarm_id"]


def test_a_signed_jira_ticket_teaches_two_workers_and_reopening_undoes_it(site):
    site.fit(pump(2000, 0))
    site.configure(tickets={"secret": SECRET, "body_bytes": 5000})
    listen = f"127.0.0.1:{free_port()}"
    workers = site.settled([site.start(PLANTWATCH_TICKETS__LISTEN=listen), site.start()])
    partitions = {f"pump-{k}": min(worker.partitions()) for k, worker in enumerate(workers)}
    alarm_id, _ = (
        alarmed(site, asset, partition=partition) for asset, partition in partitions.items()
    )

    def post(body, secret=SECRET):
        data = json.dumps(body).encode()
        signature = hmac.new(secret.encode(), data, "sha256").hexdigest()
        headers = {"X-Hub-Signature": f"sha256={signature}"} if secret else {}
        return http(f"http://{listen}/tickets", data, headers)[0]

    closed = jira(alarm_id, "False alarm")
    assert post(closed, secret="") == post(closed, secret="guess") == 401
    assert post(closed | {"padding": "x" * 5000}) in (413, 0)  # It may hang up at once.
    assert post(jira("none", "False alarm")) == 200
    assert site.everything("feedback") == []

    assert post(closed) == post(closed) == 202
    for worker, asset in zip(workers, partitions, strict=True):
        worker.wait_metric("asset_model_version", 2, asset=asset)
        assert site.wait("alarms", event="cleared", asset=asset)[0]["reason"] == "model"
    assert [r["status"] for r in site.wait("feedback_results", 2)] == ["applied", "duplicate"]

    assert post(jira(alarm_id, None)) == 202
    for worker, (asset, partition) in zip(workers, partitions.items(), strict=True):
        worker.wait_metric("asset_model_version", 3, asset=asset)
        site.send(asset, pump(100, 2, slice(None)), 900, partition=partition)
        site.wait("alarms", 2, event="raised", asset=asset)
    listed = site.command("models")
    assert "normal MNT-42/" in listed
    assert "Reliability desk" in listed
    assert SECRET not in workers[0].log


def test_ticket_bodies_are_read_from_a_topic(light_site):
    site = light_site
    site.add_topic("tickets")
    site.fit(pump(2000, 0))
    worker = site.start().ready()
    site.produce("tickets", jira(alarmed(site), "Confirmed fault"))
    assert "confirmed the fault" in site.wait("feedback_results", status="applied")[0]["reason"]
    worker.wait_metric("asset_model_version", 2)
    alarmed(site, "pump-2")
    named = wait_for(
        lambda: site.records("alarms", asset="pump-2", resembles="MNT-42: Pump alarm"), "a name"
    )
    assert "resembles MNT-42: Pump alarm" in site.command("alarms", named[0]["alarm_id"])
    assert site.command("alarms", "--open", "--asset", "pump-2").count("current is") == 1


def test_a_range_is_read_from_kafka_or_refused_with_the_reason(site):
    site.fit(pump(2000, 0))
    site.start().ready()
    alarmed(site)

    def answer(start, end, **more):
        span = {"asset": "pump-1", "start": start, "end": end} | more
        return site.feedback(id=f"{start} {end}", verdict="normal", **span)

    assert "in the future" in answer("2190-01-01T00:00:00Z", "2190-01-01T01:00:00Z")["reason"]
    assert "no samples" in answer(time_text(-900), time_text(-100))["reason"]
    assert "limits.feedback_rows" in answer(time_text(0), time_text(10**6))["reason"]
    assert "no model yet" in answer(time_text(0), time_text(900), asset="fan-1")["reason"]
    assert "no alarm 0123" in site.feedback(id="x", verdict="normal", alarm_id="0123")["reason"]
    assert "needs `alarm_id`" in site.feedback(id="y", verdict="normal")["reason"]
    span = ("--asset", "pump-1", "--start", time_text(300), "--end", time_text(899))
    assert "applied (model pump version 2)" in site.command("feedback", "normal", *span)

    site.delete_sensor_messages()
    assert "is gone" in answer(time_text(300), time_text(899))["reason"]


def test_a_lesson_kept_to_its_asset_survives_a_new_shared_version(light_site):
    site = light_site
    site.fit(pump(2000, 0))
    worker = site.start().ready()
    own, _, other = alarmed(site), alarmed(site, "pump-2"), alarmed(site, "pump-3", -0.4)
    result = site.feedback(id="a", verdict="normal", alarm_id=own, scope="asset")
    assert (result["model"], result["model_version"]) == ("pump@pump-1", 1)
    worker.wait_metric("alarm_active", 0, asset="pump-1")

    site.feedback(id="b", verdict="normal", alarm_id=other)
    worker.wait_metric("asset_model_version", 2, asset="pump-1", model="pump@pump-1")
    site.send("pump-1", pump(900, 2, slice(None), 0.4), 900)
    site.send("pump-1", pump(900, 3, slice(None), -0.4), 1800)
    worker.wait_metric("messages_total", 4500)
    assert len(site.records("alarms", asset="pump-1", event="raised")) == 1
    assert worker.metric("alarm_active", asset="pump-2") == 1


class TestTheLedger:
    """The learner's own steps, on alarms that a worker has stored."""

    @pytest.fixture
    def installation(self, light_site):
        site = light_site
        site.fit(pump(2000, 0))
        worker = site.start().ready()
        alarms = [alarmed(site, f"pump-{k}", 0.4 * k) for k in (1, 2, 3, 4)]
        worker.stop()
        config = load(site.config_file)
        return (
            site,
            lambda: FeedbackHandler(config),
            Models(Store(config.redis)),
            alarms,
        )

    def test_two_learners_neither_double_nor_lose_an_update(self, installation):
        _, handler, models, alarms = installation
        messages = [Feedback(f"T-{k}", "normal", alarm) for k, alarm in enumerate(alarms)]
        with ThreadPoolExecutor(8) as pool:
            results = list(pool.map(lambda message: handler().answer(message), messages * 2))
        assert sorted(result.status for result in results) == ["applied"] * 4 + ["duplicate"] * 4
        current = models.current("pump")
        assert current.number == 5
        assert sorted(lesson.id for lesson in current.lessons) == ["T-0", "T-1", "T-2", "T-3"]

    def test_retract_leaves_the_model_that_the_other_tickets_make(self, installation):
        site, handler, models, alarms = installation
        for name, alarm in zip("abc", alarms, strict=False):
            handler().answer(Feedback(name, "normal", alarm))
        assert handler().answer(Feedback("r", "retract", retracts="a")).status == "applied"
        assert handler().answer(Feedback("s", "retract", retracts="a")).status == "duplicate"
        assert handler().answer(Feedback("t", "retract", retracts="z")).status == "refused"

        def detector():
            blob = models.blob("pump", models.current("pump").digest)
            return dump(Model.from_bytes(blob).detector)

        without = detector()

        site.command("models", "export", "pump", site.folder / "pump.model")
        site.command("models", "rollback", "pump", 1)
        for name, alarm in zip("de", alarms[1:], strict=False):
            handler().answer(Feedback(name, "normal", alarm))
        assert detector() == without
        site.command("models", "import", "spare", site.folder / "pump.model")
        assert [lesson.id for lesson in models.current("spare").lessons] == ["b", "c"]

    def test_a_reopening_sent_again_does_not_take_back_a_later_verdict(self, installation):
        _, handler, models, alarms = installation
        reopened = Feedback("r", "retract", ticket="T")
        for message in (reopened, Feedback("a", "normal", alarms[0], ticket="T"), reopened):
            handler().answer(message)
        assert [lesson.id for lesson in models.current("pump").lessons] == ["a"]

    def test_a_tickets_last_state_counts_in_any_order(self, installation):
        _, handler, models, alarms = installation
        histories = [
            (["False alarm", "Duplicate"], []),
            (["Confirmed fault", "False alarm"], ["normal"]),
            (["False alarm", None, "Confirmed fault"], ["anomaly"]),
            (["False alarm", "False alarm", None], []),
            (["False alarm", "Done", "False alarm"], ["normal"]),
        ]
        deliveries = [
            (order, standing)
            for resolutions, standing in histories
            for order in permutations(enumerate(resolutions))
        ]
        for number, (order, standing) in enumerate(deliveries):
            for minute, resolution in (*order, order[0]):  # And one of them comes again.
                body = jira(alarms[0], resolution, minute)
                body["issue"]["key"] = ticket = f"MNT-{number}"
                assert handler().answer(Mapping(Tickets()).feedback(body)).status != "refused"
            assert [lesson.verdict for lesson in models.current("pump").lessons] == standing, order
            handler().answer(Feedback(f"next-{number}", "retract", ticket=ticket))

    def test_resolved_then_closed_teaches_once_and_two_alarms_not_at_all(self, installation):
        _, handler, models, alarms = installation
        mapping = Mapping(Tickets(preset="servicenow"))
        states = [{"state": s, "sys_updated_on": f"2026-01-0{s} 08:00:00"} for s in "678"]
        events = [mapping.feedback(servicenow(alarms[0], "Anomaly", **state)) for state in states]
        statuses = [handler().answer(event).status for event in events]
        assert (statuses, models.number("pump")) == (["applied", "duplicate", "duplicate"], 2)
        both = servicenow(" ".join(alarms[:2]), "Normal", number="INC2")
        assert "several alarms" in handler().answer(mapping.feedback(both)).reason

    def test_the_latest_can_be_retracted_and_storage_is_bounded(self, installation, monkeypatch):
        for module in ("ledger", "retraction"):
            monkeypatch.setattr(f"worker.learning.{module}.RETRACTABLE", 10)
        site, handler, models, alarms = installation
        learner = handler()
        for k in range(33):
            assert learner.answer(Feedback(f"T-{k}", "anomaly", alarms[k % 4])).status == "applied"
        assert "last 10 lessons" in learner.answer(Feedback("r", "retract", retracts="T-19")).reason
        assert learner.answer(Feedback("r", "retract", retracts="T-20")).status == "applied"
        assert len(models.history("pump")) == 20
        assert site.redis.client.hlen("plantwatch:model:pump") < 60
