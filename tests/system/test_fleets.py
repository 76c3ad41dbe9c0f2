"""Machines that differ, and models that mature, on real servers with two workers."""

import re

from tests.pumps import DAY, siblings
from tests.servers.support import wait_for
from tests.signals import time_text
from worker.config.schema import Redis
from worker.demo.pump import SENSORS, Pump
from worker.store import histories
from worker.store.connection import Store


class Plant:
    """Pumps that send a row a minute, each to a partition of its choice."""

    def __init__(self, site, seeds):
        self.site, self.sent = site, dict.fromkeys(seeds, 0)
        self.pumps = {seed: Pump(seed, 60) for seed in seeds}

    def send(self, seed, rows, **fault):
        place = {"partition": seed % self.site.partitions, "period_s": 60}
        values = self.pumps[seed].run(rows, **fault)
        self.site.send(f"pump-{seed}", values, self.sent[seed], SENSORS, **place)
        self.sent[seed] += rows

    def scored(self, seed):
        """The asset's latest result, once its rows have been scored."""

        def latest():
            records = self.site.records("residuals", asset=f"pump-{seed}")
            recent = time_text(60 * (self.sent[seed] - 50))
            return [r for r in records[-1:] if r["score"] is not None and r["ts"] >= recent]

        wait_for(latest, f"pump-{seed} to be scored", 120)
        return latest()[0]


def test_newcomers_join_a_fleet_and_an_overhaul_is_learned_and_taken_back(site):
    site.fit_fleet(siblings(), sensors=SENSORS, period_s=60)
    workers, plant = site.start_sharing(2), Plant(site, (10, 11, 12, 13))
    for seed in plant.pumps:
        plant.send(seed, 2_000 + DAY, **({"heat": 22} if seed == 13 else {}))
    assert [plant.scored(seed).get("differs") for seed in plant.pumps] == [
        *[None] * 3,
        ["bearing_c"],
    ]
    assert not site.records("alarms")
    [size] = [s.value for worker in workers for s in worker.series("asset_differs")]
    assert 10 < size < 22
    listed = site.command("models")
    assert re.findall(r"(pump-\d+) +(\w+) .*differs", listed) == [("pump-13", "bearing_c")]
    assert "pump-10 " in listed

    plant.send(10, 600, heat=10)
    [alarm] = site.wait("alarms", asset="pump-10", event="raised")[:1]
    assert alarm["sensors"][0]["name"] == "bearing_c"
    assert "bearing_c is" in site.command(
        "alarms", alarm["alarm_id"], "--report", site.folder / "alarm.html"
    )

    overhaul = time_text(60 * (plant.sent[11] + 200))
    plant.send(11, 2_600, heat=-9)
    assert plant.scored(11)["status"] == "alarm"
    answer = site.command(
        "feedback", "serviced", "--asset", "pump-11", "--start", overhaul, "--ticket", "T-1"
    )
    assert f"anew from its rows since {overhaul}" in answer
    site.wait("alarms", asset="pump-11", reason="serviced")
    for worker in workers:
        worker.kill()
    site.start_sharing(2)
    told = len(site.records("alarms", asset="pump-11", event="raised"))
    plant.send(11, DAY, heat=-9)
    plant.send(12, DAY)
    assert (plant.scored(11)["status"], plant.scored(12)["status"]) == ("ok", "ok")
    assert len(site.records("alarms", asset="pump-11", event="raised")) == told

    assert site.feedback(id="T-1/2", verdict="retract", ticket="T-1")["status"] == "applied"

    def alarms_again():
        plant.send(11, 200, heat=-9)
        return site.records("alarms", asset="pump-11", event="raised")[told:]

    wait_for(alarms_again, "the old part to be back")
    assert not site.records("alarms", asset="pump-12")
    assert {record["model_version"] for record in site.records("residuals", status="ok")} == {1}
    for message, cause in (
        ({"asset": "pump-99"}, "no worker knows"),
        ({"asset": "pump-11", "start": "2199-01-01T00:00Z"}, "future"),
    ):
        assert cause in site.feedback(id=cause, verdict="serviced", **message)["reason"]


def test_a_shared_model_matures_on_all_workers_through_a_kill_and_keeps_its_lessons(site):
    site.configure(commissioning={"rows": 1_500, "days": 4})
    workers, plant = site.start_sharing(2), Plant(site, (1, 2, 3, 4))
    for rows in (1_400, 400):
        for seed in plant.pumps:
            plant.send(seed, rows)
        wait_for(lambda: site.committed() == sum(plant.sent.values()), "checkpoints")
    assert [plant.scored(seed)["maturity"] for seed in plant.pumps] == [0.25] * 4
    assert "from 4 assets, 25% mature" in site.command("models")
    assert workers[0].metric("asset_maturity") == 0.25 * workers[0].metric("assets")

    start = time_text(60 * plant.sent[1])
    plant.send(1, 600, wear=0.35)
    site.wait("alarms", asset="pump-1")
    span = {"asset": "pump-1", "start": start, "end": time_text(60 * plant.sent[1] - 60)}
    assert site.feedback(id="worn", verdict="anomaly", ticket="T-7", **span)["status"] == "applied"
    for seed in plant.pumps:
        plant.send(seed, 900)
    wait_for(lambda: site.committed() == sum(plant.sent.values()), "checkpoints")
    for worker in workers:
        worker.kill()
    workers = site.start_sharing(2)

    for seed in plant.pumps:
        plant.send(seed, 3_400)
    for worker in workers:
        worker.wait_metric("asset_maturity", 2)
    rows = re.search(r"([\d,]+) rows of 8 sensors .* from 4 assets", site.command("models"))[1]
    assert int(rows.replace(",", "")) > 15_000  # More than came after the kill.
    store = Store(Redis(url=site.redis.url))
    wait_for(  # An asset that has met new weather since then keeps a spell in its place.
        lambda: all(each.spell for each in histories.progress(store, "pump").values()),
        "the histories to go",
    )
    plant.send(2, 600, wear=0.35)
    site.wait("alarms", asset="pump-2", resembles="T-7")
    assert site.feedback(id="undo", verdict="retract", ticket="T-7")["status"] == "applied"
