"""The demo's story. Every line that reports something is read back from the worker's topics."""

import time
from collections.abc import Callable

import msgspec
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from worker import kafka
from worker.demo.plant import FAULTS, Machine
from worker.demo.stage import Stage
from worker.messages import AlarmEvent, Feedback, FeedbackResult, Residuals
from worker.pipeline.training import summary
from worker.store.connection import Store
from worker.store.models import Models, fitted
from worker.times import SECOND, to_stamp

_NAMES = ("lorenz-1", "lorenz-2", "throttle-1")
_STRIDE = 500

Say = Callable[[str], None]


def tell(stage: Stage, say: Say, keep: bool) -> None:
    fleet = _Fleet(stage, say)
    lorenz_1, lorenz_2, throttle = fleet.machines

    say("")
    say("1. One model for each kind of machine, from healthy data. No labels, no tuning.")
    models = Models(Store(stage.config.redis))
    for machine in (lorenz_1, throttle):
        model = machine.healthy_model(stage.config)
        models.replace(machine.kind, *fitted(model, "fit", "demo", summary(model)))
        say(f"   {machine.kind}: {summary(model)}")
    stage.wait(stage.is_ready, "the worker")

    fleet.act("2. The fleet runs healthy. A score of 1 is the alarm threshold.", 1_000)

    throttle.changes = FAULTS["throttle"]
    fleet.act("3. A fault: the torque constant of throttle-1's motor rises by 30%.", 1_000)
    throttle.changes = {}
    fleet.act("4. The motor is repaired.", 1_000)

    lorenz_1.changes = {"sigma": 8}
    fleet.act("5. lorenz-1 moves to a new regime on purpose (σ from 12 to 8).", 6_000)
    fleet.answer('6. The operator closes the ticket as "normal".', lorenz_1, "new set-point")

    lorenz_2.changes = {"sigma": 8}
    fleet.act("7. lorenz-2 moves to that regime too. It shares the model, and the lesson.", 1_500)

    lorenz_1.changes = FAULTS["lorenz"]
    fleet.act("8. A true fault on lorenz-1 (β from 8/3 to 10/3).", 1_500)

    say("")
    if keep:
        fleet.keep_running()
    say("That is all. `plantwatch demo --keep` leaves it running for you to explore.")


class _Fleet:
    def __init__(self, stage: Stage, say: Say) -> None:
        self._stage, self._say, self._topics = stage, say, stage.config.topics
        start = (int(time.time()) - 600) * SECOND
        self.machines = [Machine(name, start) for name in _NAMES]
        self._producer = kafka.producer(stage.config)
        self._consumer = kafka.consumer(stage.config, "-demo", **{"fetch.wait.max.ms": 10})
        self._consumer.assign(
            [
                TopicPartition(topic, number, OFFSET_BEGINNING)
                for topic in (
                    self._topics.residuals,
                    self._topics.alarms,
                    self._topics.feedback_results,
                )
                for number in self._producer.list_topics(topic, 10).topics[topic].partitions
            ]
        )
        self._latest: dict[str, Residuals] = {}
        self._open: dict[str, AlarmEvent] = {}
        self._results: list[FeedbackResult] = []

    def act(self, title: str, rows: int) -> None:
        self._say("")
        self._say(title)
        for _ in range(rows // _STRIDE):
            for machine in self.machines:
                machine.send(self._producer, self._topics.sources[0], _STRIDE)
            self._stage.wait(self._caught_up, "scores")
        latest = (self._latest[machine.name] for machine in self.machines)
        self._say("   " + "   ".join(f"{r.asset}: {r.status} {r.score:.2f}" for r in latest))

    def answer(self, title: str, machine: Machine, label: str) -> None:
        self._say("")
        self._say(title)
        if machine.name not in self._open:
            self._say(f"   {machine.name} has no open alarm to answer")
            return
        alarm_id = self._open[machine.name].alarm_id
        feedback = Feedback("DEMO-1/1", "normal", alarm_id, label=label, ticket="DEMO-1")
        kafka.send(self._producer, self._topics.feedback, b"DEMO-1", msgspec.json.encode(feedback))
        self._stage.wait(self._has_answer, "the learner")
        self._stage.wait(lambda: self._has_version(machine), "the new version")

    def keep_running(self) -> None:
        config = self._stage.config
        self._say("Still running. Press Ctrl-C to stop.")
        self._say(f"   Kafka    {config.kafka.bootstrap_servers}")
        self._say(f"   Redis    {config.redis.url}")
        self._say(f"   Metrics  http://{config.http.listen}/metrics")
        self._say(f"   Try      plantwatch models --config {self._stage.config_file}")
        while self._stage.worker.poll() is None:
            for machine in self.machines:
                machine.send(self._producer, self._topics.sources[0], SECOND // 5 // machine.period)
            self._read()
            time.sleep(0.2)

    def _has_answer(self) -> bool:
        self._read()
        return bool(self._results)

    def _has_version(self, machine: Machine) -> bool:
        for each in self.machines:
            each.send(self._producer, self._topics.sources[0], 10)
        self._read()
        return self._latest[machine.name].model_version == self._results[-1].model_version

    def _caught_up(self) -> bool:
        self._read()
        return all(
            (latest := self._latest.get(machine.name))
            and latest.status != "learning"
            and machine.stamp - to_stamp(latest.ts) <= 100 * machine.period
            and (latest.status == "alarm") == (machine.name in self._open)
            for machine in self.machines
        )

    def _read(self) -> None:
        for message in self._consumer.consume(1_000, 0.02):
            body = message.value() or b""
            if message.topic() == self._topics.residuals:
                record = msgspec.json.decode(body, type=Residuals)
                self._latest[record.asset] = record
            elif message.topic() == self._topics.alarms:
                self._show(msgspec.json.decode(body, type=AlarmEvent))
            elif not message.error():
                result = msgspec.json.decode(body, type=FeedbackResult)
                self._results.append(result)
                self._say(f"   {result.status} as version {result.model_version}: {result.reason}")

    def _show(self, event: AlarmEvent) -> None:
        if event.event == "cleared":
            self._open.pop(event.asset, None)
            self._say(f"   CLEARED {event.asset}")
        elif event.event == "updated":
            self._say(f"   UPDATED {event.asset}: now {event.severity}")
        else:
            self._open[event.asset] = event
            cause = event.sensors[0]
            self._say(
                f"   ALARM {event.asset}, {event.severity}, {cause.share:.0%} from {cause.name}:"
            )
            self._say(f"      {cause.explanation}")
