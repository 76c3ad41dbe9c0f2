"""Long records of plants, the faults that are planted in them, and how a monitor is judged."""

from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import polars as pl

from detector.support.arrays import Bools, Floats

FAULT_ROWS, AFTERMATH_ROWS = 300, 50
DRAWS = 2
"""Times that faults are planted afresh, in other places and sensors."""

FIGURES = {
    "Watched": ("scored", "rows"),
    "In alarm": ("healthy in alarm", "healthy"),
    "False a month": ("false", "months"),
    "Events": ("events told", "events"),
    "Planted": ("found", "planted"),
    "Named": ("named", "found"),
    "Cleared": ("cleared", "found"),
}

_MONTH_S = 30 * 86_400
_FEWEST_BETWEEN, _MOST_FAULTS = 4 * FAULT_ROWS, 24


class Verdicts(Protocol):
    @property
    def ready(self) -> Bools: ...
    @property
    def alarm(self) -> Bools: ...
    @property
    def raised(self) -> Bools: ...
    @property
    def by_sensor(self) -> Floats: ...


class Record(NamedTuple):
    """`events` are the recorded faults, and `healthy` the rows outside them and their aftermath."""

    stem: Path
    sensors: list[str]
    period_s: float
    train: Floats
    test: Floats
    events: list[slice]
    healthy: Bools


def read_sets(folder: Path) -> dict[str, list[Record]]:
    sets: dict[str, list[Record]] = {}
    for path in sorted(folder.glob("*/*.events.csv")):
        sets.setdefault(path.parent.name, []).append(_read(path.with_name(path.name[:-11])))
    if not sets:
        raise SystemExit(f"{folder} holds no SET/NAME.events.csv: see docs/detection.md")
    return sets


def _read(stem: Path) -> Record:
    train, test = (
        pl.read_csv(f"{stem}.{part}.csv.gz", infer_schema=False) for part in ("train", "test")
    )
    times = _seconds(test["time"])
    values = [frame.drop("time").cast(pl.Float64).to_numpy(order="c") for frame in (train, test)]
    listed = pl.read_csv(f"{stem}.events.csv", infer_schema=False)
    starts, ends = (_seconds(listed[:, column]) for column in (0, 1))
    spans = list(map(slice, np.searchsorted(times, starts), np.searchsorted(times, ends, "right")))
    healthy = ~np.isnan(values[1]).all(axis=1)
    for span in spans:
        healthy[span.start : span.stop + AFTERMATH_ROWS] = False
    faults = [span for span, kind in zip(spans, listed[:, 2], strict=True) if kind == "fault"]
    return Record(
        stem, train.columns[1:], float(np.median(np.diff(times))), *values, faults, healthy
    )


def _seconds(times: pl.Series) -> Floats:
    return np.array(times.str.strip_suffix("Z").to_list(), "datetime64[ms]").astype(float) / 1e3


def spoilt(
    record: Record, only: int | None = None
) -> Iterator[tuple[Floats, list[tuple[int, int]]]]:
    """Copies of the test rows, each with faults of one kind: where each starts, and its sensor.
    They may be kept to `only` one sensor."""
    deviation, explained = np.nanstd(record.train, axis=0), well_explained(record.train)
    if only is not None:
        explained &= np.arange(len(explained)) == only
    between = max(_FEWEST_BETWEEN, len(record.test) // _MOST_FAULTS)
    for draw, kind in enumerate(("step", "ramp", "stuck") * DRAWS):
        random, rows, faults = np.random.default_rng(draw), record.test.copy(), []
        earliest = np.arange(FAULT_ROWS, len(rows) - 2 * FAULT_ROWS, between)
        for start in (earliest + random.integers(FAULT_ROWS, size=len(earliest))).tolist():
            part = rows[start : start + FAULT_ROWS]
            visible = explained & (np.isfinite(part).mean(axis=0) > 0.6)
            if kind == "stuck":
                visible[visible] = np.nanstd(part[:, visible], axis=0) > 0.3 * deviation[visible]
            if visible.any() and record.healthy[start : start + FAULT_ROWS].mean() >= 0.6:
                sensor = int(random.choice(np.flatnonzero(visible)))
                _spoil(part[:, sensor], kind, deviation[sensor] * (-1) ** random.integers(2))
                faults.append((start, sensor))
        if faults:
            yield rows, faults


def _spoil(values: Floats, kind: str, deviation: float) -> None:
    known = np.flatnonzero(np.isfinite(values))
    if kind == "stuck":
        values[known] = values[known[0]]
    else:
        values += deviation * (np.linspace(0, 2, len(values)) if kind == "ramp" else 1)


def well_explained(train: Floats) -> Bools:
    """Sensors of more than twenty values, 80% of whose variance the others account for."""
    rows = train[np.isnan(train).mean(axis=1) < 0.1]
    scaled = np.nan_to_num((rows - np.nanmean(rows, axis=0)) / (np.nanstd(train, axis=0) + 1e-300))
    scaled[:, np.ptp(scaled, axis=0) == 0] = 0
    covariance = np.atleast_2d(np.cov(scaled.T)) + np.eye(rows.shape[1]) / 1_000
    many = np.array([np.unique(column).size for column in scaled.T]) > 20
    return np.asarray(many & (np.linalg.inv(covariance).diagonal() > 5))


def count(
    record: Record, score: Callable[[Floats], Verdicts], only: int | None = None
) -> Counter[str]:
    plain, present, healthy = score(record.test), ~np.isnan(record.test).all(axis=1), record.healthy
    counts = Counter(
        {
            "rows": present.sum(),
            "scored": plain.ready[present].sum(),
            "healthy": healthy.sum(),
            "healthy in alarm": plain.alarm[healthy].sum(),
            "false": plain.raised[healthy].sum(),
            "months": healthy.sum() * record.period_s / _MONTH_S,
            "events": len(record.events),
            "events told": sum(plain.raised[span].any() for span in record.events),
        }
    )
    for rows, faults in spoilt(record, only):
        seen = score(rows)
        news, extra = seen.raised & ~plain.raised, seen.alarm & ~plain.alarm
        for start, sensor in faults:
            counts["planted"] += 1
            end = start + FAULT_ROWS
            if news[start:end].any():
                leading = (
                    seen.by_sensor[start + news[start:end].argmax() : end].sum(axis=0).argmax()
                )
                lingers = extra[end + AFTERMATH_ROWS :][:AFTERMATH_ROWS].any()
                counts.update(found=1, named=int(leading == sensor), cleared=int(not lingers))
    return counts


def figures(counts: Counter[str]) -> Floats:
    """NaN where there is nothing to count, and for a rate over less than half a month."""
    enough = [counts[whole] > 0.5 for _, whole in FIGURES.values()]
    shares = [counts[part] / (counts[whole] or 1) for part, whole in FIGURES.values()]
    return np.where(enough, shares, np.nan)


def cells(values: Floats) -> list[str]:
    texts = [
        f"{v:.2f}" if name == "False a month" else f"{v:.1%}"
        for name, v in zip(FIGURES, values, strict=True)
    ]
    return [text if np.isfinite(value) else "" for text, value in zip(texts, values, strict=True)]
