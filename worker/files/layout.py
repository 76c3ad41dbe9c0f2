"""Whether a file is wide or long, and whose each row is."""

import re
from typing import NamedTuple

import numpy as np
import polars as pl

from detector.support.arrays import Bools, Floats
from worker.files.table import Hints, Notes
from worker.files.timeline import column_named

_ASSET = re.compile(
    r"(asset|machine|device|equipment|turbine|inverter|anlage|gerät)([ _]?(id|name|no))?", re.I
)
_TAG = re.compile(
    r"_?(tag|sensor|signal|variable|point|item|metric|field|parameter|channel|name)"
    r"([ _]?(id|name))?",
    re.I,
)
_VALUE = re.compile(r"_?(value|val|v|wert|messwert|valeur|valore?|waarde|reading)", re.I)
_QUALITY = re.compile(r"q|quality|qualität|qualité|valid(ity)?|status|good", re.I)
_OWN_QUALITY = re.compile(r"(.+?)[ ._(\[-]+(quality|qualität|validity|status)[)\]]?", re.I)
_GOOD = r"(?i)^(good|ok|true|valid|gut|bon)"


class Layout(NamedTuple):
    """Column names. A wide file has no `tag`."""

    asset: str | None
    tag: str | None
    value: str | None
    quality: str | None


def detect(frame: pl.DataFrame, numeric: list[str], stamps: Floats, hints: Hints) -> Layout:
    def named(pattern: re.Pattern[str], among: list[str]) -> str | None:
        return next((name for name in among if pattern.fullmatch(name)), None)

    texts = [name for name in frame.columns if name not in numeric]
    asset = (
        column_named(frame, hints.asset_column, "--asset-column")
        if hints.asset_column
        else named(_ASSET, frame.columns)
    )
    quality = named(_QUALITY, frame.columns)
    values = [name for name in numeric if name not in (asset, quality)]
    value = named(_VALUE, values) or (values[0] if len(values) == 1 else None)
    tag = (
        named(_TAG, [name for name in frame.columns if name not in (asset, value)])
        if value
        else None
    )
    repeats = len(np.unique(stamps)) < 0.7 * len(stamps)
    if value and not tag and len(values) == 1:
        others = [name for name in texts if name not in (asset, quality)]
        tag = (
            next((name for name in others if _tells_apart(frame, stamps, name, asset)), None)
            if repeats
            else None
        )
    if not asset and repeats:
        taken = (tag, value, quality) if tag else ()
        apart = _tells_apart(frame, stamps, tag, None) if tag else False
        others = [] if apart else [name for name in frame.columns if name not in taken]
        asset = next((name for name in others if _tells_apart(frame, stamps, name, tag)), None)
    single = value and len(values) == 1 and _VALUE.fullmatch(value)
    return Layout(asset, tag, value if tag or single else None, quality if tag or single else None)


def own_qualities(frame: pl.DataFrame, numeric: list[str]) -> dict[str, str]:
    """In a wide file, each sensor's own column of quality flags, such as `Flow Quality`."""
    found = {}
    for name in frame.columns:
        if (parts := _OWN_QUALITY.fullmatch(name)) and parts[1] in numeric:
            flags = frame[name].cast(pl.String).str.contains(_GOOD).any()
            if flags or parts[2].lower() != "status":
                found[parts[1]] = name
    return found


def good_rows(column: pl.Series, notes: Notes) -> Bools:
    """Systems disagree on the number for good, so the column's own values must show it."""
    codes = column.cast(pl.Float64, strict=False)
    if codes.null_count() > column.null_count():
        good, rule = column.str.contains(_GOOD), "says so"
    elif "valid" in column.name.lower() or "good" in column.name.lower():
        good, rule = codes != 0, "is not 0"
    elif (codes == 192).any():
        good, rule = codes.is_between(192, 255), "is 192 to 255"
    else:
        usual = codes.drop_nulls().mode().min()
        good, rule = codes == usual, f"is {usual!s}, its commonest value"
    result: Bools = (
        good.fill_null(True).to_numpy() if column.count() else np.ones(len(column), np.bool_)
    )
    told = notes.facts if result.all() else notes.warnings
    told.append(f"a value is good where {column.name} {rule}: {(~result).sum():,} are not")
    return result


def _tells_apart(frame: pl.DataFrame, stamps: Floats, name: str, also: str | None) -> bool:
    """True if a few values of this column give the rows that share a time one each."""
    column = frame[name]
    kinds = column.n_unique()
    if kinds < 2 or kinds > len(frame) / 2 or column.null_count():
        return False
    if column.cast(pl.String).str.contains(r"^-?\d+[.,]\d*[1-9]$").any():
        return False
    keys = frame.select([name, *filter(None, [also])]).with_columns(pl.Series("\0", stamps))
    return keys.n_unique() > 0.98 * len(frame) and kinds < 3 * len(frame) / len(np.unique(stamps))
