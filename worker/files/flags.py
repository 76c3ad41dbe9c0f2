"""Columns of quality flags, and the rows that they call good."""

import re
from itertools import pairwise

import numpy as np
import polars as pl

from detector.support.arrays import Bools
from worker.files.table import Hints, Notes
from worker.intake import quality

_QUALITY = r"quality|qualität|qualité|validity|güte"
_NAME = re.compile(rf".*({_QUALITY}|status)(.?(code|flag))?", re.I)
_OWN = re.compile(rf"(.+?)[ ._(\[-]+({_QUALITY}|status|q|valid)[)\]]?", re.I)
_AGAIN = re.compile(rf"({_QUALITY}|status)( \(\d+\))?", re.I)  # One after each sensor.
_GOOD_ABROAD = r"(?i)\W*(gut|bon|goed|buen|buon)"
_UA_CODES = 0xFFFF  # Above this, a code can only be OPC UA's.


def candidates(frame: pl.DataFrame) -> list[str]:
    """The likeliest first: a status may be the machine's."""
    names = [
        name
        for name in frame.columns
        if frame[name].count() and not _has_fractions(frame[name])
        if quality.folded(name) in quality.FLAGS
        or re.fullmatch(f"[a-z]?({_QUALITY})", name, re.I)  # A letter may give its type.
        or (_NAME.fullmatch(name) and _says_good(frame[name]))
    ]
    return sorted(names, key=lambda name: "status" in name.lower())


def of_each_sensor(frame: pl.DataFrame, numeric: list[str]) -> dict[str, str]:
    """In a wide file: a sensor's own column, such as `Flow Quality`, or one for the whole row."""
    found = {}
    repeated = sum(bool(_AGAIN.fullmatch(name)) for name in frame.columns) > 1
    for before, name in pairwise(["", *frame.columns]):
        if parts := _OWN.fullmatch(name):
            owners = [
                n for n in numeric if re.fullmatch(rf"{re.escape(parts[1])}(.?value)?", n, re.I)
            ]
            if owners and (re.fullmatch(_QUALITY, parts[2], re.I) or _says_good(frame[name])):
                found[owners[0]] = name
        elif repeated and before in numeric and _AGAIN.fullmatch(name) and _says_good(frame[name]):
            found[before] = name
    for name in candidates(frame):
        is_certain = quality.folded(name) in quality.FLAGS and quality.folded(name) != "status"
        if is_certain and name not in found.values() and _says_good(frame[name]):
            return dict.fromkeys((other for other in numeric if other != name), name) | found
    return found


def good_rows(column: pl.Series, hints: Hints, notes: Notes) -> Bools:
    """Systems disagree on the number for good, so the column's own values must show it."""
    codes = column.cast(pl.Float64, strict=False)
    text, is_guess = column.cast(pl.String), False
    if hints.good:
        numbers = pl.Series(hints.good).cast(pl.Float64, strict=False).drop_nulls().to_list()
        good = text.str.to_lowercase().is_in([word.lower() for word in hints.good])
        good, rule = good | codes.is_in(numbers).fill_null(False), f"is {' or '.join(hints.good)}"
    elif codes.null_count() > column.null_count():
        verdicts = {word: _verdict(column.name, word) for word in text.drop_nulls().unique()}
        is_guess = True not in verdicts.values()
        # A word that is not known, in a column such as `alarm_status`, is the machine's state.
        is_lenient = is_guess or bool(re.fullmatch(r"(?i).+status", column.name))
        allowed = [w for w, said in verdicts.items() if said or (is_lenient and said is None)]
        good, rule = text.is_in(allowed), "does not say bad" if is_lenient else "says so"
    elif quality.is_good(column.name, 1) is False:
        good, rule = codes == 0, "is 0"
    elif re.search("(?i)valid|good", column.name):
        good, rule = (codes == 1, "is 1") if (codes == 1).any() else (codes != 0, "is not 0")
    elif (codes == 192).any():
        good, rule = codes.is_between(128, 255), "is 128 to 255"
    elif (codes.abs() > _UA_CODES).any():
        good, rule = codes.is_between(0, 2**30 - 1), "is a good OPC UA code"
    else:
        usual, is_guess = codes.drop_nulls().mode().min(), codes.drop_nulls().n_unique() > 1
        good, rule = codes == usual, f"is {usual!s}, its commonest value".replace(".0,", ",")
    result: Bools = (
        good.fill_null(True).to_numpy() if column.count() else np.ones(len(column), np.bool_)
    )
    told = notes.facts if result.all() and not is_guess else notes.warnings
    told.append(
        f"a value is good where {column.name} {rule}: {(~result).sum():,} are not; if that is "
        "wrong, set --good, or --ignore the column"
    )
    return result


def _has_fractions(column: pl.Series) -> bool:
    return bool(column.head(1_000).cast(pl.String).str.contains(r"^-?\d*[.,]\d*[1-9]").any())


def _verdict(name: str, word: str) -> bool | None:
    """As a quality, whatever the column's name, unless that turns true and false around."""
    kind = "quality" if "status" in name.lower() else name
    return True if re.match(_GOOD_ABROAD, word) else quality.is_good(kind, word)


def _says_good(column: pl.Series) -> bool:
    words = column.cast(pl.String).drop_nulls().unique()
    codes = words.cast(pl.Float64, strict=False)
    if not codes.null_count():
        is_coded = (codes == 192).any() or (codes.abs() >= 2**30).any()
        is_truth = re.search("(?i)valid", column.name) and codes.is_in([0.0, 1.0]).all()
        return len(codes) < 10 and bool(is_coded or is_truth) and column.name.lower() != "q"
    return any(_verdict(column.name, word) for word in words.filter(codes.is_null()).head(100))
