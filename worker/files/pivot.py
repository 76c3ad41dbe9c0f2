"""From values with times of their own to a table with a column for each sensor."""

import numpy as np
import polars as pl

from detector.support.arrays import Floats, Ints
from worker.files.table import Table


def pivoted(asset: str | None, stamps: Ints, tags: pl.Series, values: Floats) -> Table:
    """A row for each time. A tag that comes twice at one time gets a second row."""
    names = tags.unique(maintain_order=True).to_list()
    cells = pl.DataFrame({"stamp": stamps, "column": tags.cast(pl.Enum(names)).to_physical()})
    cells = cells.with_columns(turn=pl.int_range(pl.len()).over("stamp", "column"))
    rows = cells.select(pl.struct("stamp", "turn").rank("dense") - 1).to_series().to_numpy()
    count = int(rows.max(initial=0)) + 1
    table = Table(asset, np.zeros(count, np.int64), names, np.full((count, len(names)), np.nan))
    table.stamps[rows], table.values[rows, cells["column"].to_numpy()] = stamps, values
    return table


def side_by_side(tables: list[Table]) -> list[Table]:
    """One table for each asset, with a row for each time that any of its sensors has."""
    result = []
    for asset in dict.fromkeys(table.asset for table in tables):
        own = [(t, k) for t in tables if t.asset == asset for k in range(len(t.sensors))]
        stamps = np.concatenate([table.stamps for table, _ in own])
        tags = pl.concat(pl.repeat(t.sensors[k], len(t.stamps), eager=True) for t, k in own)
        result.append(
            pivoted(asset, stamps, tags, np.concatenate([t.values[:, k] for t, k in own]))
        )
    return result
