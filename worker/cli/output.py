"""Printing for a terminal. Names and labels come from outside, so all goes through `printable`."""

import getpass
from collections.abc import Sequence
from datetime import datetime

from worker.logs import printable
from worker.times import to_stamp, to_text


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    lines = [list(header), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(len(line[k]) for line in lines) for k in range(len(header))]
    for line in lines:
        say("  ".join(map(str.ljust, line, widths)).rstrip())


def time_text(time: datetime) -> str:
    return to_text(to_stamp(time))


def login_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "unknown"
