"""Handing the samples and histories of assets to the fitter, and taking its answer."""

import logging
import time
from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice, starmap

from detector import DataError
from worker import metrics
from worker.assets.asset import Asset
from worker.assets.states import State
from worker.errors import UserError
from worker.learning.attempts import Busy
from worker.learning.commission import commission, refit
from worker.store.connection import StoreDown
from worker.store.generations import MixedReleases
from worker.stream.partition import Partition, Shared
from worker.times import SECOND

_WAIT_FOR_SIBLINGS_S = 3.0
_LOOK_EVERY_S = 1e-4  # For each waiting asset. Going through them all then takes 3% of the time.
_RETRY_S, _RETRY_FAILED_S = 10.0, 3_600.0
_REPLAY_SPEED, _REPLAY_ROWS = 10, 250
"""An asset this many times faster than the clock, and this many rows on, is not a live one."""
_LOOKED_AT = 50  # Of a partition's assets that wait for a refit, at each batch. A replay is of all.

log = logging.getLogger(__name__)


class Commissioning:
    """Any worker whose asset calls for a fit makes it, on the assets of all workers."""

    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        # One more reads its rows from Redis, or publishes, while the processes fit.
        self._threads = shared.offload.processes + 1
        self._fitter = ThreadPoolExecutor(self._threads, "commission")
        self._ready_since: dict[str, float] = {}
        self._due_since: dict[Asset, float] = {}
        self._retry_at: dict[str, float] = {}
        self._next_look = 0.0
        self._fits: dict[str, Future[None]] = {}
        self._refits: dict[str, tuple[Asset, Future[bool]]] = {}

    def wants_checkpoint(self, partition: Partition) -> bool:
        """The fitter reads from Redis, so what it is about to need should get there."""
        roster = partition.roster
        if any(self._may_fit(asset) and not self._is_stored(asset) for asset in roster.ready):
            return True
        return not self._refits and any(
            self._may_refit(asset) and not self._is_history_stored(asset)
            for asset in roster.refit_due
        )

    def must_wait(self, partition: Partition) -> bool:
        """True if reading on would overflow the backlog of an asset whose model is on its way, or
        score the rest of a replay with a model that is about to be replaced."""
        store, catalog, roster = self._shared.store, self._shared.catalog, partition.roster
        return any(
            self._may_fit(asset) or (store.up and catalog.is_cached(asset.model))
            for asset in roster.overflowing
        ) or any(starmap(self._outruns_refit, islice(roster.refit_due.items(), _LOOKED_AT)))

    def advance(self, partitions: Collection[Partition]) -> None:
        if time.monotonic() < self._next_look:
            return
        waiting = sum(len(p.roster.ready) + len(p.roster.refit_due) for p in partitions)
        self._next_look = time.monotonic() + waiting * _LOOK_EVERY_S
        self._advance_refits(partitions)
        for model in [model for model, fit in self._fits.items() if fit.done()]:
            self._conclude(model, partitions)
        ready = {
            a.model
            for p in partitions
            for a in p.roster.ready
            if self._may_fit(a) and self._is_stored(a)
        }
        now = time.monotonic()
        self._ready_since = {model: self._ready_since.get(model, now) for model in ready}
        if new := ready - self._fits.keys():
            for model, pool in _learning(partitions, new).items():
                waited = now - self._ready_since[model] > _WAIT_FOR_SIBLINGS_S
                if waited or not pool[0][1].asset_class.is_shared:
                    self._submit(model, pool)

    def close(self) -> None:
        self._fitter.shutdown(wait=False, cancel_futures=True)

    def _may_learn(self) -> bool:
        shared = self._shared
        return shared.config.commissioning.enabled and shared.store.up and not shared.catalog.wiped

    def _may_fit(self, asset: Asset) -> bool:
        is_due = asset.state is State.COMMISSIONING and asset.model not in self._shared.catalog
        return is_due and self._may_learn()

    def _may_refit(self, asset: Asset) -> bool:
        return self._may_learn() and self._retry_at.get(asset.model, 0) <= time.monotonic()

    def _is_stored(self, asset: Asset) -> bool:
        span = self._shared.config.commissioning.rows
        return asset.collection is not None and asset.collection.tally.stored_rows >= span

    def _is_history_stored(self, asset: Asset) -> bool:
        assert asset.history
        assert asset.release
        model, config = asset.release.model, self._shared.config.commissioning
        return asset.stored_rows >= (asset.history.progress.due_at(model, config) or 0)

    def _outruns_refit(self, asset: Asset, due: int) -> bool:
        assert asset.release
        ahead, now = asset.scored_to - due, time.monotonic()
        allowed = _REPLAY_SPEED * (now - self._due_since.get(asset, now)) * SECOND
        allowed += _REPLAY_ROWS * asset.release.model.sampling.period
        return ahead > allowed and self._may_refit(asset)

    def _advance_refits(self, partitions: Collection[Partition]) -> None:
        shared, now = self._shared, time.monotonic()
        self._retry_at = {model: at for model, at in self._retry_at.items() if at > now}
        for model in [model for model, (_, fit) in self._refits.items() if fit.done()]:
            asset, _ = self._refits[model]
            if self._conclude_refit(model):
                for partition in partitions:
                    partition.end_spell(asset)
        due = [asset for partition in partitions for asset in partition.roster.refit_due]
        self._due_since = {asset: self._due_since.get(asset, now) for asset in due}
        for asset in sorted(due, key=self._due_since.__getitem__):
            if len(self._refits) >= self._threads:
                break  # With more, an asset that has no model at all would wait behind them.
            ready = self._may_refit(asset) and self._is_history_stored(asset)
            if ready and asset.model not in self._refits and not self._is_superseded(asset):
                services = shared.config, shared.store, shared.catalog, shared.offload
                self._refits[asset.model] = asset, self._fitter.submit(refit, asset.name, *services)

    def _is_superseded(self, asset: Asset) -> bool:
        """True if the asset has yet to move to its model's next fit."""
        current = self._shared.catalog.get(asset.model)
        assert asset.release
        return not current or current.model.origin != asset.release.model.origin

    def _conclude_refit(self, model: str) -> bool:
        """False if it is to be tried again on the same rows."""
        asset, fit = self._refits.pop(model)
        try:
            if fit.result():
                return True
            self._retry_at[model] = time.monotonic() + _RETRY_S
        except Busy:
            pass
        except (StoreDown, MixedReleases) as error:
            log.warning("model %s is not fitted again yet: %s", model, error)
            self._retry_at[model] = time.monotonic() + _RETRY_S
        except Exception as error:
            log.error("cannot fit model %s again, so it stays as it is: %s", model, _cause(error))
            metrics.COMMISSIONS.labels("failed").inc()
            self._retry_at[model] = time.monotonic() + _RETRY_FAILED_S
            return bool(asset.history and asset.history.progress.spell)
        return False

    def _submit(self, model: str, pool: list[tuple[Partition, Asset]]) -> None:
        sources = {a.name: (p.checkpoints, a.collection.tally) for p, a in pool if a.collection}
        shared = self._shared
        self._fits[model] = self._fitter.submit(
            commission, model, sources, shared.config, shared.store, shared.catalog, shared.offload
        )

    def _conclude(self, model: str, partitions: Collection[Partition]) -> None:
        try:
            self._fits.pop(model).result()
        except Busy:
            self._ready_since.pop(model, None)
        except (StoreDown, MixedReleases, ChildProcessError) as error:
            log.warning("model %s is not published yet: %s", model, error)
        except Exception as error:
            log.error("cannot commission model %s, and collecting anew: %s", model, _cause(error))
            metrics.COMMISSIONS.labels("failed").inc()
            for partition, asset in _learning(partitions, {model}).get(model, []):
                partition.collect_anew(asset)


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "there is too little memory"
    return str(error) if isinstance(error, UserError | DataError | OSError) else repr(error)


def _learning(
    partitions: Collection[Partition], models: set[str]
) -> dict[str, list[tuple[Partition, Asset]]]:
    pools: dict[str, list[tuple[Partition, Asset]]] = {}
    for partition in partitions:
        for asset in partition.roster.assets.values():
            if asset.state is State.COMMISSIONING and asset.model in models:
                pools.setdefault(asset.model, []).append((partition, asset))
    return pools
