"""Finding the column, or the pair of them, that gives each row its time."""

import re

import numpy as np
import polars as pl

from worker.errors import UserError
from worker.files import dates
from worker.files.dates import Times
from worker.files.numbers import Numbers
from worker.files.table import Hints, Notes, plain
from worker.times import SECOND

_UNIX_SECONDS = (1e9, 4e9)


def find(
    frame: pl.DataFrame, numbers: Numbers, hints: Hints, notes: Notes
) -> tuple[Times, list[str]]:
    """The times, and the columns that they came from."""
    kinds = {name: _kind(frame[name]) for name in frame.columns}
    dated = [name for name, kind in kinds.items() if kind == "date"]
    clocks = [name for name, kind in kinds.items() if kind == "clock"]
    counted = [
        name for name, kind in kinds.items() if not kind and _counts_time(frame[name], numbers)
    ]
    if hints.time_column:
        first = column_named(frame, hints.time_column, "--time-column")
    elif dated or clocks or counted:
        named_first = sorted(dated, key=lambda name: not dates.TIME_NAME.search(name))
        first = (named_first or counted or clocks)[0]
        _refuse_pairs(frame, dated, numbers)
    else:
        notes.warnings.append(
            "no time column: rows are taken as one second apart (see --time-column)"
        )
        return Times(np.arange(len(frame), dtype=float) * SECOND, False), []
    cells, used = frame[first], [first]
    if kinds[first] == "date" and cells.dtype != pl.String:
        cells = cells.cast(pl.Int64, strict=False).cast(pl.String)
    if kinds[first] == "date":
        day = cells.str.replace(r"[ T]00:00(:00(\.0+)?)?$", "")
        if clocks and not day.str.contains(":").any():
            clock = frame[clocks[0]].str.replace(r"^1899-12-3[01] ", "")
            cells, used = day + " " + clock, [first, clocks[0]]
        times = dates.from_text(cells, hints, notes)
    elif kinds[first] == "clock":
        notes.warnings.append(f"{first} holds no dates: days are counted from 1970-01-01")
        times = dates.from_clocks(cells)
    else:
        values = numbers.read(cells)
        values[np.isinf(values)] = np.nan
        times = (
            Times(values, False)
            if np.isnan(values).all()
            else dates.from_numbers(values, first, notes)
        )
    notes.facts.append(f"time from: {' and '.join(used)}")
    return times, used


def column_named(frame: pl.DataFrame, name: str, flag: str) -> str:
    if found := [column for column in frame.columns if plain(column) == plain(name)]:
        return found[0]
    raise UserError(f"has no column {name} ({flag}), only {', '.join(frame.columns)[:200]}")


def _kind(column: pl.Series) -> str | None:
    cells = column.drop_nulls()
    sample = cells.gather_every(1 + len(cells) // 20).cast(pl.String).to_list()
    sample = [re.sub(r"^1899-12-3[01] |(?<=^\d{14})\.0$", "", cell) for cell in sample]
    for kind, test in (("date", dates.is_date), ("clock", dates.is_clock)):
        if 2 * sum(map(test, sample)) > len(sample):
            return kind
    return None


def _counts_time(column: pl.Series, numbers: Numbers) -> bool:
    """Numbers under a name for time that mostly rise, or unnamed ones that rise like Unix times."""
    named = bool(dates.TIME_NAME.search(column.name)) and not re.search(
        "(?i)run|up|cycle|betrieb", column.name
    )
    if not (named or column.name == "column_1") or not numbers.is_numeric(column):
        return False
    values = (
        column.head(2_000)
        .cast(pl.String)
        .str.replace(",", ".")
        .cast(pl.Float64, strict=False)
        .drop_nulls()
        .to_numpy()
    )
    if not len(values):
        return False
    unix = any(
        _UNIX_SECONDS[0] < np.median(values) / 1000**unit < _UNIX_SECONDS[1] for unit in range(4)
    )
    steps = np.diff(values)
    ordered = max((steps > 0).sum(), (steps < 0).sum()) > 0.9 * (steps != 0).sum()
    return unix or (named and (bool(ordered) or len(values) == 1))


def _refuse_pairs(frame: pl.DataFrame, dated: list[str], numbers: Numbers) -> None:
    if len(dated) > 1:
        between = frame.columns[frame.columns.index(dated[0]) + 1 : frame.columns.index(dated[1])]
        paired = len(between) == 1 and numbers.is_numeric(frame[between[0]])
        if paired and not all(frame[dated[0]].equals(frame[other]) for other in dated[1:]):
            raise UserError(
                f"has times of its own for each value ({', '.join(dated[:3])}): export on one time "
                "base or as tag, time, value; or choose one with --time-column"
            )
