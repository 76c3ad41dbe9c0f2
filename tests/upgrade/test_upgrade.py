"""Today's code takes over from an earlier release, on the same Kafka and Redis."""

import pytest

from tests.servers.support import wait_for
from tests.signals import pump, time_text
from worker.store.generations import GENERATION

REGIME, FAULT, OWN = 0.4, -0.4, 0.9
"""Shifts of the current: one taught as normal, one confirmed, and one normal for one asset."""


@pytest.fixture
def old(released):
    return *released, "-m", "worker"


class Plant:
    """Sends each asset's rows on from where they left off, and waits until they are saved."""

    def __init__(self, site):
        self.site, self.next, self.sent = site, {}, 0

    def send(self, asset, count, shift=0.0, saved=True, **more):
        first = self.next.get(asset, 0)
        self.site.send(asset, pump(count, self.sent, slice(None), shift), first, **more)
        self.next[asset], self.sent = first + count, self.sent + count
        if saved:
            self.wait()

    def wait(self):
        wait_for(lambda: self.site.committed() == self.sent, "a checkpoint", 120)

    def alarm(self, asset, shift, **more):
        """Healthy rows, then shifted ones. Returns the id of their alarm."""
        self.send(asset, 300, **more)
        self.send(asset, 600, shift, **more)
        return self.site.wait("alarms", event="raised", asset=asset)[-1]["alarm_id"]

    def events(self, asset):
        events = [e for e in self.site.everything("alarms") if e["asset"] == asset]
        return [(e["event"], e["alarm_id"]) for e in events if e["event"] != "updated"]


def taken_up(worker, asset, version):
    """An asset's own copy may have moved on again, to follow the shared model."""
    wait_for(lambda: worker.metric("asset_model_version", asset=asset) >= version, "the version")


def test_all_that_a_release_stored_goes_on(site, old, tmp_path):
    plant = Plant(site)
    site.fit(pump(2000, 0), program=old)
    worker = site.start(old).ready()
    lessons = [
        ("regime", "pump-1", REGIME, {"verdict": "normal"}),
        ("fault", "pump-2", FAULT, {"verdict": "anomaly", "ticket": "MNT-7"}),
        ("own", "pump-3", OWN, {"verdict": "normal", "scope": "asset"}),
    ]
    alarms = {}
    for name, asset, shift, fields in lessons:
        alarms[name] = plant.alarm(asset, shift)
        assert site.feedback(id=name, alarm_id=alarms[name], **fields)["status"] == "applied"
    worker.wait_metric("asset_model_version", 1, model="pump@pump-3")
    plant.send("fan-1", 1200)
    explained = site.command("alarms", alarms["regime"], program=old)
    site.command("models", "export", "pump", tmp_path / "pump.model", program=old)
    assert worker.stop() == 0
    before = len(site.everything("residuals"))

    worker = site.start().ready()
    assert "all readable" in site.command("check")

    # The open episode goes on under its id, with no warm-up, and clears.
    plant.send("pump-2", 300, FAULT)
    assert {record["status"] for record in site.everything("residuals")[before:]} == {"alarm"}
    assert worker.metric("alarm_info", alarm_id=alarms["fault"]) == 1
    plant.send("pump-2", 900)
    assert plant.events("pump-2") == [("raised", alarms["fault"]), ("cleared", alarms["fault"])]
    assert site.records("alarms", asset="pump-2")[-1]["reason"] == "recovered"

    # The learning asset needs only the rest of its span.
    plant.send("fan-1", 1100)
    site.wait("residuals", asset="fan-1", status="ok")

    # The lessons act.
    plant.send("pump-4", 600, REGIME)
    plant.send("pump-3", 600, OWN)
    assert plant.events("pump-4") == []
    assert plant.events("pump-3") == [("raised", alarms["own"]), ("cleared", alarms["own"])]
    plant.alarm("pump-5", OWN)
    plant.alarm("pump-6", FAULT)
    site.wait("alarms", asset="pump-6", resembles="MNT-7")
    assert site.feedback(id="regime", verdict="normal", alarm_id="x")["status"] == "duplicate"

    # Old alarms are explained, and their evidence can still be learned from.
    assert "current" in explained
    assert site.command("alarms", alarms["regime"]) == explained
    site.command("alarms", alarms["regime"], "--report", tmp_path / "alarm.html")
    assert alarms["regime"] in (tmp_path / "alarm.html").read_text()
    again = site.feedback(id="again", verdict="anomaly", alarm_id=alarms["fault"], ticket="MNT-7")
    assert again["status"] == "applied"

    # The lessons can be retracted.
    for name, asset, shift in (("own", "pump-3", OWN), ("regime", "pump-4", REGIME)):
        result = site.feedback(id=f"not {name}", verdict="retract", retracts=name)
        assert (result["status"], result["reason"]) == ("applied", f"took back {name}")
        taken_up(worker, asset, result["model_version"])
        plant.send(asset, 300, shift)
        assert plant.events(asset)[-1][0] == "raised"
    result = site.feedback(id="not fault", verdict="retract", ticket="MNT-7")
    assert result["reason"] == "took back fault, again"

    # The file imports, with its lessons.
    imported = site.command("models", "import", "pump", tmp_path / "pump.model")
    assert f"version {result['model_version'] + 1}" in imported
    wait_for(lambda: plant.events("pump-4")[-1][0] == "cleared", "the imported lesson to act")


@pytest.mark.parametrize("released", ["1dce7eb"], indirect=True)
def test_calibrations_services_and_histories_go_on(site, old):
    plant = Plant(site)
    site.configure(commissioning={"rows": 400})
    site.fit_fleet({f"sibling-{k}": pump(1500, k) for k in range(3)}, program=old)
    worker = site.start(old).ready()
    for asset, shift in (("pump-1", 0.2), ("pump-2", 0), ("fan-1", 0)):
        plant.send(asset, 600, shift)
        worker.wait_metric("asset_status", 1, asset=asset, status="ok")
    assert site.feedback(id="new", verdict="serviced", asset="pump-2")["status"] == "applied"
    worker.wait_metric("asset_status", 1, asset="pump-2", status="learning")
    plant.send("pump-2", 600, OWN)
    plant.send("pump-3", 300, 0.2)
    worker.wait_metric("assets", 3, status="ok")
    plant.send("fan-1", 100)
    listed = site.command("models", "list", "pump", program=old)
    assert worker.stop() == 0

    worker = site.start().ready()
    for asset, shift in (("pump-1", 0.2), ("pump-2", OWN), ("pump-3", 0.2)):
        plant.send(asset, 200, shift)
    worker.wait_metric("assets", 4, status="ok")
    assert not site.everything("alarms")
    now = site.command("models", "list", "pump").split()
    assert "pump-2" in listed
    assert now[: len(listed.split())] == listed.split()
    assert "serviced (new)" in site.command("assets", "pump-2")
    plant.send("fan-1", 400)  # Too few for a fit, but for the history from before.
    worker.wait_metric("asset_model_version", 2, asset="fan-1")
    assert site.feedback(id="no", verdict="retract", retracts="new")["status"] == "applied"
    wait_for(lambda: "serviced (new)" not in site.command("assets", "pump-2"), "the retraction")
    plant.send("pump-2", 400, OWN)
    assert plant.events("pump-2")[-1][0] == "raised"


def test_side_by_side_an_older_worker_waits_and_nothing_is_lost(site, old):
    plant = Plant(site)
    site.fit(pump(2000, 0), program=old)
    older = site.start(old).ready()
    newer = site.settled([older, site.start()])[1]
    ours, theirs = min(newer.partitions()), min(older.partitions())
    alarm_id = plant.alarm("pump-1", FAULT, partition=ours)

    # The newer worker makes no model that the older could not read.
    plant.send("fan-1", 2100, partition=ours)
    wait_for(lambda: "an earlier release owns" in newer.log, "the fit to be put off")
    plant.alarm("pump-2", FAULT, partition=theirs)
    assert older.metric("models_damaged") == 0
    assert not site.records("residuals", asset="fan-1", status="ok")

    # The older worker is given partitions that the newer has saved. It says so, and waits.
    newer.kill()
    plant.send("pump-1", 300, FAULT, saved=False, partition=ours)
    wait_for(lambda: "wait for their checkpoints" in older.get("/readyz")[1], "it to wait")
    wait_for(lambda: older.metric("partitions_paused"), "the partitions to be paused")
    assert "afresh" not in older.log

    assert older.stop() == 0
    site.start()
    plant.send("pump-1", 900, partition=ours)
    assert plant.events("pump-1") == [("raised", alarm_id), ("cleared", alarm_id)]
    site.wait("residuals", asset="fan-1", status="ok")


def test_feedback_waits_for_the_last_older_worker(light_site):
    site, plant = light_site, Plant(light_site)
    site.fit(pump(2000, 0))
    worker = site.start().ready()
    plant.alarm("pump-1", REGIME, partition=0)
    [owner] = site.redis.client.keys("plantwatch:partition:*:1:owner")
    token = site.redis.client.set(owner, "0" * 32, get=True)
    span = {"asset": "pump-1", "start": time_text(300), "end": time_text(899)}
    site.produce("feedback", {"id": "a", "verdict": "normal"} | span)
    worker.wait_metric("feedback_held", 1)
    site.redis.client.set(owner, token)
    assert site.wait("feedback_results")[0]["status"] == "applied"


def test_a_partition_that_a_later_release_saved_is_left_alone(light_site):
    site, plant, redis = light_site, Plant(light_site), light_site.redis.client
    site.fit(pump(2000, 0))
    worker = site.start().ready()
    alarm_id = plant.alarm("pump-1", FAULT, partition=0)
    worker.stop()
    [position] = redis.keys("plantwatch:partition:*:0:position")
    redis.hset(position, "generation", GENERATION + 1)
    worker = site.start()
    wait_for(lambda: "a later release has saved it" in worker.log, "the worker to say why")
    worker.wait_metric("partitions_paused", 1)
    redis.hset(position, "generation", GENERATION)
    worker.wait_metric("alarm_info", 1, alarm_id=alarm_id)
