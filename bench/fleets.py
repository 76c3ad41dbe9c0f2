"""One model for machines that differ, commissioning from the first row, and an overhaul."""

import argparse
import logging
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bench import records
from bench.measures import print_table
from bench.records import Record
from detector import Detector
from detector.streaming import DAY_S, joined
from detector.support.arrays import Floats
from worker.backtest.run import Backtest, backtest
from worker.config.schema import AssetClass, Commissioning, Config
from worker.demo.pump import SENSORS, Pump
from worker.intake.samples import Samples
from worker.times import SECOND, to_stamp

FIRST_ROWS = Commissioning().rows
_WEATHER = {"turbines_engie": ("outdoor_c", "wind_ms"), "heating": ("t_amb", "t_ref")}
_FIGURES = "In alarm", "False a month", "Planted", "Named"


def pumps(fleet: int, period_s: float, test_days: float) -> list[Record]:
    """Five, each with two weeks of training."""
    found = []
    for seed in range(100 * fleet, 100 * fleet + 5):
        pump = Pump(seed, period_s, day=120 * fleet)
        train, test = (pump.run(int(days * DAY_S / period_s)) for days in (14, test_days))
        healthy = np.ones(len(test), np.bool_)
        found.append(Record(Path(), list(SENSORS), period_s, train, test, [], healthy))
    return found


def first_rows(rows: Floats) -> Floats:
    return rows[: np.flatnonzero(np.isfinite(rows).any(axis=1))[FIRST_ROWS - 1] + 1]


def left_out(machines: list[Record], number: int) -> dict[str, Counter[str]]:
    own, others = machines[number], [m.train for k, m in enumerate(machines) if k != number]
    fit = partial(Detector.fit, sensors=own.sensors, period_s=own.period_s)
    fleet = Detector.fit_fleet(others, own.sensors, period_s=own.period_s)
    models = {
        "itself": fit(own.train),
        "its siblings, pooled": fit(joined(others)),
        "**its siblings, with its calibration**": fleet.adapted(first_rows(own.train)),
    }
    return {name: records.count(own, model.score) for name, model in models.items()}


def leave_one_out(pool: Executor, sets: dict[str, list[list[Record]]]) -> Iterator[list[str]]:
    for name, fleets in sets.items():
        jobs = [pool.submit(left_out, fleet, k) for fleet in fleets for k in range(len(fleet))]
        results = [job.result() for job in jobs]
        for way in results[0]:
            total = sum((result[way] for result in results), Counter[str]())
            cells = dict(zip(records.FIGURES, records.cells(records.figures(total)), strict=True))
            yield [name, way, *(cells[figure] for figure in _FIGURES)]


def reported(fleet: int) -> list[int]:
    """Of twenty newcomers to a fleet of four, those said to differ: healthy, then by fault."""
    rows = [Pump(seed, 60).run(7 * 1_440) for seed in range(100 * fleet, 100 * fleet + 4)]
    model, counts = Detector.fit_fleet(rows, SENSORS, period_s=60), []
    faults: list[dict[str, float]] = [{}, {"heat": 10}, {"heat": 20}, {"wear": 0.3}]
    for fault in faults:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            told = []
            for seed in range(100 * fleet + 10, 100 * fleet + 30):
                caught.clear()
                model.adapted(Pump(seed, 60).run(FIRST_ROWS, **fault))
                told.append(bool(caught))
        counts.append(sum(told))
    return counts


def commissioned(rows: Floats, sensors: list[str], period_s: float, config: Config) -> Backtest:
    stamps = (np.arange(len(rows)) * period_s + DAY_S).astype(np.int64) * SECOND
    return backtest({"asset": Samples.of_table(stamps, sensors, rows)}, {}, config)[0]


def days_told(run: Backtest) -> Floats:
    told = [to_stamp(e.ts) for e in run.events if e.is_news]
    return np.array(told) / SECOND / DAY_S - 1


def from_the_first_row(seed: int) -> list[float]:
    """Alarms and time in alarm of 30 healthy days, then whether each fault is caught."""

    config = Config(assets=[AssetClass(match="*", refit=False)])

    def run(*stretches: tuple[float, float]) -> Backtest:
        pump = Pump(seed, 10, day=37 * seed)
        rows = [pump.run(int(days * DAY_S / 10), heat=heat) for days, heat in stretches]
        return commissioned(np.vstack(rows), list(SENSORS), 10, config)

    healthy, faulty = run((30, 0), (2, 6)), run((1.3, 0), (0.5, 25), (14.2, 0), (2, 6))
    told, after_fault = days_told(healthy), days_told(faulty)
    return [
        (told < 30).sum(),
        (healthy.alarm[: 30 * DAY_S // 10] > 0).mean(),
        (told >= 30).any(),
        ((after_fault >= 1.3) & (after_fault < 1.8)).any(),
        (after_fault >= 16).any(),
    ]


def on_records(machines: list[Record], weather: tuple[str, ...]) -> list[str]:
    """The time in alarm of the test rows, if commissioning began at the first training row."""
    shares = []
    for context, days in (((), 14), (weather, 14), ((), 365)):
        config = Config(
            assets=[AssetClass(match="*", context=context, refit=False)],
            commissioning=Commissioning(days=days),
        )
        counts = np.zeros(2)
        for own in machines:
            run = commissioned(np.r_[own.train, own.test], own.sensors, own.period_s, config)
            row = np.rint((run.stamps / SECOND - DAY_S) / own.period_s).astype(int) - len(own.train)
            counted = (row >= 0) & own.healthy[row.clip(0, len(own.test) - 1)]
            counts += (run.alarm[counted] > 0).sum(), counted.sum()
        shares.append(f"{counts[0] / counts[1]:.1%}")
    return shares


def overhauled(record: Record) -> Iterator[list[str]]:
    """After its last recorded fault and the repair."""
    after = record.test[record.events[-1].stop :][
        record.healthy[record.events[-1].stop :].argmax() :
    ]
    model, first = (
        Detector.fit(record.train, record.sensors, period_s=record.period_s),
        first_rows(after),
    )
    later = np.isfinite(after).any(axis=1) & (np.arange(len(after)) >= len(first))
    for name, used in (("nobody tells it", model), ("serviced", model.adapted(first))):
        scores = used.score(after)
        yield [name, f"{scores.alarm[later].mean():.1%}", str(scores.raised[later].sum())]


def _quiet() -> None:
    threadpool_limits(1)
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", type=Path, help="their folder: see docs/detection.md")
    real = records.read_sets(parser.parse_args().records)
    sets = {"pumps, 1 min": [pumps(k, 60, 60) for k in (0, 1)], "pumps, 10 s": [pumps(2, 10, 20)]}
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=_quiet) as pool:
        rows = leave_one_out(pool, sets | {name: [real[name]] for name in _WEATHER})
        print_table(["Fleet", "Fitted on", *_FIGURES], rows)
        counts = np.sum(list(pool.map(reported, range(10))), axis=0) / 200
        header = ["Healthy", "Bearing 10 °C hot", "20 °C hot", "30% worn"]
        print_table(header, [[f"{share:.1%}" for share in counts]])
        found = np.array(list(pool.map(from_the_first_row, range(20))), float)
        print_table(
            ["Alarms", "At most two", "In alarm", "Under 1%", "6 °C", "Gross", "6 °C after it"],
            [
                [
                    f"{found[:, 0].mean():.2f}",
                    str((found[:, 0] <= 2).sum()),
                    f"{found[:, 1].mean():.2%}",
                    str((found[:, 1] < 0.01).sum()),
                    *(f"{count:.0f}" for count in found[:, 2:].sum(axis=0)),
                ]
            ],
        )
        shares = pool.map(on_records, [real[name] for name in _WEATHER], _WEATHER.values())
        header = ["In alarm", "14 days", "14 days, with context", "365 days"]
        print_table(header, ([name, *own] for name, own in zip(_WEATHER, shares, strict=True)))
    print_table(["EDP's T01", "In alarm", "Told"], overhauled(real["turbines_edp"][0]))


if __name__ == "__main__":
    main()
