"""Years of real plants through the worker's pipeline, with an operator who answers false alarms."""

import argparse
import logging
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bench import records
from bench.measures import print_table
from bench.records import AFTERMATH_ROWS, FAULT_ROWS, Record
from detector.support.arrays import Bools, Floats
from worker.backtest.replay import Replay
from worker.config.schema import Config
from worker.intake.samples import Samples
from worker.messages import Feedback
from worker.times import SECOND, to_stamp, to_text
from worker.training.fitting import train
from worker.training.model import Release

FIGURES = {
    "In alarm": ("healthy in alarm", "healthy"),
    "Answers a month": ("answers", "months"),
    "One answer": ("settled at once", "answered"),
    "Applied": ("applied", "answers"),
    "Events": ("events told", "events"),
    "Planted": ("found", "planted"),
}

_ASSET = "machine"
_DAY_S, _WAIT_ROWS = 86_400, (24, 1_500)
_NEXT_ANSWER_ROWS = 150


@dataclass
class Ticket:
    opened: int
    due: int
    closed: int | None = None
    answers: int = 0


def with_faults(record: Record) -> tuple[Floats, list[int]]:
    """The test rows with a step, a ramp and a stuck value in turn, and where each starts."""
    rows, starts = record.test.copy(), list[int]()
    for kind, (spoilt, faults) in zip(range(3), records.spoilt(record), strict=False):
        for start, _ in faults[kind::3]:
            if all(abs(start - other) > 2 * FAULT_ROWS for other in starts):
                rows[start : start + FAULT_ROWS] = spoilt[start : start + FAULT_ROWS]
                starts.append(start)
    return rows, starts


class Desk:
    """The tickets of one machine. The operator knows which rows are `faulty`."""

    def __init__(self, faulty: Bools, period_s: float) -> None:
        self.tickets: dict[str, Ticket] = {}
        self.news: list[int] = []
        self.counts: Counter[str] = Counter()
        self._faulty, self._period = faulty, round(period_s * SECOND)
        self._wait, self._heard = int(np.clip(_DAY_S / period_s, *_WAIT_ROWS)), 0

    def run(self, replay: Replay) -> None:
        row = 0
        while row < len(self._faulty) - 1:
            dues = (ticket.due for ticket in self.tickets.values() if ticket.due > row)
            row = min(len(self._faulty) - 1, row + self._wait, *dues)
            replay.run_to(row * self._period)
            self._hear(replay)
            for alarm_id, ticket in list(self.tickets.items()):
                if ticket.due <= row and (verdict := self._verdict(alarm_id, ticket, row)):
                    ticket.answers, ticket.due = ticket.answers + 1, row + _NEXT_ANSWER_ROWS
                    self.counts.update(("answers", replay.answer(verdict).status))
                    self._hear(replay)

    def _hear(self, replay: Replay) -> None:
        for event in replay.past.events[self._heard :]:
            row = to_stamp(event.ts) // self._period
            ticket = self.tickets.setdefault(event.alarm_id, Ticket(row, row + self._wait))
            ticket.closed = row if event.event == "cleared" else None
            self.news += [row] * event.is_news
        self._heard = len(replay.past.events)

    def _verdict(self, alarm_id: str, ticket: Ticket, row: int) -> Feedback | None:
        """An alarm that outlasts a fault is answered by the range since that."""
        name, is_open = str(self.counts["answers"]), ticket.closed is None
        faults = np.flatnonzero(self._faulty[ticket.opened : (ticket.closed or row) + 1])
        if not len(faults):
            return Feedback(name, "normal", alarm_id) if is_open or not ticket.answers else None
        if not is_open or row - (since := ticket.opened + int(faults[-1]) + 1) < self._wait:
            return None
        start, end = (to_text(each * self._period) for each in (since, row))
        return Feedback(name, "normal", asset=_ASSET, start=start, end=end)


def measure(record: Record, switched_on: bool) -> Counter[str]:
    logging.disable(logging.WARNING)
    (test, planted), config = with_faults(record), Config()
    lead = len(record.train) * switched_on
    rows, period = np.vstack([record.train[:lead], test]), round(record.period_s * SECOND)
    present, faulty = np.isfinite(rows).any(axis=1), np.zeros(len(rows), np.bool_)
    faulty[lead:] = present[lead:] & ~record.healthy
    for start in planted:
        faulty[lead + start : lead + start + FAULT_ROWS + AFTERMATH_ROWS] = True

    def samples(values: Floats) -> Samples:
        sent = np.flatnonzero(np.isfinite(values).any(axis=1))
        return Samples.of_table(sent * period, record.sensors, values[sent])

    with threadpool_limits(1):
        given = {}
        if not switched_on:
            model = train({_ASSET: samples(record.train)}, config, config.class_of(_ASSET))
            given[_ASSET] = Release(_ASSET, 1, "", model)
        desk = Desk(faulty, record.period_s)
        desk.run(Replay({_ASSET: samples(rows)}, given, config))
    in_alarm, is_news = np.zeros((2, len(rows)), np.bool_)
    is_news[desk.news] = True
    for ticket in desk.tickets.values():
        in_alarm[ticket.opened : ticket.closed] = True
    answered, told = [t.answers for t in desk.tickets.values() if t.answers], is_news[lead:]
    return desk.counts + Counter(
        {
            "healthy": (present & ~faulty).sum(),
            "healthy in alarm": in_alarm[present & ~faulty].sum(),
            "months": (~faulty).sum() * record.period_s / (30 * _DAY_S),
            "answered": len(answered),
            "settled at once": answered.count(1),
            "events": len(record.events),
            "events told": sum(told[span].any() for span in record.events),
            "planted": len(planted),
            "found": sum(told[start : start + FAULT_ROWS].any() for start in planted),
        }
    )


def _cells(values: Floats) -> list[str]:
    forms = ("{:.2f}" if name == "Answers a month" else "{:.1%}" for name in FIGURES)
    return [form.format(v) * bool(np.isfinite(v)) for form, v in zip(forms, values, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", type=Path, help="their folder: see docs/detection.md")
    parser.add_argument("--switched-on", action="store_true", help="with no training file")
    options = parser.parse_args()
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:  # Polars hangs after a fork.
        job, sets = (
            partial(measure, switched_on=options.switched_on),
            records.read_sets(options.records),
        )
        pending = {name: pool.map(job, own) for name, own in sets.items()}
        totals = {name: sum(counts, Counter[str]()) for name, counts in pending.items()}
    found = {
        name: np.array([total[part] / (total[whole] or np.nan) for part, whole in FIGURES.values()])
        for name, total in totals.items()
    }
    found["**Mean**"] = np.nanmean(list(found.values()), axis=0)
    print_table(["Set", *FIGURES], ([name, *_cells(values)] for name, values in found.items()))


if __name__ == "__main__":
    main()
