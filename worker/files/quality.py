"""What an engineer should know about the data before trusting a model of it."""

import numpy as np
from msgspec import Struct

from detector.streaming import FEWEST_ROWS, counters, find_codes
from worker.files.table import Table
from worker.times import SECOND, to_text

_GAP_PERIODS = 5
_SENTINELS = (
    -99_999,
    -32_768,
    -9_999,
    -999.99,
    -999.9,
    -999.25,
    -999,
    -99.9,
    -88.8,
    888.8,
    999.9,
    9_999,
    32_767,
    65_535,
    99_999,
)


class Sensor(Struct):
    name: str
    min: float | None
    max: float | None
    missing: int
    flags: list[str]


class Quality(Struct):
    rows: int
    start: str
    end: str
    period_s: float | None
    gaps: int
    duplicate_times: int
    assets: list[str]
    sensors: list[Sensor]
    findings: list[str]


def assess(tables: list[Table], *, to_fit: bool = True) -> Quality:
    names = list(dict.fromkeys(name for table in tables for name in table.sensors))
    waits = np.concatenate([np.diff(table.stamps) for table in tables])
    period = float(np.median(waits[waits > 0])) if waits.any() else None
    gaps = waits[waits > _GAP_PERIODS * (period or np.inf)]
    rows, duplicates = sum(len(table.stamps) for table in tables), max(map(_duplicates, tables))
    codes = _codes(tables)
    sensors = [_sensor(name, [t for t in tables if name in t.sensors], codes) for name in names]
    findings = []
    if len(gaps):
        findings.append(f"gaps: {len(gaps):,}, the longest {gaps.max() / SECOND:,.0f} s")
    if duplicates:
        cause = (
            "are the times coarser than the sampling?"
            if duplicates > rows / 4
            else "the first value of each counts"
        )
        findings.append(f"{duplicates:,} duplicate times: {cause}")
    if to_fit and rows < FEWEST_ROWS:
        findings.append(f"too few rows to fit on: at least {FEWEST_ROWS} are needed")
    if found := sorted({value for sensor in sensors for value in sentinels(sensor)}):
        findings.append(f"to take the sentinels as missing, add --missing={','.join(found)}")
    return Quality(
        rows=rows,
        start=to_text(min(int(table.stamps[0]) for table in tables)),
        end=to_text(max(int(table.stamps[-1]) for table in tables)),
        period_s=period and period / SECOND,
        gaps=len(gaps),
        duplicate_times=duplicates,
        assets=[table.asset for table in tables if table.asset],
        sensors=sensors,
        findings=findings,
    )


def sentinels(sensor: Sensor) -> list[str]:
    return [flag.removeprefix("sentinel ") for flag in sensor.flags if flag.startswith("sentinel ")]


def _duplicates(table: Table) -> int:
    same = np.flatnonzero(np.diff(table.stamps) == 0)
    return int(
        (~np.isnan(table.values[same]) & ~np.isnan(table.values[same + 1])).any(axis=1).sum()
    )


def _codes(tables: list[Table]) -> set[tuple[str, float]]:
    """The repeated far values that a fit would leave out, each with its sensor."""
    return {
        (name, code)
        for table in tables
        for name, own in zip(
            table.sensors,
            find_codes(np.where(np.isinf(table.values), np.nan, table.values))[0].tolist(),
            strict=True,
        )
        for code in own
    }


def _sensor(name: str, tables: list[Table], codes: set[tuple[str, float]]) -> Sensor:
    columns = [table.values[:, table.sensors.index(name)] for table in tables]
    known = [column[np.isfinite(column)] for column in columns]
    values = np.concatenate(known)
    missing = sum(map(len, columns)) - len(values)
    if not len(values):
        return Sensor(name, None, None, missing, ["empty"])
    low, high = float(values.min()), float(values.max())
    flags = ["constant"] if low == high else []
    if all(counters(column[:, None])[0] for column in known):
        flags.append("counter")
    for end in dict.fromkeys((low, high)):
        rest = values[values != end]
        apart = not len(rest) or np.abs(rest - end).min() > np.ptp(rest) / 2
        if abs(end) > 1e30 or (end in _SENTINELS and apart) or (end and (name, end) in codes):
            flags.append(f"sentinel {end:.15g}")
    return Sensor(name, low, high, missing, flags)
