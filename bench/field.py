"""Months and years of real plants, judged as a control room would, beside two baselines."""

import argparse
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from threadpoolctl import threadpool_limits

from bench import monitors, records
from bench.measures import print_table
from bench.records import Record
from detector import Detector
from detector.support.arrays import Floats
from worker.backtest.run import backtest
from worker.config.schema import AssetClass, Config
from worker.intake.samples import Samples
from worker.times import SECOND, to_stamp
from worker.training.fitting import train
from worker.training.model import Release

OURS = "**Plantwatch**"
BASELINES = {"PCA": monitors.pca, "Boosted trees": monitors.boosted}
MARGINS = (1.5, 3)
AS_FITTED = Config(assets=[AssetClass(match="*", refit=False)])
"""The model stays as it is, as the baselines do. `bench.answers` has one that goes on learning."""


def fitted(record: Record) -> Detector:
    return Detector.fit(record.train, record.sensors, period_s=record.period_s)


def through_backtest(record: Record) -> Counter[str]:
    """By way of the worker's time grid, which bridges short gaps with the last values."""
    config, period = AS_FITTED, round(record.period_s * SECOND)

    def samples(rows: Floats) -> Samples:
        sent = np.flatnonzero(~np.isnan(rows).all(axis=1))
        return Samples.of_table(sent * period, record.sensors, rows[sent])

    kind = config.class_of("")
    release = Release("", 1, "", train({"": samples(record.train)}, config, kind))

    def score(rows: Floats) -> SimpleNamespace:
        [run] = backtest({"": samples(rows)}, {"": release}, config)
        at = (np.searchsorted(run.stamps, np.arange(len(rows)) * period, "right") - 1).clip(0)
        told = [to_stamp(e.ts) for e in run.events if e.is_news]
        places = np.searchsorted(
            np.flatnonzero(~np.isnan(rows).all(axis=1)), np.array(told) / period
        )
        raised = np.zeros(len(rows), np.bool_)
        raised[np.flatnonzero(~np.isnan(rows).all(axis=1)).take(places, mode="clip")] = True
        columns = np.array([record.sensors.index(name) for name in run.sensors])
        leading = np.eye(rows.shape[1])[columns[run.top_sensor[at]]] * run.score[at, None]
        return SimpleNamespace(
            ready=run.ready[at], alarm=run.alarm[at] > 0, raised=raised, by_sensor=leading
        )

    return records.count(record, score)


def measure(record: Record, baselines: bool) -> dict[str, Counter[str]]:
    with threadpool_limits(1):
        found = {OURS: records.count(record, fitted(record).score)}
        found["Plantwatch, through `backtest`"] = through_backtest(record)
        for name, method in BASELINES.items() if baselines else ():
            monitor = monitors.Monitor(method, record.train)
            for margin in MARGINS:
                score = partial(monitor.score, margin=margin)
                found[f"{name}, margin {margin}"] = records.count(record, score)
    return found


def total(counts: Iterable[Counter[str]]) -> Floats:
    return records.figures(sum(counts, Counter[str]()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", type=Path, help="their folder: see docs/detection.md")
    parser.add_argument("--no-baselines", action="store_true", help="take two minutes, not ten")
    options = parser.parse_args()
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:  # Polars hangs after a fork.
        job = partial(measure, baselines=not options.no_baselines)
        pending = {
            name: pool.map(job, own) for name, own in records.read_sets(options.records).items()
        }
        sets = {name: list(results) for name, results in pending.items()}
    methods = {
        method: {name: total(each[method] for each in results) for name, results in sets.items()}
        for method in next(iter(sets.values()))[0]
    }
    means = {
        method: np.nanmean(list(by_set.values()), axis=0) for method, by_set in methods.items()
    }
    print_table(
        ["Mean of the sets", *records.FIGURES], ([m, *records.cells(v)] for m, v in means.items())
    )
    for method, by_set in methods.items():
        print_table([method, *records.FIGURES], ([n, *records.cells(v)] for n, v in by_set.items()))


if __name__ == "__main__":
    main()
