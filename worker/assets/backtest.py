"""Running a file's samples through the worker's own pipeline."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from detector import DataError
from detector.streaming import FEWEST_ROWS
from detector.support.arrays import Bools, Floats, Ints
from worker.assets.asset import Asset
from worker.assets.roster import Fleet
from worker.config.schema import Config
from worker.errors import UserError
from worker.intake.samples import Samples
from worker.messages import AlarmEvent
from worker.rows.stretch import Stretch
from worker.scoring.places import Scored
from worker.scoring.results import Results
from worker.training import maturing
from worker.training.calibration import Part
from worker.training.model import Model, Release

_SHORT_STEP, _LONG_STEP = 100, 50_000
"""Readings of each asset between two looks at what is due, while any is learning and after."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Backtest:
    """One asset's grid rows and what the worker would have made of each.

    `by_sensor`, `expected` and `margin` are as in the kernel's output, and have no rows unless
    details were asked for. `release` is the last version that scored it, and `part` its own part
    on that.
    """

    asset: str
    sensors: tuple[str, ...]
    stamps: Ints
    rows: Floats
    sent: Bools
    off: Bools
    ready: Bools
    score: Floats
    alarm: Ints
    top_sensor: Ints
    by_sensor: Floats
    expected: Floats
    margin: Floats
    events: list[AlarmEvent]
    release: Release
    part: Part | None


def backtest(
    feeds: Mapping[str, Samples],
    fitted: Mapping[str, Release],
    config: Config,
    progress: Callable[[int], None] = lambda readings: None,
    on_fit: Callable[[Release, int], None] = lambda release, stamp: None,
    *,
    details: bool = False,
) -> list[Backtest]:
    """The assets' samples, each in time order, as a worker would have taken them.

    An asset with no release in `fitted` is commissioned, and each fit takes no time. Assets that
    never get a model are left out. Raises UserError or DataError if none does.
    """
    run = _Run(fitted, config, on_fit, details)
    assets = [run.admit(name) for name in feeds]
    stamps, done = np.sort(np.concatenate([feed.stamps for feed in feeds.values()])), 0
    taken = dict.fromkeys(feeds, 0)
    while done < len(stamps):
        step = (_SHORT_STEP if any(map(_is_learning, assets)) else _LONG_STEP) * len(assets)
        done = min(done + step, len(stamps))
        for asset, feed in zip(assets, feeds.values(), strict=True):
            end = int(np.searchsorted(feed.stamps, stamps[done - 1], "right"))
            if len(picks := np.arange(taken[asset.name], end)):
                taken[asset.name] = end
                run.feed(asset, feed.take(picks))
                progress(len(picks))
        run.learn(int(stamps[done - 1]))
    found = [result for asset in assets if (result := run.finish(asset))]
    if not found:
        rows = config.commissioning.rows
        raise run.failure or UserError(f"too little data: commissioning needs {rows:,} rows")
    return found


def _is_learning(asset: Asset) -> bool:
    return not asset.attachment or asset.learned.history is not None


class _Run:
    """Stands in for Redis and for the fitter, around a fleet."""

    def __init__(
        self,
        fitted: Mapping[str, Release],
        config: Config,
        on_fit: Callable[[Release, int], None],
        details: bool,
    ) -> None:
        self.failure: Exception | None = None
        self._config, self._on_fit, self._releases = config, on_fit, dict(fitted)
        self._earlier: dict[str, Model] = {}
        self._details = details
        self._fleet = Fleet(
            config, lambda name, _: self._earlier.get(name), self._trace, int(details)
        )
        self._results = Results()
        self._columns: dict[str, list[tuple[np.ndarray, ...]]] = {}
        self._retry_at: dict[str, int] = {}
        self._scoring = ""  # The fleet is given one asset at a time.

    def admit(self, name: str) -> Asset:
        asset = self._fleet.admit(name)
        self._attach(asset)
        return asset

    def feed(self, asset: Asset, samples: Samples) -> None:
        self._scoring = asset.name
        self._fleet.feed(samples, np.full(len(samples), asset.number), 0, self._results)
        self._fleet.settle(self._results)
        self._results.evidence.clear()
        self._results.residuals.clear()

    def learn(self, stamp: int) -> None:
        for asset in sorted(
            {*self._fleet.ready_to_fit, *self._fleet.refit_due}, key=lambda a: a.name
        ):
            if asset in self._fleet.refit_due:
                self._fit(asset, stamp, self._next_fit)
            elif asset.name in self._releases:
                self._attach(asset)
            elif asset in self._fleet.ready_to_fit:
                self._fit(asset, stamp, self._first_fit)

    def finish(self, asset: Asset) -> Backtest | None:
        release, self._scoring = self._releases.get(asset.name), asset.name
        if release and asset.collection and asset.collection.rows >= FEWEST_ROWS:
            log.warning(
                "%s has only %s rows, so its own part is learned from all of them, faults included",
                *(asset.name, f"{asset.collection.rows:,}"),
            )
            self._fleet.attach(asset, release, Samples.joined(asset.fresh), self._results)
        if not (release and asset.attachment):
            log.warning("%s was never scored: it has too few rows to learn from", asset.name)
            return None
        self._fleet.finish(asset, self._results)
        if not any(piece[4].any() for piece in self._columns[asset.name]):
            log.warning("%s was never scored: %s", asset.name, asset.why_unwatched()[1])
        columns = map(np.concatenate, zip(*self._columns.pop(asset.name), strict=True))
        return Backtest(  # type: ignore[misc]
            *(asset.name, release.model.detector.sensors, *columns),  # type: ignore[arg-type]
            events=[event for event, _ in self._results.events if event.asset == asset.name],
            release=release,
            part=asset.part,
        )

    def _fit(self, asset: Asset, stamp: int, fit: Callable[[list[Asset]], Model | None]) -> None:
        pool = [other for other in self._fleet.assets.values() if other.model == asset.model]
        try:
            model = fit(pool)
        except (UserError, DataError) as error:
            log.warning("cannot fit model %s: %s", asset.model, error)
            self.failure = error
            for other in pool if asset.collection else []:
                self._fleet.relearn(other, self._results)
            return
        if model is None:
            return
        before = self._releases.get(asset.name)
        version = before.version + 1 if before else 1
        release = Release(asset.model, version, str(version), model)
        self._earlier[asset.model] = before.model if before else model
        self._on_fit(release, stamp)
        for other in pool:
            self._releases[other.name] = release
            self._attach(other)

    def _first_fit(self, pool: list[Asset]) -> Model:
        span, assets = self._config.commissioning.rows, self._fleet.assets
        rows = {asset.name: min(span, asset.collection.rows) for asset in pool if asset.collection}
        feeds = {name: Samples.joined(assets[name].fresh) for name in maturing.members(rows)}
        return maturing.first_fit(feeds, self._config, pool[0].kind)

    def _next_fit(self, pool: list[Asset]) -> Model | None:
        model, assets = self._releases[pool[0].name].model, self._fleet.assets
        progress = {a.name: a.learned.history.progress for a in pool if a.learned.history}
        rows = max(found.rows for found in progress.values())
        if rows < self._retry_at.get(pool[0].model, 0):
            return None
        self._retry_at[pool[0].model] = 2 * rows  # Unless it succeeds.

        def pieces(name: str) -> dict[str, Stretch]:
            return {key: piece for key, piece in assets[name].pieces.items() if piece}

        found = maturing.next_fit(model, progress, pieces, self._config, pool[0].kind)
        del self._retry_at[pool[0].model]
        return found

    def _attach(self, asset: Asset) -> None:
        release, self._scoring = self._releases.get(asset.name), asset.name
        if release and self._fleet.prepare(asset, release, self._results):
            backlog = Samples.joined(asset.fresh) if asset.fresh else None
            self._fleet.attach(asset, release, backlog, self._results)

    def _trace(self, scored: Scored) -> None:
        rows, off, out = scored
        top, kept = out.by_sensor.argmax(axis=1), slice(None if self._details else 0)
        columns = rows.stamps, rows.values, rows.sent, off, out.ready, out.score, out.alarm, top
        details = (each[kept].copy() for each in (out.by_sensor, out.expected, out.margin))
        self._columns.setdefault(self._scoring, []).append((*columns, *details))
