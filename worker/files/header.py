"""Finding the names and the data in a grid of cells, among titles, unit rows and empty rows."""

import re
from collections import Counter

import polars as pl

from worker.errors import UserError
from worker.files import dates
from worker.files.table import Notes

_LOOKED_AT = 300
_NUMBER = re.compile(
    r"[-+−]?(?:\d{1,3}(?:[ ,.'’\xa0\u202f]\d{3})+|\d*)(?:[.,]\d*)?(?:e[-+]?\d+)?(?<=[\d.]) ?%?",
    re.I,
)
_UNIT = re.compile(r"[\[(].*[\])]|.{0,4}|.*[/°%].*")


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell)) or dates.is_time(cell)


def named(grid: pl.DataFrame, notes: Notes, separator: str = "") -> pl.DataFrame:
    """The data rows, under the header's names."""
    grid = grid.select(pl.all().str.strip_chars().replace("", None))
    grid = grid.filter(pl.any_horizontal(pl.all().is_not_null()))
    rows = [[cell or "" for cell in row] for row in grid.head(_LOOKED_AT).rows()]
    first, timed = _first_data_row(rows)
    filled = max(sum(map(bool, row)) for row in rows[first : first + 20])
    above = [k for k in range(first) if 2 * sum(map(bool, rows[k])) > min(filled, 6)]
    chosen = max(above, key=lambda k: (_merit(rows[k], timed), k), default=None)
    names = [""] * grid.width if chosen is None else list(rows[chosen])
    names[0] = names[0].lstrip("# ") or names[0]
    if chosen is None:
        notes.facts.append("no header: columns are named by their place")
    elif first > 1:
        notes.facts.append(f"names from row {chosen + 1}; {first - 1} title or unit rows left out")
    comment = pl.first().str.contains(r"^#($|[^A-Z])").fill_null(False)  # But not #N/A.
    data = grid.slice(first).filter(~comment)
    if chosen is not None:
        again = pl.all_horizontal(pl.nth(k) == cell for k, cell in enumerate(rows[chosen]) if cell)
        data = data.filter(~again.fill_null(False))
        names = _aligned(names, data, separator, rows[first])
    kept = [k for k, name in enumerate(names) if name or data[:, k].null_count() < len(data)]
    return data.select(
        pl.nth(k).alias(name) for k, name in zip(kept, _unique(names, kept), strict=True)
    )


def _first_data_row(rows: list[list[str]]) -> tuple[int, int | None]:
    """Also the first column that holds times in most of the later rows."""
    late = rows[len(rows) // 2 :][-40:]
    times = Counter(k for row in late for k, cell in enumerate(row) if dates.is_time(cell))
    timed = min((k for k, count in times.items() if 2 * count >= len(late)), default=None)
    numeric = Counter(k for row in late for k, cell in enumerate(row) if is_value(cell))
    usual = [k for k, count in numeric.items() if 2 * count >= len(late)]

    def is_data(row: list[str]) -> bool:
        if timed is not None:
            return dates.is_time(row[timed])
        return 2 * sum(is_value(row[k]) for k in usual) > sum(bool(row[k]) for k in usual)

    marks = list(map(is_data, rows))
    for k, mark in enumerate(marks):
        # A title can hold a date too, but then the names are still to come.
        ahead = [rows[j] for j in range(k + 1, min(len(rows) - 1, k + 8)) if not marks[j]]
        wide = (row for row in ahead if _merit(row, timed)[0] >= max(2, len(usual)))
        if mark and not any(row not in rows[:k] and not is_value(row[usual[-1]]) for row in wide):
            return k, timed
    raise UserError("holds no rows of numbers")


def _merit(row: list[str], timed: int | None) -> tuple[int, bool, bool]:
    names = {cell for cell in row if cell and not dates.is_time(cell)}
    timely = bool(dates.TIME_NAME.search(row[timed or 0]))
    return len(names), timely, not all(map(_UNIT.fullmatch, row[1:]))


def _aligned(names: list[str], data: pl.DataFrame, separator: str, row: list[str]) -> list[str]:
    """Raises UserError if rows have cells that the header cannot account for."""
    count = max(k for k, name in enumerate(names) if name) + 1
    extra = [k for k in range(count, data.width) if data[:, k].null_count() < len(data)]
    if not extra or not separator:
        return names
    if extra == [count] and not data[:, count].null_count() and names[0]:
        if separator == " " and dates.is_time(row[0]) and dates.is_time(row[1]):
            return [names[0], "", *names[1:-1]]
        if not dates.TIME_NAME.search(names[0]) and (dates.is_time(row[0]) or row[0] in ("0", "1")):
            return ["", *names[:-1]]  # Row names, as R writes them.
    [example] = data.filter(pl.nth(extra[0]).is_not_null()).head(1).rows()
    text = separator.join(cell or "" for cell in example)[:80]
    raise UserError(
        f"a row has more cells than the header's {count} names ({text}): quote the values that "
        "hold the separator, or set --separator"
    )


def _unique(names: list[str], kept: list[int]) -> list[str]:
    seen: Counter[str] = Counter()
    result = []
    for k in kept:
        name = " ".join(names[k].split()) or f"column_{k + 1}"
        seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return result
