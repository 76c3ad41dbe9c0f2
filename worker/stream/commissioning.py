"""Handing the samples of learning assets to the fitter, and taking its answer."""

import logging
import time
from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor

from detector import DataError
from worker import metrics
from worker.errors import UserError
from worker.learning.commission import commission
from worker.pipeline.fleet import Asset
from worker.store.connection import StoreDown
from worker.store.generations import MixedReleases
from worker.stream.partition import Partition, Shared

_MOST_POOLED = 20
_WAIT_FOR_SIBLINGS_S = 3.0

log = logging.getLogger(__name__)


class Commissioning:
    """A shared model is fitted on all of its assets that this worker owns, up to twenty."""

    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._fitter = ThreadPoolExecutor(1, "commission")
        self._ready_since: dict[str, float] = {}
        self._fits: dict[str, Future[None]] = {}

    def wants_checkpoint(self, partition: Partition) -> bool:
        """The fitter reads samples from Redis, so a span that is complete should get there."""
        return any(
            self._may_fit(asset) and not self._is_stored(asset)
            for asset in partition.fleet.ready_to_fit
        )

    def must_wait(self, partition: Partition) -> bool:
        """True if reading on would overflow the backlog of an asset whose model is on its way."""
        return any(
            asset.collection
            and partition.fleet.is_nearly_full(asset.collection)
            and (self._may_fit(asset) or self._shared.catalog.is_cached(asset.model))
            for asset in partition.fleet.ready_to_fit
        )

    def advance(self, partitions: Collection[Partition]) -> None:
        for model in [model for model, fit in self._fits.items() if fit.done()]:
            self._conclude(model, partitions)
        ready_to_fit = {
            a.model
            for p in partitions
            for a in p.fleet.ready_to_fit
            if self._may_fit(a) and self._is_stored(a)
        }
        now = time.monotonic()
        self._ready_since = {model: self._ready_since.get(model, now) for model in ready_to_fit}
        if new := ready_to_fit - self._fits.keys():
            for model, pool in _learning(partitions, new).items():
                waited = now - self._ready_since[model] > _WAIT_FOR_SIBLINGS_S
                if waited or all(self._is_stored(asset) for _, asset in pool):
                    self._submit(model, pool)

    def close(self) -> None:
        self._fitter.shutdown(wait=False, cancel_futures=True)

    def _may_fit(self, asset: Asset) -> bool:
        shared = self._shared
        allowed = (
            shared.config.commissioning.enabled and shared.store.up and not shared.catalog.wiped
        )
        return allowed and not asset.suspended and asset.model not in shared.catalog

    def _is_stored(self, asset: Asset) -> bool:
        span = self._shared.config.commissioning.rows
        return asset.collection is not None and asset.collection.stored_rows >= span

    def _submit(self, model: str, pool: list[tuple[Partition, Asset]]) -> None:
        sources = [(p.checkpoints, a.name, a.collection) for p, a in pool if a.collection]
        sources.sort(key=lambda source: (-source[2].stored_rows, source[1]))
        pieces = [(store, name, stored.pieces) for store, name, stored in sources[:_MOST_POOLED]]
        shared = self._shared
        self._fits[model] = self._fitter.submit(
            commission, model, pieces, shared.config, shared.store, shared.catalog, shared.offload
        )

    def _conclude(self, model: str, partitions: Collection[Partition]) -> None:
        try:
            self._fits.pop(model).result()
        except (StoreDown, MixedReleases, ChildProcessError) as error:
            log.warning("model %s is not published yet: %s", model, error)
        except (UserError, DataError, ArithmeticError, ValueError, MemoryError) as error:
            log.error("cannot commission model %s, and collecting anew: %s", model, error)
            metrics.COMMISSIONS.labels("failed").inc()
            for partition, asset in _learning(partitions, {model}).get(model, []):
                partition.relearn(asset)


def _learning(
    partitions: Collection[Partition], models: set[str]
) -> dict[str, list[tuple[Partition, Asset]]]:
    pools: dict[str, list[tuple[Partition, Asset]]] = {}
    for partition in partitions:
        for asset in partition.fleet.assets.values():
            if asset.collection and asset.model in models:
                pools.setdefault(asset.model, []).append((partition, asset))
    return pools
