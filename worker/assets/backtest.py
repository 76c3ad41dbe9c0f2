"""Running a file's samples through the worker's own pipeline."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from detector import DataError
from detector.streaming import FEWEST_ROWS
from detector.support.arrays import Bools, Floats, Ints
from worker.assets.asset import Asset
from worker.assets.lifecycle import Lifecycle
from worker.assets.record import Record
from worker.assets.roster import Roster
from worker.assets.source import LocalSource
from worker.assets.states import State
from worker.config.schema import Config
from worker.errors import UserError
from worker.intake.samples import Samples
from worker.messages import AlarmEvent
from worker.rows.stretch import Stretch
from worker.scoring.results import Results
from worker.scoring.scorer import Scored
from worker.training import maturing
from worker.training.calibration import Calibration
from worker.training.model import Model, Release

_SHORT_STEP, _LONG_STEP = 100, 50_000
"""Readings of each asset between two looks at what is due, while any is learning and after."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Backtest:
    """One asset's grid rows and what the worker would have made of each.

    `by_sensor`, `expected` and `margin` are as in the kernel's output, and have no rows unless
    details were asked for. `release` is the last version that scored it, with `calibration`.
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
    calibration: Calibration


def backtest(
    feeds: Mapping[str, Samples],
    fitted: Mapping[str, Release],
    config: Config,
    progress: Callable[[int], None] = lambda readings: None,
    on_fit: Callable[[Release, int], None] = lambda release, stamp: None,
    *,
    details: bool = False,
    records: Mapping[str, Record] | None = None,
) -> list[Backtest]:
    """The assets' samples, each in time order, as a worker would have taken them.

    An asset with no release in `fitted` is commissioned, and each fit takes no time. Assets that
    never get a model are left out. Raises UserError or DataError if none does.
    """
    run = _Run(LocalSource(dict(fitted), dict(records or {})), config, on_fit, details)
    assets = run.admit(list(feeds))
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
    return asset.state is not State.MONITORED or asset.history is not None


class _Run:
    """Stands in for the worker's loop and its fitter."""

    def __init__(
        self,
        source: LocalSource,
        config: Config,
        on_fit: Callable[[Release, int], None],
        details: bool,
    ) -> None:
        self.failure: Exception | None = None
        self._source, self._config, self._on_fit, self._details = source, config, on_fit, details
        self._roster, self._results = Roster(config, self._trace, int(details)), Results()
        self._lifecycle = Lifecycle(self._roster, source)
        self._columns: dict[int, list[tuple[np.ndarray, ...]]] = {}
        self._retry_at: dict[str, int] = {}

    def admit(self, names: list[str]) -> list[Asset]:
        self._lifecycle.admit(dict.fromkeys(names), self._results)
        return list(self._roster.assets.values())

    def feed(self, asset: Asset, samples: Samples) -> None:
        self._lifecycle.feed(samples, np.full(len(samples), asset.number), 0, self._results)
        self._roster.settle(self._results)
        self._results.evidence.clear()
        self._results.residuals.clear()

    def learn(self, stamp: int) -> None:
        roster = self._roster
        for asset in sorted({*roster.ready, *roster.refit_due}, key=lambda asset: asset.name):
            if asset in roster.refit_due:
                self._fit(asset, stamp, self._next_fit)
            elif asset.state is State.CALIBRATING:
                self._lifecycle.follow(asset, self._results)
            elif asset in roster.ready:
                self._fit(asset, stamp, self._first_fit)

    def finish(self, asset: Asset) -> Backtest | None:
        tally = asset.collection.tally if asset.collection else None
        if asset.state is State.CALIBRATING and tally and tally.rows >= FEWEST_ROWS:
            log.warning(
                "%s has only %s rows, so it is calibrated on all of them, faults included",
                *(asset.name, f"{tally.rows:,}"),
            )
            tally.enough = tally.readings
            self._lifecycle.follow(asset, self._results)
        release, calibration = asset.release, asset.record.calibration
        if not (asset.place and release and calibration):
            log.warning("%s was never scored: it has too few rows to learn from", asset.name)
            return None
        self._roster.finish(asset, self._results)
        if not (pieces := self._columns.pop(asset.number, None)):
            return None
        if not any(piece[4].any() for piece in pieces):
            log.warning("%s was never scored: %s", asset.name, asset.why_unwatched()[1])
        columns = map(np.concatenate, zip(*pieces, strict=True))
        return Backtest(  # type: ignore[misc]
            *(asset.name, release.model.detector.sensors, *columns),  # type: ignore[arg-type]
            events=[event for event, _ in self._results.events if event.asset == asset.name],
            release=release,
            calibration=calibration,
        )

    def _fit(self, asset: Asset, stamp: int, fit: Callable[[list[Asset]], Model | None]) -> None:
        pool = [other for other in self._roster.assets.values() if other.model == asset.model]
        try:
            model = fit(pool)
        except (UserError, DataError) as error:
            log.warning("cannot fit model %s: %s", asset.model, error)
            self.failure = error
            for other in pool:
                if other.state is State.COMMISSIONING:
                    self._lifecycle.collect_anew(other, self._results)
            return
        if model is None:
            return
        version = asset.release.version + 1 if asset.release else 1
        release = Release(asset.model, version, str(version), model)
        self._on_fit(release, stamp)
        for other in pool:
            self._source.releases[other.name] = release
            self._lifecycle.follow(other, self._results)

    def _first_fit(self, pool: list[Asset]) -> Model:
        span = self._config.commissioning.rows
        collected = {asset.name: asset.collection for asset in pool if asset.collection}
        rows = {name: min(span, each.tally.rows) for name, each in collected.items()}
        feeds = {name: Samples.joined(collected[name].fresh) for name in maturing.members(rows)}
        return maturing.first_fit(feeds, self._config, pool[0].asset_class)

    def _next_fit(self, pool: list[Asset]) -> Model | None:
        model, assets = self._source.releases[pool[0].name].model, self._roster.assets
        progress = {asset.name: asset.history.progress for asset in pool if asset.history}
        rows = max(found.rows for found in progress.values())
        if rows < self._retry_at.get(pool[0].model, 0):
            return None
        self._retry_at[pool[0].model] = 2 * rows  # Unless it succeeds.

        def pieces(name: str) -> dict[str, Stretch]:
            return {key: piece for key, piece in assets[name].unsaved.pieces.items() if piece}

        found = maturing.next_fit(model, progress, pieces, self._config, pool[0].asset_class)
        del self._retry_at[pool[0].model]
        return found

    def _trace(self, scored: Scored) -> None:
        """The roster is given one asset at a time."""
        rows, off, out = scored
        if not len(rows.owners):
            return
        top, kept = out.by_sensor.argmax(axis=1), slice(None if self._details else 0)
        columns = rows.stamps, rows.values, rows.sent, off, out.ready, out.score, out.alarm, top
        details = (each[kept].copy() for each in (out.by_sensor, out.expected, out.margin))
        self._columns.setdefault(int(rows.owners[0]), []).append((*columns, *details))
