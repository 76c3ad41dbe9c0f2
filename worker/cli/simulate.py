"""`plantwatch simulate`"""

import signal
import time
from argparse import Namespace

from worker.cli.output import say
from worker.config.load import load
from worker.demo.plant import FAULTS, Machine, healthy_model
from worker.kafka import clients
from worker.store.connection import Store
from worker.store.models import Models, fitted
from worker.times import SECOND
from worker.training.fitting import summary

_NAMES = ("pump-1", "pump-2", "pump-3", "lorenz-1", "lorenz-2", "throttle-1", "throttle-2")
_HEAD_START = 100  # Rows from before now, so that each machine is past its warm-up at once.
_CYCLE_S, _HEALTHY_S = 300, 240


def run(options: Namespace) -> None:
    """In real time. For the last minute of every five, one machine after another has a fault.

    The pumps send each row of half a minute after a second, so that there is something to see.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    config, start = load(options.config), int(time.time())
    machines = [Machine(name, start * SECOND) for name in _NAMES]
    models = Models(Store(config.redis))
    topic = config.topics.sources[0]
    clients.create_topics(config, [topic])
    for machine in machines:
        machine.period = min(machine.period, SECOND)
        machine.stamp -= _HEAD_START * machine.period
    for name in dict.fromkeys(map(config.model_of, _NAMES)):
        if not models.number(name):
            model = healthy_model([m for m in machines if config.model_of(m.name) == name], config)
            models.replace(name, *fitted(model, "fit", "simulator", summary(model)))
    say(f"sending {', '.join(_NAMES)} to {topic}; the first fault comes in a minute")
    producer = clients.producer(config)
    while True:
        now = time.time()
        turn, second = divmod(int(now - start) + _HEALTHY_S - 60, _CYCLE_S)
        for k, machine in enumerate(machines):
            faulty = second >= _HEALTHY_S and turn % len(machines) == k
            machine.changes = FAULTS[machine.kind] if faulty else {}
            due = min(int(now * SECOND - machine.stamp) // machine.period, 1_000)
            if due > 0 and len(producer) < 10_000:
                machine.send(producer, topic, due)
        producer.poll(0)
        time.sleep(0.2)
