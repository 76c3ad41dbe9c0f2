"""Whether a file is wide or long, and whose each row is."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from detector.support.arrays import Floats
from worker.errors import UserError
from worker.files import dates, flags
from worker.files.choice import column_named
from worker.files.numbers import Numbers
from worker.files.table import Hints

_ASSET = re.compile(
    r"(asset|machine|device|equipment|turbine|inverter|anlage|gerät)([ _]?(id|name|no))?", re.I
)
_TAG = re.compile(
    r"_?((tag|sensor|signal|var(iable)?|point|item|metric|field|parameter|channel|name|entity"
    r"|datapoint|node)([ _]?(id|name|index|path|key))?|fqn|pid|messstelle)( \(\d+\))?",
    re.I,
)
_VALUE = re.compile(r"_?(value|val|v|wert|messwert|valeur|valore?|waarde|reading)", re.I)
VAGUE_VALUE = re.compile(rf"(.*(value|wert)|{_VALUE.pattern}|state)( ?[(\[].*)?", re.I)
_UNIT = re.compile(
    r"(eng(ineering)?.?)?units?|uom|unit.of.measure(ment)?|einheit|eenheid|unité", re.I
)
_UNIQUE = 0.98  # Of a series' times. An export repeats a few.


class Layout(NamedTuple):
    """Column names. A long file has `values`, of which each row fills one, and `tags` unless it
    holds a single sensor. `guessed` says that only its shape shows it to be long."""

    asset: str | None = None
    tags: tuple[str, ...] = ()
    values: tuple[str, ...] = ()
    quality: str | None = None
    unit: str | None = None
    guessed: bool = False

    @property
    def columns(self) -> set[str | None]:
        return {self.asset, *self.tags, *self.values, self.quality, self.unit}


def detect(
    frame: pl.DataFrame, numeric: list[str], stamps: Floats, numbers: Numbers, hints: Hints
) -> Layout:
    def given(role: str) -> str | None:
        name = getattr(hints, f"{role}_column")
        return column_named(frame, name, f"--{role}-column") if name else None

    tag, value = given("tag"), given("value")
    asset = given("asset") or _named(_ASSET, [n for n in frame.columns if n not in (tag, value)])
    quality = given("quality") or next(
        (n for n in flags.candidates(frame) if n not in (tag, value)), None
    )
    free = [name for name in frame.columns if name not in (asset, quality, tag, value)]
    free = [name for name in free if frame[name].count()]
    by_name = [tag] if tag else sorted(filter(_TAG.fullmatch, free), key=lambda n: n in numeric)
    if by_name[1:] and not tag:  # Two tags may have one name.
        by_name.sort(key=lambda name: -frame[name].n_unique())
    measured = [name for name in free if name in numeric and name not in by_name]
    values = (value,) if value else _values(frame, measured, by_name[:1], asset)
    shape = _Shape(frame, stamps, numbers, [*values, *measured])
    texts = [name for name in free if name not in numeric and not _UNIT.fullmatch(name)]
    tags = by_name[:1] if values else []
    if values and not tags and (value or _are_extras(frame, measured, values, [])):
        tags = shape.separating(texts, [asset])
    if tag and tag == asset:
        raise UserError(f"{tag} cannot name both the asset and the tag")
    if tag and not values:
        raise UserError(f"any of {', '.join(measured)[:200]} may be the value: set --value-column")
    # With one sensor, a status or a unit can only be that of its value.
    has_unit = any(_UNIT.fullmatch(name) and name not in numeric for name in free)
    is_single = len(measured) == 1 and bool(VAGUE_VALUE.fullmatch(measured[0]) or has_unit)
    if not (tags or value or given("quality") or any(map(VAGUE_VALUE.fullmatch, measured))):
        quality, is_single = None, is_single and not quality
    if not (tags or value or is_single):
        values, free = (), [name for name in frame.columns if name not in (asset, given("quality"))]
    others = [name for name in free if name not in (*tags, *values)]
    if not asset:
        asset = next(iter(shape.separating(others, tags)), None)
    if tags and not tag:  # As when a field's name comes under several measurements.
        tags = (
            shape.separating([n for n in texts if n in others and n != asset], [asset, *tags])
            + tags
        )
    if not values:
        return Layout(asset, quality=given("quality"))
    unit = _named(_UNIT, [name for name in others if name != asset and name not in numeric])
    return Layout(asset, tuple(tags), values, quality, unit, bool(tags and not by_name))


def _named(pattern: re.Pattern[str], among: list[str]) -> str | None:
    return next(filter(pattern.fullmatch, among), None)


def _values(
    frame: pl.DataFrame, measured: list[str], tags: list[str], asset: str | None
) -> tuple[str, ...]:
    """The columns that would hold the values, if the file were long."""
    if exact := _named(_VALUE, measured):
        return (exact,)
    vague = tuple(filter(VAGUE_VALUE.fullmatch, measured))
    filled = frame.select(pl.sum_horizontal(pl.lit(0), *(pl.col(n).is_not_null() for n in vague)))
    if vague and filled.max().item() == 1 and (tags or _are_extras(frame, measured, vague, tags)):
        return vague  # One column for each type of value.
    if len(measured) == 1 or not tags or tags[0].lower() in ("name", "item"):
        return tuple(measured) if len(measured) == 1 else ()
    keys = [*tags, *filter(None, [asset])]
    rest = [name for name in measured if not _is_extra(frame, name, keys)]
    return tuple(rest) if len(rest) == 1 else ()


def _are_extras(
    frame: pl.DataFrame, measured: list[str], but: tuple[str, ...], keys: list[str]
) -> bool:
    return all(_is_extra(frame, name, keys) for name in measured if name not in but)


def _is_extra(frame: pl.DataFrame, name: str, keys: list[str]) -> bool:
    """Numbers that are no measurements: ids, times, and what is the same in all of a tag's rows."""
    is_time = (
        dates.TIME_NAME.search(name) and frame[name].cast(pl.String).str.contains(r"^\d{9}").all()
    )
    if is_time or re.search(r"(?i:^|[ _])(?i:id)$|[a-z]I[dD]$", name):
        return True
    return frame.select(*keys, name).n_unique() <= (frame.select(keys).n_unique() if keys else 1)


class _Shape:
    """Whether rows that seem to be one series are several, and which column tells them apart."""

    def __init__(
        self, frame: pl.DataFrame, stamps: Floats, numbers: Numbers, values: list[str]
    ) -> None:
        self._frame = frame.with_columns(pl.Series("\0", stamps))
        self._numbers, self._value = numbers, next(iter(values), None)

    def separating(self, names: list[str], keys: Sequence[str | None]) -> list[str]:
        """Of the columns that do so among rows that agree in `keys`, the one of fewest values."""
        frame, known = self._frame, [key for key in keys if key]
        repeats = frame.select(*known, "\0").n_unique() < 0.7 * len(frame)
        is_text = {name: not self._numbers.is_numeric(frame[name]) for name in names}
        fitting = [
            name
            for name in names
            if (repeats or is_text[name]) and self._could(name, known)
            if repeats or (not _UNIT.fullmatch(name) and self._overlap(name, known))
        ]
        return sorted(fitting, key=lambda name: frame[name].n_unique())[:1]

    def _could(self, name: str, known: list[str]) -> bool:
        frame, column = self._frame, self._frame[name]
        if not 2 <= column.n_unique() <= len(frame) / 2 or column.null_count():
            return False
        if column.cast(pl.String).str.contains(r"^-?\d+[.,]\d*[1-9]$|\d:\d\d").any():
            return False
        series = frame.select(*known, name).n_unique()
        sharing = len(frame) / frame["\0"].n_unique()
        is_few = series < 3 * sharing or not self._numbers.is_numeric(column)
        return is_few and frame.select(*known, name, "\0").n_unique() > _UNIQUE * len(frame)

    def _overlap(self, name: str, known: list[str]) -> bool:
        """For series with times of their own: they follow each other, or they take turns. The
        states of one machine share a clock, and a wind's direction makes no value smoother."""
        rows, both = self._frame.sort("\0", maintain_order=True), [*known, name]
        changes = _mean(rows, pl.col(name) != pl.col(name).shift(), known)
        if changes < 0.1 or not self._value or 3 * rows.select(both).n_unique() > len(rows):
            return False
        back = pl.col("\0").diff() < 0
        if _mean(self._frame, back, known) and not _mean(self._frame, back, both):
            return True
        waits = pl.col("\0").diff()
        if changes < 0.9 and _mean(rows, (waits / waits.median() - 1).abs() < 0.2, known) > 0.8:
            return False
        values = self._numbers.peek(rows[self._value])
        rows = rows.with_columns(pl.Series("\1", values)).filter(pl.col("\1").is_finite())
        steps = pl.col("\1").diff().abs()
        return _mean(rows, steps, both) < _mean(rows, steps, known) / 3


def _mean(rows: pl.DataFrame, expression: pl.Expr, keys: list[str]) -> float:
    """Of an expression that is taken within each series."""
    return rows.select((expression.over(keys) if keys else expression).mean()).item() or 0.0
