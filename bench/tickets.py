"""An operator who answers from the labels, and the cost of a thousand tickets."""

import argparse
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench import plots, protocols
from bench.measures import print_table
from bench.protocols import Case
from detector import Detector
from detector.feedback import verdicts
from detector.parameters import Parameters
from detector.scoring.tracker import score_rows
from detector.support.arrays import Bools, Floats
from worker.demo.simulators import Lorenz

_SHORTEST = 30


class Stretch(NamedTuple):
    """Rows with one label. Tickets may cover those before `middle`; the rest are measured."""

    run: int
    start: int
    middle: int
    end: int
    faulty: bool


def stretches(case: Case) -> Iterator[Stretch]:
    for number, run in enumerate(case.runs):
        edges = (np.flatnonzero(np.diff(run.faulty[run.first :])) + 1 + run.first).tolist()
        for start, end in zip([run.first, *edges], [*edges, len(run.rows)], strict=True):
            yield Stretch(number, start, (start + end) // 2, end, bool(run.faulty[start]))


def play(case: Case, tickets: int, answers: Counter[str]) -> Floats:
    """Rows in alarm and rows in all, for healthy and faulty rows, after each number of tickets.

    The operator always takes the stretch on which the alarms are most often wrong.
    """
    model, waiting = Detector.fit(case.train)._parameters, list(stretches(case))
    tallies = np.zeros((tickets + 1, 2, 2))
    for tally in tallies:
        alarms: list[Bools] = [score_rows(model, run.rows).alarm > 0 for run in case.runs]
        for s in stretches(case):
            tally[int(s.faulty)] += alarms[s.run][s.middle : s.end].sum(), s.end - s.middle
        wrong = [(alarms[s.run][s.start : s.middle] != s.faulty).sum() for s in waiting]
        if max(wrong, default=0) >= _SHORTEST:
            s = waiting.pop(int(np.argmax(wrong)))
            step = verdicts.learn_anomaly if s.faulty else verdicts.learn_normal
            outcome = step(model, np.ascontiguousarray(case.runs[s.run].rows[s.start : s.middle]))
            answers[outcome.status] += 1
            model = outcome.model
    return tallies


def operator(cases: list[Case], tickets: int) -> tuple[list[tuple[float, float]], Counter[str]]:
    answers: Counter[str] = Counter()
    tallies = np.sum([play(case, tickets, answers) for case in cases], axis=0)
    return [(healthy, faulty) for healthy, faulty in tallies[..., 0] / tallies[..., 1]], answers


def lessons(data: Path) -> Iterator[list[str]]:
    """On Lorenz with 2% noise: the time in alarm of fresh runs, before and after one ticket."""
    train = protocols.lorenz_training(data)
    base = Detector.fit(protocols.with_noise(train, train, 0))

    def run(seed: int, rows: int, changes: dict[str, float]) -> Floats:
        return protocols.with_noise(Lorenz(seed).run(rows + 500, **changes)[500:], train, seed)

    tickets: list[tuple[str, int, dict[str, float]]] = [("normal", 9_000, {"sigma": 8})]
    subtle: list[dict[str, float]] = [{"beta": 2.8}, {"rho": 27.7}, {"sigma": 11}, {}]
    for verdict, rows, changes in tickets + [("anomaly", 2_000, fault) for fault in subtle]:
        model = getattr(base, f"learn_{verdict}")(run(20, rows, changes))
        fresh = [run(21, 20_000, changes), run(22, 20_000, {"beta": 10 / 3}), run(23, 100_000, {})]
        shares = ([m.score(x).alarm[500:].mean() for m in (base, model)] for x in fresh)
        what = "".join(f"{name} = {value}" for name, value in changes.items()) or "healthy rows"
        yield [
            f"{verdict}, {rows:,} rows of {what}",
            *("{:.1%} → {:.1%}".format(*s) for s in shares),
        ]


def thousand(data: Path) -> Iterator[list[str]]:
    """Tickets of 2,000 rows, each with its own random shift of SKAB's eight sensors."""
    frame = protocols.skab_healthy(data)
    random, first = np.random.default_rng(0), Detector.fit(frame)._parameters

    def seconds(model: Parameters) -> float:
        times = []
        for _ in range(9):
            start = time.process_time()
            score_rows(model, frame)
            times.append(time.process_time() - start)
        return min(times)

    model = first
    for count in range(1_001):
        if count in (0, 10, 100, 1_000):
            size = len(Detector(model).to_bytes()) / 1e6
            held = f"{len(model.regimes)} / {len(model.signatures)}"
            yield [f"{count:,}", held, f"{size:.1f} MB", f"{seconds(model) / seconds(first):.1f}×"]
        start = random.integers(len(frame) - 2_000)
        rows = frame[start : start + 2_000] + random.normal(0, 3, 8) * frame.std(axis=0)
        model = (verdicts.learn_normal if count % 2 else verdicts.learn_anomaly)(model, rows).model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    protocols.data_argument(parser)
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="where to draw the curves")
    options = parser.parse_args()
    print_table(["Ticket", "Its like", "β = 10/3", "Healthy"], lessons(options.data))
    played = {
        "SKAB (for each of 34 models)": operator(protocols.skab(options.data), 3),
        "Tennessee Eastman": operator(protocols.tennessee(options.data), 8),
    }
    print_table(
        ["Data", "Healthy rows in alarm", "Faulty rows in alarm", "Tickets"],
        (
            [
                name,
                *(f"{a:.1%} → {b:.1%}" for a, b in zip(curve[0], curve[-1], strict=True)),
                ", ".join(f"{count} {status}" for status, count in answers.items()),
            ]
            for name, (curve, answers) in played.items()
        ),
    )
    if options.plots:
        curves = {name: curve for name, (curve, _) in played.items()}
        plots.tickets(curves, options.plots / "tickets.png")
    print_table(["Tickets", "Regimes / faults", "Size", "Scoring time"], thousand(options.data))


if __name__ == "__main__":
    main()
