"""From a file of any kind to a table for each asset in it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from detector.support.arrays import Floats, Ints
from worker.errors import UserError
from worker.files import layout, sources, timeline, zones
from worker.files.layout import Layout
from worker.files.numbers import Numbers
from worker.files.table import BAD, Hints, Notes, Table, plain
from worker.times import to_text

_MOST_UNTIMED = 0.05
_INDEX_NAMES = ("column_1", "unnamed: 0", "index", "__index_level_0__")


def read(path: Path, hints: Hints) -> tuple[list[Table], Notes]:
    """Raises UserError, which names the file, the cause and any flag that would settle it."""
    notes = Notes()
    try:
        return _read(path, hints, notes), notes
    except UserError as error:
        raise UserError(f"{path}: {error}") from None


def _read(path: Path, hints: Hints, notes: Notes) -> list[Table]:
    frame, separator = sources.columns(path, hints, notes)
    ignored = set(map(plain, hints.ignore))
    notes.names.update(map(plain, frame.columns))
    frame = frame.drop(name for name in frame.columns if plain(name) in ignored)
    if frame.is_empty():
        raise UserError("holds no rows of numbers")
    numbers = Numbers(frame.iter_columns(), separator, hints, notes)
    (times, local), used = timeline.find(frame, numbers, hints, notes)
    if (untimed := np.isnan(times)).any():
        _note_untimed(frame.filter(untimed)[used[0]], len(frame), notes)
        frame, times = frame.filter(~untimed), times[~untimed]
    frame = frame.drop(
        used + [name for name in frame.columns[:1] if name not in used and _is_index(frame[name])]
    )
    numeric = [name for name in frame.columns if numbers.is_numeric(frame[name])]
    shape = layout.detect(frame, numeric, times, hints)
    stamps: Ints = times.astype(np.int64)
    if local:
        keys = [name for name in (shape.asset, shape.tag) if name]
        series = (
            frame.select(keys).hash_rows().to_numpy() if keys else np.zeros(len(frame), np.int64)
        )
        stamps = zones.to_utc(stamps, series, hints.timezone, notes)
    flags = {shape.value: shape.quality} if shape.value else layout.own_qualities(frame, numeric)
    others = shape.asset, *flags.values()
    sensors = [shape.value] if shape.value else [name for name in numeric if name not in others]
    _note_layout(
        shape, [name for name in frame.columns if name not in (*sensors, *shape, *others)], notes
    )
    if not (shape.asset or shape.tag):
        _note_steps_back(stamps, notes)
    values = np.empty((len(frame), len(sensors)))
    for column, name in enumerate(sensors):
        values[:, column] = numbers.read(frame[name])
        if quality := flags.get(name):
            values[~layout.good_rows(frame[quality], notes), column] = BAD
    numbers.report()
    if not np.isfinite(values).any():
        raise UserError("holds no numbers beside its times")
    tables = []
    for asset, picks in _assets(frame, shape, stamps):
        if shape.tag:
            tags = _text(frame[shape.tag]).gather(picks)
            notes.names.update(map(plain, tags.unique()))
            wanted = tags.is_in(
                [tag for tag in tags.unique() if plain(tag) not in ignored]
            ).to_numpy()
            tables.append(
                _pivoted(
                    asset, stamps[picks][wanted], tags.filter(wanted), values[picks, 0][wanted]
                )
            )
        else:
            whole = len(picks) == len(frame) and (np.diff(picks) > 0).all()
            tables.append(Table(asset, stamps[picks], sensors, values if whole else values[picks]))
    return tables


def _assets(frame: pl.DataFrame, shape: Layout, stamps: Ints) -> Iterator[tuple[str | None, Ints]]:
    """Each asset's rows, in time order."""
    order = np.argsort(stamps, kind="stable")
    if not shape.asset:
        yield None, order
        return
    rows = pl.DataFrame({"asset": _text(frame[shape.asset]).gather(order), "row": order})
    for asset, picks in rows.group_by("asset", maintain_order=True).agg("row").iter_rows():
        yield asset, np.array(picks)


def _pivoted(asset: str | None, stamps: Ints, tags: pl.Series, values: Floats) -> Table:
    """A row for each time. A tag that comes twice at one time gets a second row."""
    names = tags.unique(maintain_order=True).to_list()
    cells = pl.DataFrame({"stamp": stamps, "column": tags.cast(pl.Enum(names)).to_physical()})
    cells = cells.with_columns(turn=pl.int_range(pl.len()).over("stamp", "column"))
    rows = cells.select(pl.struct("stamp", "turn").rank("dense") - 1).to_series().to_numpy()
    count = int(rows.max(initial=0)) + 1
    table = Table(asset, np.zeros(count, np.int64), names, np.full((count, len(names)), np.nan))
    table.stamps[rows], table.values[rows, cells["column"].to_numpy()] = stamps, values
    return table


def _text(column: pl.Series) -> pl.Series:
    text = column.cast(pl.String)
    return (text if column.dtype == pl.String else text.str.strip_suffix(".0")).fill_null("(none)")


def _is_index(column: pl.Series) -> bool:
    """Row numbers, as a data frame writes them."""
    steps = column.cast(pl.Float64, strict=False).diff().drop_nulls()
    return plain(column.name) in _INDEX_NAMES and len(steps) > 0 and bool((steps == 1).all())


def _note_untimed(cells: pl.Series, rows: int, notes: Notes) -> None:
    example = f", such as {str(cells.drop_nulls()[0])[:40]!r}" if cells.count() else ""
    if len(cells) == rows or len(cells) > max(3, _MOST_UNTIMED * rows):
        raise UserError(
            f"{len(cells):,} of {rows:,} rows have no readable time in {cells.name}{example}: "
            "see --time-column and --date-order"
        )
    notes.warnings.append(f"left out {len(cells):,} rows with no readable time{example}")


def _note_steps_back(stamps: Ints, notes: Notes) -> None:
    back = np.flatnonzero(np.diff(stamps) < 0)
    if 0 < len(back) < len(stamps) / 2:
        before, after = (to_text(int(stamp)) for stamp in stamps[back[0] : back[0] + 2])
        if (before[11:13], after[11:13]) == ("12", "01") and before[:10] == after[:10]:
            raise UserError(
                f"{after} follows {before}: export the times on a 24-hour clock, or with AM and PM"
            )
        notes.warnings.append(
            f"time runs backwards, first from {before} to {after}: rows are put in time order"
        )


def _note_layout(shape: Layout, unused: list[str], notes: Notes) -> None:
    notes.facts.append(f"layout: long, tags in {shape.tag}" if shape.tag else "layout: wide")
    if shape.asset:
        notes.warnings.append(
            f"assets are told apart by {shape.asset}; if that is wrong, set --asset-column or "
            f"--ignore"
        )
    if unused:
        notes.warnings.append(f"not read as sensors: {', '.join(unused)}")
