"""Long, seeded sequences of all that can happen to assets, against a model of what must hold.

- A fault that is there throughout is in alarm, unless a person has called it normal or serviced.
- A healthy sibling stays quiet.
- Nothing lasting is left in Redis once all is removed.

`LIVES=200 pytest tests/assets/test_any_life.py` draws more of them.
"""

import os
import random

import pytest

from tests.assets.plant import fit
from tests.pumps import DAY, siblings
from worker.demo.pump import SENSORS, Pump
from worker.store.services import Services

FEWER = tuple(name for name in SENSORS if name != "motor_c")
FAULTS = {"pump-2": 12, "pump-9": 12, "fan": 40}
"""Degrees of heat: on a member of the fleet's fits, on a newcomer, and on an asset with a model of
its own. That one is provisional, and alarms on gross faults alone."""
HEALTHY = "pump-10"
STEPS = 30


@pytest.fixture(scope="session")
def fits(fleet):
    machines = siblings(days=4)
    return [
        fleet,
        fit(machines, FEWER),
        fit(siblings((1, 5, 6))),
        fit({"pump-1": Pump(1, 60).run(7 * DAY)}),
    ]


class Life:
    def __init__(self, plant, fits, seed):
        self.plant, self.fits, self.random = plant, fits, random.Random(seed)
        self.pumps = {
            name: Pump(seed, 60)
            for name, seed in zip([*FAULTS, HEALTHY], (2, 9, 1, 10), strict=True)
        }
        self.sensors, self.periods = (
            dict.fromkeys(self.pumps, SENSORS),
            dict.fromkeys(self.pumps, 60),
        )
        self.verdicts, self.excused_for_good = [], set()
        self.done = []
        plant.configure(commissioning={"days": 4})
        plant.publish(self.random.choice(fits[:2]))
        for name in self.pumps:
            self.send(name, 2_500, healthy=True)
        for name in FAULTS:
            self.send(name, 400)

    def send(self, name, rows, healthy=False, save=True):
        pump, period_s = self.pumps[name], self.periods[name]
        back = int(pump._day) - 100  # To stay in the season of the fits.
        pump._period_s, pump._day, pump._stopped_until = (
            period_s,
            pump._day - back,
            pump._stopped_until - back,
        )
        values = pump.run(rows * 60 // period_s, heat=0 if healthy else FAULTS.get(name, 0))
        return self.plant.send(name, values, period_s, self.sensors[name], save)

    def is_excused(self, name):
        """A verdict stands, or a model has been fitted on the asset while one did."""
        plant, model = self.plant, self.plant.config.model_of(name)
        versions = filter(None, map(plant.models.current, (model, f"{model}@{name}")))
        is_normal = any(lesson.verdict == "normal" for v in versions for lesson in v.lessons)
        if is_normal or name in Services(plant.store).by_asset():
            if model == name:
                self.excused_for_good.add(name)
            return True
        return name in self.excused_for_good

    def check(self):
        for name in FAULTS:
            if not self.is_excused(name):
                # A stop hides a hot bearing for some hours.
                assert any(self.send(name, 250) for _ in range(4)), self.story(name)
        self.send(HEALTHY, 100)
        assert (self.plant.alarms(HEALTHY), self.plant.failures) == ([], 0), self.story(HEALTHY)

    def story(self, name):
        asset, versions = (
            self.plant.asset(name),
            self.plant.models.history(self.plant.config.model_of(name)),
        )
        lines = [*self.done, asset.state, *((v.cause, v.effect) for v in versions)]
        lines += [
            (e.event, e.reason, e.ts, e.model_version)
            for e in self.plant.events
            if e.asset == name and e.event != "updated"
        ]
        return "\n".join(map(str, [name, *lines]))

    def step(self):
        action, name = self.random.choice(self.ACTIONS), self.random.choice([*self.pumps])
        self.done.append((action.__name__, name))
        for each in FAULTS:
            self.is_excused(each)
        action(self, name)
        self.check()

    def send_for_long(self, name):
        """Enough for a calibration, or for a model's next fit."""
        for each in {name, self.random.choice([*FAULTS])}:
            self.send(each, 2_300)

    def mature(self, _):
        for _ in range(3):
            self.send("fan", 1_500, healthy=True)

    def fall_silent(self, name):
        """Its alarm has ended before, so it is forgotten, and it comes back with the fault."""
        self.send(name, 700, healthy=True)
        self.plant.fall_silent()
        self.send(name, 2_300)

    def add_or_drop_a_sensor(self, name):
        self.sensors[name] = FEWER if self.sensors[name] == SENSORS else SENSORS

    def change_rate(self, name):
        self.periods[name] = self.random.choice([20, 60, 120])

    def give_a_verdict(self, name):
        name, verdict = (
            name if name in FAULTS else "pump-9",
            self.random.choice(["normal", "anomaly", "serviced"]),
        )
        start = self.plant.now(name)
        self.send(name, 400)
        about = {} if verdict == "serviced" else {"start": start, "end": self.plant.now(name)}
        scope = self.random.choice(["asset", "asset", "model"])
        answer = self.plant.answer(verdict, asset=name, scope=scope, **about)
        self.verdicts += [answer.id] * (answer.status != "refused")

    def retract(self, _):
        while self.verdicts:
            self.plant.answer(
                "retract", retracts=self.verdicts.pop(self.random.randrange(len(self.verdicts)))
            )

    def refit(self, _):
        self.plant.publish(self.random.choice(self.fits))

    def roll_back(self, name):
        models, model = self.plant.models, self.plant.config.model_of(name)
        kept = [v.number for v in models.history(model) if models.holds(model, v.base)]
        if kept:
            self.plant.command("models", "rollback", model, self.random.choice(kept))

    def change_the_config(self, name):
        classes = [{"match": "pump-*", "model": "pump"}]
        if name in FAULTS and name != "fan":
            classes.insert(
                0, {"match": name} | self.random.choice([{}, {"model": "pump", "adapt": True}])
            )
        was_excused = self.is_excused(name)
        self.plant.configure(assets=classes)
        if was_excused and self.plant.config.model_of(name) == name:
            self.excused_for_good.add(name)

    def move_partition(self, name):
        self.plant.homes[name] = self.random.randrange(self.plant.site.partitions)
        self.send(name, 2_300)

    def crash(self, name):
        self.send(name, 900, save=False)
        self.plant.restart()

    ACTIONS = (
        *(send_for_long, mature, fall_silent, add_or_drop_a_sensor, change_rate, give_a_verdict),
        *(give_a_verdict, retract, refit, roll_back, change_the_config, move_partition, crash),
    )

    def end(self):
        plant = self.plant
        for name in self.pumps:
            plant.command("assets", "remove", name)
        for model in plant.models.pointers():
            plant.command("models", "delete", model)
        assert plant.lasting_keys() == [], self.done
        assert not any(map(plant.open_alarms, self.pumps)), self.done


@pytest.mark.parametrize("seed", range(int(os.environ.get("LIVES", "2"))))
def test_no_fault_is_learned_by_accident(plant, fits, seed):
    life = Life(plant, fits, seed)
    for _ in range(STEPS):
        life.step()
    life.end()
