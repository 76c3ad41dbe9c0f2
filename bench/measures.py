"""Detection figures, counted on rows, and the Markdown tables that show them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from detector.support.arrays import Bools


class Counts(NamedTuple):
    f1: float
    false_alarms: float
    missed: float

    @classmethod
    def of(cls, alarm: Bools, faulty: Bools) -> "Counts":
        hits = (alarm & faulty).sum()
        f1 = 2 * hits / (alarm.sum() + faulty.sum())
        return cls(float(f1), float(alarm[~faulty].mean()), float(1 - hits / faulty.sum()))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
