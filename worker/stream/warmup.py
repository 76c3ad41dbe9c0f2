"""Loading the compiled kernels before the first message, or compiling them if there is no cache."""

import os
import subprocess
import sys

import numpy as np

from detector import Settings
from detector.streaming import Tracker, fit, is_compiled, learn_anomaly
from worker.backtest.run import backtest
from worker.config.schema import Config
from worker.intake import native
from worker.intake.decoder import Decoder
from worker.intake.samples import Samples
from worker.rows.sampling import Sampling
from worker.scoring import residual_text
from worker.times import SECOND
from worker.training.fitting import to_rows, train
from worker.training.model import Release

_SENSORS, _ROWS = ("a", "b"), np.random.default_rng(0).normal(size=(400, 2))


def warm_up() -> None:
    if not is_compiled():  # Another process compiles the worker's own kernels meanwhile.
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        with subprocess.Popen([sys.executable, "-P", "-m", __name__], env=environment):
            fit(_ROWS, _SENSORS, Settings(), None, [])
    config, samples = Config(), _run_own_kernels()
    model = train({"a": samples, "b": samples}, config, config.class_of(""))
    backtest({"a": samples}, {"a": Release("", 0, "", model)}, config)
    Tracker(model.detector).review(0)
    learn_anomaly(model.detector, _ROWS[:100] + 10)


def compile_if_new() -> None:
    """All kernels, so that no later command has to wait for one."""
    if not is_compiled():
        warm_up()


def _run_own_kernels() -> Samples:
    config, rows = Config(), (dict(zip(_SENSORS, row, strict=True)) for row in _ROWS.tolist())
    payloads = [native.encode("a", k * SECOND, row) for k, row in enumerate(rows)]
    samples = Decoder(config).decode(payloads, lambda _: None).samples
    to_rows(samples, _SENSORS, Sampling.of_arrivals([samples], [*_SENSORS]), config.class_of(""))
    residual_text.templates(np.zeros((1, 1, 4)), np.zeros((1, 1)), np.zeros((1, 1)))
    return samples


if __name__ == "__main__":
    _run_own_kernels()
