"""Loading the compiled kernels before the first message, or compiling them if there is no cache."""

import numpy as np

from detector.streaming import Tracker, learn_anomaly
from worker.backtest.run import backtest
from worker.config.schema import Config
from worker.intake import native
from worker.intake.decoder import Decoder
from worker.times import SECOND
from worker.training.fitting import train
from worker.training.model import Release


def warm_up() -> None:
    config, rows = Config(), np.random.default_rng(0).normal(size=(400, 2))
    payloads = [
        native.encode("a", k * SECOND, {"a": a, "b": b}) for k, (a, b) in enumerate(rows.tolist())
    ]
    samples = Decoder(config).decode(payloads, lambda _: None).samples
    model = train({"a": samples, "b": samples}, config, config.class_of(""))
    backtest({"a": samples}, {"a": Release("", 0, "", model)}, config)
    Tracker(model.detector).review(0)
    learn_anomaly(model.detector, rows[:100] + 10)
