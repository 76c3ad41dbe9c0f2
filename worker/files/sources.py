"""Any kind of file as named columns, of text or of numbers."""

import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import polars as pl

from worker.errors import UserError
from worker.files import delimited, header
from worker.files.header import Sheet
from worker.files.table import Hints, Notes
from worker.intake.reading import Unreadable, parse_json, with_lists_spread

_ZIP = b"PK\x03\x04"
_NO_FILE = re.compile(r"/$|^__MACOSX/|(^|/)\.")
_NESTING = 32
_CONTAINERS = ("values", "fields", "tags")


def columns(path: Path, hints: Hints, notes: Notes) -> Sheet:
    """The content decides, not the name."""
    data = _unzipped(path.read_bytes(), notes)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise UserError(f"is a damaged gzip file: {error}") from None
    if data.startswith(b"PAR1"):
        notes.facts.append("format: Parquet")
        return Sheet(_parquet(data))
    if data.startswith((_ZIP, b"\xd0\xcf\x11\xe0")):
        return header.named(_sheet(data, hints, notes), hints, notes)
    data = delimited.as_utf8(data, hints, notes)
    start = b"".join(data[:200].split())
    if start.startswith((b"{", b"[{")):
        notes.facts.append("format: JSON")
        return Sheet(_json(data))
    grid, separator = delimited.cells(data, hints, notes)
    del data
    return header.named(grid, hints, notes, separator)


def _unzipped(data: bytes, notes: Notes) -> bytes:
    """A workbook is a zip too, and stays one."""
    if not data.startswith(_ZIP):
        return data
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = archive.namelist()
            if {"[Content_Types].xml", "mimetype"} & set(names):
                return data
            names = [name for name in names if not _NO_FILE.search(name)]
            if len(names) != 1:
                raise UserError(f"is a zip of {len(names)} files: unzip it, and name those to read")
            notes.facts.append(f"unzipped: {names[0]}")
            return archive.read(names[0])
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, OSError, ValueError) as error:
        raise UserError(f"cannot be read as a zip or a workbook: {error}") from None


def _parquet(data: bytes) -> pl.DataFrame:
    try:
        frame = pl.read_parquet(io.BytesIO(data))
    except (pl.exceptions.PolarsError, OSError) as error:
        raise UserError(f"is a damaged Parquet file: {str(error).splitlines()[0]}") from None
    frame = frame.unnest([name for name, kind in frame.schema.items() if kind == pl.Struct])
    return frame.select(
        pl.nth(k).cast(pl.Float64 if kind.is_numeric() or kind == pl.Boolean else pl.String)
        for k, kind in enumerate(frame.dtypes)
        if not kind.is_nested() and kind not in (pl.Binary, pl.Duration)
    )


def _sheet(data: bytes, hints: Hints, notes: Notes) -> pl.DataFrame:
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        if hints.sheet and hints.sheet not in book.sheet_names:
            raise UserError(f"has no sheet {hints.sheet}, only {', '.join(book.sheet_names)}")
        names = [hints.sheet] if hints.sheet else book.sheet_names
        sheets = (
            book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string") for name in names
        )
        sheet = max(sheets, key=lambda sheet: sheet.height)
    except fastexcel.FastExcelError as error:
        raise UserError(f"cannot be read as a workbook: {str(error).splitlines()[0]}") from None
    if not sheet.height:
        raise UserError("is empty")
    notes.facts.append(f"format: Excel, sheet {sheet.name}")
    if len(names) > 1:
        notes.warnings.append(f"read the longest sheet, {sheet.name}; for another, set --sheet")
    return sheet.to_polars()


def _json(data: bytes) -> pl.DataFrame:
    records: list[dict[str, str | None]] = []
    is_one = data.lstrip().startswith(b"[") or not data.lstrip().split(b"\n", 1)[
        0
    ].strip().endswith(b"}")
    lines = [data] if is_one else data.split(b"\n")
    for number, line in enumerate(lines, 1):
        try:
            found = parse_json(line, _NESTING) if line.strip() else []
        except Unreadable as error:
            raise UserError(f"line {number} is {error}") from None
        if isinstance(found, dict) and not any(lines[1:]):  # An answer, with its list of records.
            lists = (
                v for v in found.values() if isinstance(v, list) and v and isinstance(v[0], dict)
            )
            found = max(lists, key=len, default=found)
        for record in found if isinstance(found, list) else [found]:
            if not isinstance(record, dict):
                raise UserError(f"line {number} is not an object")
            records.append(_flat(record, ""))
    names = list(dict.fromkeys(name for record in records for name in record))
    return pl.DataFrame(
        {name: pl.Series([r.get(name) for r in records], dtype=pl.String) for name in names}
    )


def _flat(record: dict[str, Any], prefix: str) -> dict[str, str | None]:
    cells: dict[str, str | None] = {}
    for name, value in with_lists_spread(record).items():
        if isinstance(value, dict):
            cells |= _flat(value, prefix if name in _CONTAINERS else f"{prefix}{name}.")
        else:
            text = str(value).encode(errors="replace").decode().strip()
            cells[(prefix + name).encode(errors="replace").decode()] = (
                "null" if value is None else text or None
            )
    return cells
