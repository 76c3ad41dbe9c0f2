"""Simulated machines that send their sensors to Kafka."""

import zlib
from typing import Any

import msgspec
import numpy as np
from confluent_kafka import Producer

from worker.config.schema import Config
from worker.demo import pump, simulators
from worker.intake.samples import Samples
from worker.times import SECOND
from worker.training.fitting import train
from worker.training.model import Model

_SYSTEMS: dict[str, tuple[Any, tuple[str, ...], int]] = {
    "lorenz": (simulators.Lorenz, simulators.LORENZ_SENSORS, 10_000),
    "throttle": (simulators.Throttle, simulators.THROTTLE_SENSORS, 20_000),
    "pump": (pump.Pump, pump.SENSORS, 30 * SECOND),
}
FAULTS = {"pump": {"heat": 14.0}, "lorenz": {"beta": 10 / 3}, "throttle": {"k_t": 0.1045 * 1.3}}

_SETTLING_ROWS = 1_500
_TRAINING_ROWS = 20_000


class Machine:
    """Its name begins with its system, as in lorenz-1. `changes` holds its changed constants."""

    def __init__(self, name: str, start: int) -> None:
        self.name, self.stamp = name, start
        self.kind = name.partition("-")[0]
        self.changes: dict[str, float] = {}
        system, self.sensors, self.period = _SYSTEMS[self.kind]
        self._system = system(zlib.crc32(name.encode()))
        self._system.run(_SETTLING_ROWS)

    def send(self, producer: Producer, topic: str, rows: int) -> None:
        for row in self._system.run(rows, **self.changes).round(4).tolist():
            values = dict(zip(self.sensors, row, strict=True))
            message = {"asset": self.name, "ts": self.stamp / SECOND, "values": values}
            producer.produce(topic, msgspec.json.encode(message), self.name.encode())
            self.stamp += self.period
        producer.poll(0)

    def go_offline(self, rows: int) -> None:
        self._system.run(rows, **self.changes)
        self.stamp += rows * self.period

    def healthy_samples(self) -> Samples:
        rows = self._system.run(_TRAINING_ROWS)
        return Samples.of_table(np.arange(len(rows)) * self.period, self.sensors, rows)


def healthy_model(machines: list[Machine], config: Config) -> Model:
    """Pumps differ, so each has a calibration. The paper's systems are all the same."""
    first = machines[0]
    fitted_on = machines if first.kind == "pump" else [first]
    feeds = {machine.name: machine.healthy_samples() for machine in fitted_on}
    return train(feeds, config, config.class_of(first.name))
