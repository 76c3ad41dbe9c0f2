"""Fitting a model on samples, through the same grid that will feed it."""

import logging
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from msgspec import structs

from detector.streaming import (
    FEWEST_ROWS,
    Parameters,
    fit,
    fit_fleet,
    joined,
    kept_of,
    suggested_context,
    to_typical,
)
from detector.support.arrays import Floats, Ints
from worker.config import condition
from worker.config.schema import AssetClass, Config
from worker.errors import UserError
from worker.intake.samples import SOURCE, Latest, Samples
from worker.rows import ticks
from worker.rows.grid import Grid, standing_values
from worker.rows.sampling import Sampling
from worker.rows.stops import stopped_rows
from worker.times import SECOND, to_text
from worker.training.history import overview_every, overview_room
from worker.training.model import Kept, Model, Origin

_MANY_FALSE_ALARMS = 0.05
_DISTRUSTED = {
    "rows": "distrusted %s to %s%s, and left it out of training: %s was far from expected",
    "values": "from %s to %s%s, %s stood still, and those values were left out of training",
    "kept": "from %s to the end of training at %s%s, %s was far from expected. That is taken for "
    "how the machine runs now: if it was a fault, end training before it",
}

log = logging.getLogger(__name__)


def train(feeds: Mapping[str, Samples], config: Config, asset_class: AssetClass) -> Model:
    """Fit on the healthy samples of one or more assets. Raises UserError or DataError."""
    assets: Sequence[str] = [asset for asset, feed in feeds.items() if len(feed)]
    ordered = [feeds[asset].in_time_order() for asset in assets]
    names = list(dict.fromkeys(chain.from_iterable(feed.names for feed in ordered)))
    names = [name for name in names if name != SOURCE]
    live = {feed.names[c] for feed in ordered for c in _codes_with_values(feed)}
    sensors = [name for name in names if name in live]
    if not sensors:
        raise UserError("there is no sensor with a value to fit on")
    if len(sensors) > config.limits.sensors:
        raise UserError(f"{len(sensors)} sensors is more than limits.sensors allows")
    if empty := [name for name in names if name not in live]:
        log.warning("left out, for lack of any value: %s", ", ".join(empty))
    if asset_class.off and (absent := condition.parse(asset_class.off).sensors.difference(sensors)):
        raise UserError(f"`off` names {', '.join(sorted(absent))}, which the data does not hold")
    sampling = replace(Sampling.of_arrivals(ordered, sensors), codes=config.input.vocabulary.codes)
    if absent := set(asset_class.context or ()).difference(sensors):
        log.warning("`context` names %s, which the data does not hold", ", ".join(sorted(absent)))
    stamps, runs = zip(
        *(on_grid(feed, sensors, sampling, asset_class) for feed in ordered), strict=True
    )
    context = set(asset_class.context or ()).intersection(sensors)
    details = tuple(sensors), config.detector.settings(), sampling.period / SECOND, context
    long = [k for k, run in enumerate(runs) if np.isfinite(run).any(axis=1).sum() >= FEWEST_ROWS]
    if long and asset_class.adapt is not False:
        if short := [asset for k, asset in enumerate(assets) if k not in long]:
            log.warning("left out, with under %d rows: %s", FEWEST_ROWS, ", ".join(short))
        assets, stamps, runs = zip(*((assets[k], stamps[k], runs[k]) for k in long), strict=True)
        detector = fit_fleet(runs, *details)
        origin = Origin(tuple((asset, "") for asset in assets), calibrates=len(assets) > 1)
    else:
        detector, origin = fit(joined(list(runs)), *details), Origin()
    _name_distrusted(detector, assets, stamps)
    for name, codes in zip(sensors, detector.traits.kinds.codes, strict=True):
        if listed := " and ".join(f"{code:.15g}" for code in codes[np.isfinite(codes)]):
            log.warning("%s sends %s for no value, which the model leaves out", name, listed)
    if asset_class.context is None and (suggested := suggested_context(detector)):
        log.warning(
            "these look like weather or set-points. If they are, name them in --context or "
            "`context`, and they will raise no alarm: %s",
            ", ".join(suggested),
        )
    if detector.report.in_alarm > _MANY_FALSE_ALARMS * detector.report.scored:
        log.warning(
            "parts of the training data alarm on a model of the rest, so expect false alarms: "
            "leave out faults and stops, or give a longer span"
        )
    every = overview_every(len(sensors), sampling.period, config.commissioning)
    kept = rows_to_keep(detector, [run[::every] for run in runs], every, config)
    origin = structs.replace(origin, states=config.input.states, timezone=config.input.timezone)
    return Model(detector, sampling.allowing_for(joined(list(runs))), origin, kept=kept)


def rows_to_keep(
    detector: Parameters, overviews: Sequence[Floats], every: int, config: Config
) -> Kept | None:
    """None if the detector holds as much itself. `overviews` are those of its siblings, if any."""
    kinds, count = detector.traits.kinds, sum(map(len, overviews))
    if detector.expected is None or count * every <= len(detector.healthy_rows(0)) + len(overviews):
        return None
    if len(overviews) == len(detector.siblings):
        pairs = zip(overviews, detector.siblings, strict=True)
        overviews = [to_typical(rows, calibration, kinds) for rows, calibration in pairs]
    room = overview_room(len(detector.sensors), config.commissioning)
    return Kept(kept_of(joined(list(overviews)), room), every)


def first_rows(samples: Samples, rows: int) -> Samples:
    """The samples that had arrived when some sensor had had `rows` values."""
    ends = [len(samples)]
    for name in set(samples.names) - {SOURCE}:
        readings, values = samples.column(name)
        ends += (readings[~np.isnan(values)][rows - 1 : rows] + 1).tolist()
    return samples.take(np.arange(min(ends)))


def to_rows(
    feed: Samples, sensors: Sequence[str], sampling: Sampling, asset_class: AssetClass
) -> Floats:
    """One asset's samples on the grid. The rows of a stopped machine are empty."""
    return on_grid(feed, sensors, sampling, asset_class)[1]


def on_grid(
    feed: Samples, sensors: Sequence[str], sampling: Sampling, asset_class: AssetClass
) -> tuple[Ints, Floats]:
    feed = feed.in_time_order()
    grid = Grid(sampling.rules(sensors, asset_class, None, opening=0))
    pieces = [*grid.feed(feed), grid.finish(0)]
    if conflicts := sum(piece.counted[ticks.CONFLICT, 0] for piece in pieces):
        log.warning("%s values %s", f"{conflicts:,}", ticks.CONFLICT_CAUSE)
    rows = np.concatenate([piece.values for piece in pieces])
    if asset_class.off:
        stop, owners = condition.parse(asset_class.off), np.zeros(len(rows), np.int64)
        rows[stopped_rows(stop, sensors, rows, owners, lambda _: False)] = np.nan
    return np.concatenate([piece.stamps for piece in pieces]), rows


def standing_after(feed: Samples, model: Model, asset_class: AssetClass) -> Latest:
    """The values that a worker would go on from, if these had been sent on change."""
    sensors = model.detector.sensors
    grid = Grid(model.sampling.rules(sensors, asset_class, None, opening=0))
    deque(grid.feed(feed), maxlen=0)
    return standing_values(grid.save(0), sensors)


def _name_distrusted(detector: Parameters, assets: Sequence[str], stamps: Sequence[Ints]) -> None:
    """`stamps` are those of each asset's rows, which were joined with one empty row between."""
    times = np.concatenate([np.r_[own, own[-1:]] for own in stamps]).tolist()
    ends = np.cumsum([len(own) + 1 for own in stamps])
    for span in detector.report.distrusted:
        asset = int(np.searchsorted(ends, span.start, "right"))
        log.warning(
            _DISTRUSTED[span.treatment],
            *(to_text(times[span.start]), to_text(times[span.stop - 1])),
            f" of {assets[asset]}" if len(stamps) > 1 else "",
            span.sensor,
        )


def _codes_with_values(feed: Samples) -> list[int]:
    codes: list[int] = np.flatnonzero(np.bincount(feed.codes[~np.isnan(feed.values)])).tolist()
    return codes


def summary(model: Model) -> str:
    """One line on what was fitted."""
    detector, report = model.detector, model.detector.report
    sensors = f"{len(detector.sensors)} sensor" + "s" * (len(detector.sensors) > 1)
    text = f"{report.rows:,} rows of {sensors} on a grid of {model.sampling.period / SECOND:g} s"
    if len(model.origin.members) > 1:
        text += f", from {len(model.origin.members)} assets"
    if not model.is_mature:
        text += f", {int(100 * detector.maturity)}% mature"
    if left_out := sum(span.treatment != "kept" for span in report.distrusted):
        text += f", less {left_out} distrusted span" + "s" * (left_out > 1)
    if not report.scored:
        return f"{text}; too few rows to measure false alarms"
    rate = report.in_alarm / report.scored
    return f"{text}; false alarms on {rate:.2%} of {report.scored:,} left-out rows"
