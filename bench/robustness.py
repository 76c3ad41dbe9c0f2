"""Time in alarm on long healthy runs of the simulators, with awkward sensors and with drift."""

from collections.abc import Callable, Iterator

import numpy as np

from bench.measures import print_table
from bench.protocols import RUN_ROWS, SETTLING_ROWS, with_noise
from detector import Detector
from detector.support.arrays import Floats
from worker.demo.simulators import Lorenz, Throttle

HEALTHY_ROWS = 250_000

Change = Callable[[Floats, Floats], Floats]
"""From rows, and the deviation of each sensor in training, to other rows."""


def unchanged(rows: Floats, _: Floats) -> Floats:
    return rows


def rounded(share: float) -> Change:
    """To a power of ten that is at least this share of the sensor's deviation."""

    def change(rows: Floats, deviation: Floats) -> Floats:
        resolution = 10 ** np.ceil(np.log10(share * deviation))
        return np.asarray(np.round(rows / resolution) * resolution)

    return change


def with_column(column: Callable[[Floats], Floats]) -> Change:
    return lambda rows, _: np.c_[rows, column(rows)]


def with_holes(rows: Floats, _: Floats) -> Floats:
    random, holed = np.random.default_rng(len(rows)), rows.copy()
    lost = np.flatnonzero(random.random(len(rows)) < 0.05)
    holed[lost, random.integers(rows.shape[1], size=len(lost))] = np.nan
    return holed


def with_outliers(rows: Floats, deviation: Floats) -> Floats:
    random, spoilt = np.random.default_rng(1), rows.copy()
    spoilt[random.integers(len(rows), size=10), 0] += random.uniform(5, 100, 10) * deviation[0]
    return spoilt


def with_ambient(rows: Floats, _: Floats) -> Floats:
    """One more sensor, whose cycle is ten times as long as the training rows."""
    time = np.arange(len(rows)) + (0 if len(rows) == RUN_ROWS else RUN_ROWS)
    noise = np.random.default_rng(len(rows)).normal(0, 0.05, len(rows))
    return np.c_[rows, 15 + 10 * np.sin(2 * np.pi * time / (10 * RUN_ROWS)) + noise]


def seasonal(rows: Floats, deviation: Floats) -> Floats:
    """Every sensor's level swings by one deviation, over ten times the training rows."""
    swing = np.sin(2 * np.pi * np.arange(len(rows)) / (10 * RUN_ROWS))
    return rows + swing[:, None] * deviation


_CONSTANT = with_column(lambda rows: np.full(len(rows), 5.0))
_BINARY = with_column(lambda rows: (rows[:, 0] > 0).astype(float))
_COPY = with_column(lambda rows: 1.8 * rows[:, 0] + 32)
_COARSE = with_column(lambda rows: np.round(rows[:, 1] / 5))
_COUNTER = with_column(lambda rows: np.floor(len(rows) + np.abs(rows[:, 0]).cumsum()))

# What is done to the training rows, and what to the rows that are scored.
HEALTHY: dict[str, tuple[Change, Change]] = {
    "as it is": (unchanged, unchanged),
    "rounded to 1% to 10% of a deviation": (unchanged, rounded(0.01)),
    "rounded to 10% to 100% of a deviation": (unchanged, rounded(0.1)),
    "with a constant sensor": (_CONSTANT, _CONSTANT),
    "with a binary sensor": (_BINARY, _BINARY),
    "with a copied sensor": (_COPY, _COPY),
    "with a coarse sensor": (_COARSE, _COARSE),
    "with a counter": (_COUNTER, _COUNTER),
    "with a slowly drifting sensor": (with_ambient, with_ambient),
    "a value missing in 5% of rows": (unchanged, with_holes),
    "ten outliers in training": (with_outliers, unchanged),
    "seasonal drift of all sensors": (unchanged, seasonal),
}


def systems() -> Iterator[tuple[Floats, Floats]]:
    """Training rows, and a long healthy run that ends in a fault of RUN_ROWS rows."""
    for system, fault, noise in (
        (Lorenz, {"beta": 10 / 3}, 0.0),
        (Lorenz, {"beta": 10 / 3}, 0.02),
        (Throttle, {"k_t": 0.1045 * 1.3}, 0.0),
    ):
        train, machine = system(10).run(RUN_ROWS), system(11)
        rows = np.r_[machine.run(HEALTHY_ROWS), machine.run(RUN_ROWS, **fault)]
        yield with_noise(train, train, 0, noise), with_noise(rows, train, 1, noise)


def in_alarm(train: Floats, rows: Floats, changes: tuple[Change, Change]) -> tuple[float, float]:
    """The share of healthy rows in alarm, and that of faulty ones."""
    deviation = train.std(axis=0)
    alarm = Detector.fit(changes[0](train, deviation)).score(changes[1](rows, deviation)).alarm
    return float(alarm[SETTLING_ROWS:-RUN_ROWS].mean()), float(alarm[-RUN_ROWS:].mean())


def main() -> None:
    runs = list(systems())
    print_table(
        ["Healthy / faulty rows in alarm", "Lorenz", "Lorenz, 2% noise", "Throttle"],
        (
            [name, *("{:.2%} / {:.0%}".format(*in_alarm(*run, changes)) for run in runs)]
            for name, changes in HEALTHY.items()
        ),
    )


if __name__ == "__main__":
    main()
