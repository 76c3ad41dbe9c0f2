"""Fitting a first model on what its assets have collected, and again on their histories."""

import logging
from collections.abc import Mapping
from functools import partial
from itertools import islice

from worker import metrics
from worker.config.schema import AssetClass, Config
from worker.intake.samples import Samples
from worker.learning.attempts import attempt
from worker.learning.ledger import Ledger, lost
from worker.learning.offload import Offload
from worker.store import histories
from worker.store.catalog import Catalog
from worker.store.checkpoints import Checkpoints, homes
from worker.store.connection import Store
from worker.store.generations import require_no_older_worker
from worker.store.models import Models, Outdated, fitted
from worker.training import maturing
from worker.training.collection import Collection
from worker.training.fitting import summary
from worker.training.model import Model

_MOST_LOOKED_AT = 200  # Of the other workers' assets, since each takes a read from Redis.

Sources = Mapping[str, tuple[Checkpoints, Collection]]

log = logging.getLogger(__name__)


def commission(
    name: str, own: Sources, config: Config, store: Store, catalog: Catalog, offload: Offload
) -> None:
    """`own` has this worker's assets, each with its partition. Blocks for the fit.

    If another worker publishes the model first, that one stands.
    """
    models, kind = Models(store), config.class_of(next(iter(own)))
    if not models.number(name):
        require_no_older_worker(store, config)
        sources = {**(_elsewhere(name, own, config, store) if kind.is_shared else {}), **own}
        span = config.commissioning.rows
        rows = {asset: min(span, found.stored_rows) for asset, (_, found) in sources.items()}
        feeds = {
            asset: Samples.joined(sources[asset][0].collected(asset, sources[asset][1].pieces))
            for asset in maturing.members(rows)
        }
        with attempt(store, f"model {name}"):
            model = offload.call(maturing.first_fit, feeds, config, kind)
        catalog.refresh()
        if catalog.wiped:
            return
        try:
            models.publish(name, *fitted(model, "commission", "worker", summary(model)), after=0)
            metrics.COMMISSIONS.labels("published").inc()
            log.info("commissioned model %s: %s", name, summary(model))
        except Outdated:
            log.info("model %s was commissioned by another worker", name)
    elif name not in catalog:
        catalog.refresh()
        if name not in catalog:
            catalog.report_loss(f"model {name} is no longer listed")
    catalog.refresh()


def _elsewhere(name: str, own: Sources, config: Config, store: Store) -> Sources:
    """The model's assets that other workers own."""
    known = homes(store, config.kafka.group)
    others = (pair for pair in known if pair[0] not in own and config.model_of(pair[0]) == name)
    return {
        asset: (partition, saved.collection)
        for asset, partition in list(islice(others, _MOST_LOOKED_AT))
        if (saved := partition.saved(asset)) and saved.collection
    }


def mature(
    name: str, kind: AssetClass, config: Config, store: Store, catalog: Catalog, offload: Offload
) -> bool:
    """Blocks for the fit. False if none was due."""
    with attempt(store, f"model {name}"):
        effect = offload.call(_fit_again, name, kind, config)
    if effect:
        metrics.COMMISSIONS.labels("refitted").inc()
        log.info("fitted model %s again: %s", name, effect)
    catalog.refresh()
    return effect is not None


def _fit_again(name: str, kind: AssetClass, config: Config) -> str | None:
    """What it published, "" if another fit came first, or None. It keeps the lessons."""
    store = Store(config.redis)
    require_no_older_worker(store, config)
    models = Models(store)
    if not (current := models.current(name)):
        return None
    model = Model.from_bytes(models.blob(name, current.digest))
    if model.is_mature:
        return ""
    recorded, pieces = histories.progress(store, name), partial(histories.pieces, store, name)
    if not (fresh := maturing.next_fit(model, recorded, pieces, config, kind)):
        return None
    while current := models.current(name):
        before = Ledger.of(models, name, current)
        if before.model.origin != model.origin:
            break
        ledger = Ledger.fitted(models, name, fresh)
        effect = summary(fresh) + lost(ledger.carry_over(before))
        try:
            version = ledger.version("commission", "worker", effect)
            models.publish(name, version, ledger.blobs, after=current.number)
        except Outdated:
            continue
        return effect
    return ""
