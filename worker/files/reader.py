"""Reading a delimited file with a header row."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from worker.errors import UserError
from worker.files.table import Table
from worker.times import SECOND

log = logging.getLogger(__name__)


def read(path: Path, ignore: Sequence[str]) -> Table:
    try:
        with path.open(encoding="utf-8-sig") as file:
            separator = max(",;\t", key=file.readline().count)
        frame = pl.read_csv(
            path, separator=separator, try_parse_dates=True, infer_schema_length=None
        )
        frame = frame.drop(ignore).drop("", strict=False)
    except (OSError, UnicodeError, pl.exceptions.PolarsError) as error:
        raise UserError(f"cannot read {path}: {str(error).splitlines()[0]}") from None
    times = [name for name, kind in frame.schema.items() if kind.is_temporal()]
    if times:
        frame = frame.sort(times[0], maintain_order=True)
        stamps = frame[times[0]].dt.epoch("us").to_numpy().copy()
    else:
        log.warning("%s has no time column: rows are taken as one second apart", path)
        stamps = np.arange(len(frame)) * SECOND
    sensors = [name for name, kind in frame.schema.items() if kind.is_numeric()]
    return Table(stamps, sensors, frame.select(sensors).cast(pl.Float64).to_numpy(order="c"))
