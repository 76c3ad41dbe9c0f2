"""Detection beside the baselines, on the paper's two systems and on plant data."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from sklearn.metrics import roc_auc_score

from bench import plots, protocols
from bench.baselines import BASELINES, Baseline
from bench.measures import Counts, print_table
from bench.protocols import Case
from detector import Detector, Settings
from detector.support.arrays import Bools, Floats

OURS = {"`Settings.paper`": Settings.paper(), "**Plantwatch**": Settings()}
SMOOTHINGS = (500, 1_000, 5_000)


class Scored(NamedTuple):
    """The counted rows of one run."""

    score: Floats
    alarm: Bools
    faulty: Bools


def ours(cases: list[Case], settings: Settings) -> list[Scored]:
    scored = []
    for case in cases:
        model = Detector.fit(case.train, settings=settings)
        for run in case.runs:
            scores = model.score(run.rows)
            scored.append(
                Scored(*(a[run.first :] for a in (scores.score, scores.alarm, run.faulty)))
            )
    return scored


def theirs(cases: list[Case], baseline: Baseline) -> list[Scored]:
    """The best, by its AUC on the test rows, of two frame lengths and two ways to smooth."""
    long = len(cases[0].train) > 10_000
    setups = (
        s
        for lags in ((4, 20) if long else (0, 2))
        for s in _setups(cases, baseline, lags, 100 if long else 20)
    )
    return max(setups, key=auc)


def _setups(
    cases: list[Case], baseline: Baseline, lags: int, window: int
) -> Iterator[list[Scored]]:
    """Fitted on three quarters of the healthy rows. The threshold is the peak on the rest."""
    by_smoothing: dict[str, list[Scored]] = {"max": [], "mean": []}
    for case in cases:
        mean, deviation = case.train.mean(axis=0), case.train.std(axis=0).clip(1e-9)
        fitted, held = np.split((case.train - mean) / deviation, [len(case.train) * 3 // 4])
        score = baseline(fitted, lags)
        healthy, raws = (
            score(held)[lags:],
            [score((run.rows - mean) / deviation) for run in case.runs],
        )
        for how, scored in by_smoothing.items():
            threshold = smoothed(healthy, window, how)[window:].max()
            for run, raw in zip(case.runs, raws, strict=True):
                ratio = smoothed(raw, window, how)[run.first :] / threshold
                scored.append(Scored(ratio, ratio > 1, run.faulty[run.first :]))
    yield from by_smoothing.values()


def smoothed(score: Floats, window: int, how: str = "max") -> Floats:
    result: Floats = getattr(pl.Series(score), f"rolling_{how}")(window, min_samples=1).to_numpy()
    return result


def auc(runs: list[Scored], max_fpr: float | None = None, smoothing: int = 1) -> float:
    score = np.concatenate([smoothed(run.score, smoothing) for run in runs])
    return float(
        roc_auc_score(np.concatenate([run.faulty for run in runs]), score, max_fpr=max_fpr)
    )


def counts(runs: list[Scored]) -> Counts:
    return Counts.of(*(np.concatenate(column) for column in list(zip(*runs, strict=True))[1:]))


def long_records(data: Path) -> Iterator[str]:
    for machine in protocols.server_machines(data):
        scores = Detector.fit(machine["train"]).score(machine["test"])
        events = list(zip(machine["events"], machine["faulty"], strict=True))
        hits = sum(
            bool(true[scores.by_sensor[a:b].mean(axis=0).argmax()]) for (a, b), true in events
        )
        false = scores.alarm[machine["label"] == 0].mean()
        yield f"SMD: first sensor true in {hits} of {len(events)} events; FAR {false:.0%}"
    healthy = protocols.skab_healthy(data)
    for rows in (2_000, 4_000):
        false = Detector.fit(healthy[:rows]).score(healthy[rows:]).alarm.mean()
        yield f"SKAB's healthy run, fitted on {rows:,} rows: FAR {false:.0%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    protocols.data_argument(parser)
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="where to draw the residuals")
    parser.add_argument("--no-baselines", action="store_true", help="take seconds, not minutes")
    options = parser.parse_args()
    sets = {
        "Lorenz": protocols.lorenz(options.data),
        "Lorenz, 2% noise": protocols.lorenz(options.data, 0.02),
        "Throttle": protocols.throttle(),
        "SKAB": protocols.skab(options.data),
        "Tennessee Eastman": protocols.tennessee(options.data),
    }
    simulated, plants = list(sets)[:3], list(sets)[3:]
    baselines = {} if options.no_baselines else BASELINES
    found = {m: {n: theirs(cases, b) for n, cases in sets.items()} for m, b in baselines.items()}
    found |= {m: {n: ours(cases, s) for n, cases in sets.items()} for m, s in OURS.items()}

    def table(
        corner: str, columns: list[str], cell: Callable[[dict[str, list[Scored]], str], str]
    ) -> None:
        print_table(
            [corner, *columns],
            ([m, *(cell(by_set, c) for c in columns)] for m, by_set in found.items()),
        )

    table(
        "AUC / pAUC / F1",
        simulated,
        lambda r, c: f"{auc(r[c]):.3f} / {auc(r[c], 0.1):.3f} / {counts(r[c]).f1:.3f}",
    )
    table("F1 / FAR / MAR", plants, lambda r, c: "{:.3f} / {:.1%} / {:.1%}".format(*counts(r[c])))
    faults = list(protocols.THROTTLE_FAULTS)
    table(
        "Throttle: AUC / in alarm", faults, lambda r, c: _fault_cell(r["Throttle"], faults.index(c))
    )
    smoothings = {
        f"{name} {rows:,}": (name, rows) for name in ("Lorenz", "Throttle") for rows in SMOOTHINGS
    }
    table(
        "Smoothed: AUC / pAUC",
        list(smoothings),
        lambda r, c: _smoothed_cell(r[smoothings[c][0]], smoothings[c][1]),
    )
    print("", *long_records(options.data), sep="\n")
    if options.plots:
        plots.residuals(sets["Lorenz"][0], ("x1", "x3"), options.plots / "residuals-lorenz.png")
        plots.residuals(sets["Throttle"][0], ("θ", "u"), options.plots / "residuals-throttle.png")


def _fault_cell(runs: list[Scored], fault: int) -> str:
    return f"{auc([*runs[:2], runs[2 + fault]]):.3f} / {runs[2 + fault].alarm.mean():.0%}"


def _smoothed_cell(runs: list[Scored], rows: int) -> str:
    return f"{auc(runs, None, rows):.3f} / {auc(runs, 0.1, rows):.3f}"


if __name__ == "__main__":
    main()
