"""A backtest as CSV."""

from pathlib import Path

import numpy as np
import polars as pl

from worker.backtest.run import Backtest

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(runs: list[Backtest], path: Path) -> None:
    """With several assets, a last column names each line's."""
    frames = [_lines(run).with_columns(asset=pl.lit(_as_text(run.asset))) for run in runs]
    frame = pl.concat(frames) if len(runs) > 1 else frames[0].drop("asset")
    with path.open("wb") as file:
        frame.write_csv(file, datetime_format="%Y-%m-%dT%H:%M:%S%.fZ")


def _lines(run: Backtest) -> pl.DataFrame:
    """A line for each row that was sent. A filled row shows only if an alarm changes on it."""
    status = np.select([run.off, run.alarm > 0, run.ready], [0, 1, 2], 3)
    names = pl.Series([_as_text(name) for name in run.sensors])
    frame = pl.DataFrame(
        {
            "ts": pl.Series(run.stamps).cast(pl.Datetime("us")),
            "status": pl.Series(["off", "alarm", "ok", "warming"]).gather(status),
            "score": run.score.round(6),
            "alarm": (run.alarm > 0).astype(np.int8),
            "top_sensor": names.gather(run.top_sensor),
            "ready": run.ready,
        }
    )
    shown = run.sent | (np.diff(run.alarm, prepend=0) != 0)
    frame = frame.filter(pl.Series(shown)).with_columns(pl.when("ready").then(pl.col("score")))
    frame = frame.with_columns(pl.when(pl.col("score") > 0).then(pl.col("top_sensor")))
    return frame.drop("ready")


def _as_text(name: str) -> str:
    """Keep a spreadsheet from running a sensor's name as a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name
