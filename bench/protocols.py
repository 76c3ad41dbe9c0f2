"""The data sets, and which rows of each are fitted on, scored and counted."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from detector.support.arrays import Bools, Floats
from worker.demo.simulators import Lorenz, Throttle

RUN_ROWS = 20_001
SETTLING_ROWS = 500
LORENZ_FAULTS = {"σ = 8": {"sigma": 8}, "ρ = 26": {"rho": 26}, "β = 10/3": {"beta": 10 / 3}}
THROTTLE_FAULTS = {
    "K_b": {"k_b": 0.1051 * 1.3},
    "K_t": {"k_t": 0.1045 * 1.3},
    "L_a": {"l_a": 0.003 * 1.3},
}


class Run(NamedTuple):
    """Scored from its first row, and counted from row `first`."""

    name: str
    rows: Floats
    faulty: Bools
    first: int


class Case(NamedTuple):
    train: Floats
    runs: list[Run]


def data_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, help="the folder of public data: see docs/detection.md")


def lorenz_training(data: Path) -> Floats:
    return pl.read_csv(data / "lorenz" / "df_train.csv").select("x1", "x3").to_numpy(order="c")


def with_noise(rows: Floats, like: Floats, seed: int, share: float = 0.02) -> Floats:
    noise: Floats = np.random.default_rng(seed).normal(0, share * like.std(axis=0), rows.shape)
    return rows + noise


def lorenz(data: Path, noise: float = 0.0) -> list[Case]:
    train = lorenz_training(data)
    runs = _runs(Lorenz, LORENZ_FAULTS)
    noisy = [r._replace(rows=with_noise(r.rows, train, k, noise)) for k, r in enumerate(runs, 1)]
    return [Case(with_noise(train, train, 0, noise), noisy)]


def throttle() -> list[Case]:
    return [Case(Throttle(0).run(RUN_ROWS), _runs(Throttle, THROTTLE_FAULTS))]


def skab(data: Path) -> list[Case]:
    cases = []
    for path in sorted((data / "skab").glob("*/[0-9]*.csv")):
        frame = pl.read_csv(path, separator=";", infer_schema_length=None)
        rows = frame.drop("datetime", "anomaly", "changepoint").to_numpy(order="c")
        run = Run(f"{path.parent.name}/{path.stem}", rows, frame["anomaly"].to_numpy() > 0, 400)
        cases.append(Case(rows[:400], [run]))
    return cases


def skab_healthy(data: Path) -> Floats:
    path = data / "skab" / "anomaly-free" / "anomaly-free.csv"
    return (
        pl.read_csv(path, separator=";", infer_schema_length=None)
        .drop("datetime")
        .to_numpy(order="c")
    )


def tennessee(data: Path) -> list[Case]:
    with np.load(data / "tep" / "tep.npz") as arrays:
        tests = {f"fault {k}": arrays[f"test_{k:02}"].astype(float) for k in range(1, 22)}
        runs = [Run(name, rows, np.arange(len(rows)) >= 160, 0) for name, rows in tests.items()]
        return [Case(arrays["train"].astype(float), runs)]


def server_machines(data: Path) -> Iterator[dict[str, Floats]]:
    for path in sorted((data / "smd").glob("*.npz")):
        with np.load(path) as arrays:
            yield dict(arrays)


def _runs(system: type[Lorenz | Throttle], faults: dict[str, dict[str, float]]) -> list[Run]:
    changes = {"healthy 1": {}, "healthy 2": {}} | faults
    return [
        Run(name, system(seed).run(RUN_ROWS, **own), np.full(RUN_ROWS, bool(own)), SETTLING_ROWS)
        for seed, (name, own) in enumerate(changes.items(), 1)
    ]
