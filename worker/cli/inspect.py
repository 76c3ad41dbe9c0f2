"""`plantwatch inspect`"""

import json
from argparse import Namespace

import msgspec

from worker.cli import reading
from worker.cli.output import say, table
from worker.files.quality import assess


def run(options: Namespace) -> None:
    files = reading.files(options)
    quality = assess(files.tables(options.files))
    files.check_ignored()
    facts = {str(path): notes.facts + notes.warnings for path, notes in files.notes.items()}
    if options.json:
        document = msgspec.to_builtins(quality) | {"read": facts}
        print(json.dumps(document, indent=2))
        return
    for path, notes in files.notes.items():
        say(f"{path}: {'; '.join(notes.facts)}")
    every = f", every {quality.period_s:g} s" if quality.period_s else ""
    say(f"{quality.rows:,} rows from {quality.start} to {quality.end}{every}")
    if quality.assets:
        say(f"{len(quality.assets)} assets: {', '.join(quality.assets)}")
    say()
    table(
        ("sensor", "min", "max", "missing", "flags"),
        [
            (s.name, _number(s.min), _number(s.max), f"{s.missing:,}", ", ".join(s.flags))
            for s in quality.sensors
        ],
    )
    for line in [""] * bool(quality.findings) + quality.findings:
        say(line)


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.8g}"
