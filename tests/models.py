"""Pump rows as the pipeline takes them."""

import numpy as np

from tests.signals import PUMP_SENSORS, START
from worker.backtest.run import backtest
from worker.config.schema import Config
from worker.intake.samples import Samples
from worker.training.fitting import train
from worker.training.model import Release

CONFIG = Config()


def table(rows, first=0):
    return Samples.of_table((START + first + np.arange(len(rows))) * 10**6, PUMP_SENSORS, rows)


def fitted(rows, config=CONFIG):
    return Release("pump", 1, "digest", train({"pump": table(rows)}, config, config.class_of("")))


def backtested(asset, samples, release, config=CONFIG):
    return backtest({asset: samples}, {asset: release}, config)[0]
