"""What a standing change hides: planted faults, with and without an offset on one sensor."""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np

from bench import records
from bench.measures import print_table
from bench.monitors import Watched
from bench.records import Record
from detector import Detector
from detector.scoring.flatten import flatten
from detector.scoring.tracker import score_rows
from detector.support.arrays import Floats

OFFSET = 2  # In limits.
COLUMNS = ("Any sensor", "With the offset", "That sensor", "With the offset")


def measure(record: Record) -> list[Counter[str]]:
    """One count for each column. The offset stands from the first test row on."""
    if not len(explained := np.flatnonzero(records.well_explained(record.train))):
        return [Counter() for _ in COLUMNS]
    model = Detector.fit(record.train, record.sensors, period_s=record.period_s)._parameters

    def score(rows: Floats) -> Watched:
        out = score_rows(model, rows)
        return Watched(out.ready, out.alarm > 0, out.raised, out.by_sensor)

    tables = flatten(model).expected
    sensor, rows = int(np.random.default_rng(0).choice(explained)), record.test.copy()
    rows[:, sensor] += OFFSET * tables.limits[0, -1, sensor] * tables.sensors["scale"][sensor]
    return [
        records.count(own, score, only)
        for only in (None, sensor)
        for own in (record, record._replace(test=rows))
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", type=Path, help="their folder: see docs/detection.md")
    found = {}
    for name, own in records.read_sets(parser.parse_args().records).items():
        totals = [sum(column, Counter[str]()) for column in zip(*map(measure, own), strict=True)]
        if all(total["planted"] for total in totals):
            found[name] = [total["found"] / total["planted"] for total in totals]
    found["mean"] = np.mean(list(found.values()), axis=0).tolist()
    print_table(
        ["Planted faults found", *COLUMNS],
        ([name, *(f"{share:.1%}" for share in shares)] for name, shares in found.items()),
    )


if __name__ == "__main__":
    main()
