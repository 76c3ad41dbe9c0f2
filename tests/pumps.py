"""Fleets of the demo's pumps, as the pipeline takes them."""

import numpy as np

from tests.signals import START
from worker.config.schema import AssetClass, Config
from worker.demo.pump import SENSORS, Pump
from worker.intake.samples import Samples
from worker.training.fitting import train
from worker.training.model import Release

FLOW, BEARING = SENSORS.index("flow_m3h"), SENSORS.index("bearing_c")
FLEET = Config(assets=[AssetClass(match="pump-*", model="pump")])
DAY = 1_440  # Rows, at one a minute.


def siblings(seeds=(1, 2, 3, 4), days=5):
    return {f"pump-{seed}": Pump(seed, 60).run(days * DAY) for seed in seeds}


def samples(rows, first=0, period_s=60):
    stamps = (START + period_s * (first + np.arange(len(rows)))) * 10**6
    return Samples.of_table(stamps, SENSORS, rows)


def fleet_release(machines, version=1):
    model = train({name: samples(rows) for name, rows in machines.items()}, FLEET, FLEET.assets[0])
    return Release("pump", version, f"digest {version}", model)
