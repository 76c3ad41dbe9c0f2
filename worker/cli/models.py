"""`plantwatch models`"""

import math
from argparse import Namespace
from datetime import UTC, datetime
from pathlib import Path

from msgspec import structs

from detector.streaming import Difference
from worker.cli.output import login_name, say, table
from worker.config.load import load
from worker.config.schema import Config
from worker.errors import UserError
from worker.learning.ranges import read_range
from worker.store import archive, parts
from worker.store.catalog import permit_commissioning
from worker.store.connection import Store
from worker.store.models import Models, Version, fitted
from worker.times import to_stamp
from worker.training.fitting import summary, train

_MOST_ROWS = 2_000_000
_SENSORS_SHOWN = 3


def run(options: Namespace) -> None:
    config = load(options.config)
    store = Store(config.redis)
    models, name = Models(store), options.name
    match options.action:
        case "export":
            _export(models, name, options.file)
        case "import":
            version, blobs = archive.read(options.file.read_bytes())
            _republish(models, name, version, blobs, "import", f"from {options.file.name}")
        case "rollback":
            _current_number(models, name)
            version, blobs = archive.read(
                archive.export(models, name, models.version(name, options.version))
            )
            _republish(models, name, version, blobs, "rollback", f"to version {version.number}")
        case "refit":
            _refit(config, store, options)
        case "commission":
            permit_commissioning(store)
            say("assets that have no model will be learned from their next samples, as healthy")
        case _:
            _list(models, name)
            _show_parts(store, models, name)


def _list(models: Models, name: str | None) -> None:
    if name:
        _current_number(models, name)
    rows = [
        (model, v.number, f"{v.created:%Y-%m-%dT%H:%M:%SZ}", v.cause, v.author, v.effect)
        for model in ([name] if name else sorted(models.pointers()))
        for v in reversed(models.history(model))
    ]
    if rows:
        table(("model", "version", "created", "cause", "author", "effect"), rows)
    else:
        say("no models yet")


def _show_parts(store: Store, models: Models, name: str | None) -> None:
    """Of one model, all sensors of all assets. Of all models, each asset's most telling sensors."""
    rows = []
    for model in [name] if name else sorted(models.pointers()):
        for asset, part in parts.of_model(store, model).items():
            ranked = sorted(part.differences, key=_oddness, reverse=True)
            shown = [d for k, d in enumerate(ranked) if name or k < _SENSORS_SHOWN or d.far]
            rows += [(model, asset, d.sensor, *_cells(d)) for d in shown if d.size]
    if rows:
        say()
        table(("model", "asset", "sensor", "typical", "difference", "spreads", ""), rows)


def _oddness(found: Difference) -> float:
    return abs(found.size / (found.typical or 1)) if math.isnan(found.spreads) else found.spreads


def _cells(found: Difference) -> tuple[str, str, str, str]:
    spreads = "" if math.isnan(found.spreads) else f"{found.spreads:.1f}"
    verdict = "differs from its siblings" * found.far
    return f"{found.typical:.4g}", f"{found.size:+.3g}", spreads, verdict


def _export(models: Models, name: str, path: Path) -> None:
    version = models.version(name, _current_number(models, name))
    path.write_bytes(archive.export(models, name, version))
    say(f"wrote model {name} version {version.number} to {path}")


def _refit(config: Config, store: Store, options: Namespace) -> None:
    try:
        start, end = to_stamp(options.start), to_stamp(options.end)
    except ValueError as error:
        raise UserError(str(error)) from None
    feeds = {a: read_range(config, store, a, start, end, _MOST_ROWS) for a in options.asset}
    model = train(feeds, config, config.class_of(options.asset[0]))
    version = fitted(model, "refit", login_name(), summary(model))
    number = Models(store).replace(options.name, *version)
    say(f"published model {options.name} version {number}: {summary(model)}")


def _republish(
    models: Models, name: str, version: Version, blobs: dict[str, bytes], cause: str, effect: str
) -> None:
    own = version.parent is not None and name.startswith(f"{version.parent[0]}@")
    again = structs.replace(
        version,
        cause=cause,
        author=login_name(),
        effect=effect,
        created=datetime.now(UTC),
        parent=version.parent if own else None,
    )
    say(f"published model {name} version {models.replace(name, again, blobs)}: {cause} {effect}")


def _current_number(models: Models, name: str) -> int:
    if number := models.number(name):
        return number
    raise UserError(f"there is no model {name}; `plantwatch models` lists them")
