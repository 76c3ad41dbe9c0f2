"""Fitting a first model on what its assets have collected, and again on their histories."""

import logging
from collections.abc import Mapping
from functools import partial
from itertools import islice

from worker import metrics
from worker.assets.states import State
from worker.config.schema import Config
from worker.intake.samples import Samples
from worker.learning import refits
from worker.learning.attempts import attempt
from worker.learning.offload import Offload
from worker.store import histories
from worker.store.catalog import Catalog
from worker.store.checkpoints import Checkpoints
from worker.store.connection import Store
from worker.store.generations import require_no_older_worker
from worker.store.models import Models, Outdated, fitted
from worker.store.records import Records
from worker.training import maturing
from worker.training.collection import Tally
from worker.training.fitting import summary

_MOST_LOOKED_AT = 200  # Of the other workers' assets, since each takes a read from Redis.

Sources = Mapping[str, tuple[Checkpoints, Tally]]

log = logging.getLogger(__name__)


def commission(
    name: str, own: Sources, config: Config, store: Store, catalog: Catalog, offload: Offload
) -> None:
    """`own` has this worker's assets, each with its partition. Blocks for the fit.

    If another worker publishes the model first, that one stands.
    """
    models, asset_class = Models(store), config.class_of(next(iter(own)))
    if not models.number(name):
        require_no_older_worker(store, config)
        sources = {**(_elsewhere(name, own, config, store) if asset_class.is_shared else {}), **own}
        span = config.commissioning.rows
        rows = {asset: min(span, found.stored_rows) for asset, (_, found) in sources.items()}
        feeds = {
            asset: Samples.joined(sources[asset][0].collected(asset, sources[asset][1].pieces))
            for asset in maturing.members(rows)
        }
        with attempt(store, f"model {name}"):
            model = offload.call(maturing.first_fit, feeds, config, asset_class)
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
    group, found = config.kafka.group, {}
    others = (
        (asset, Checkpoints(store, group, summary.topic, summary.partition))
        for asset, summary in Records(store, group).summaries().items()
        if summary.state is State.COMMISSIONING and config.model_of(asset) == name
    )
    for asset, partition in islice(
        (pair for pair in others if pair[0] not in own), _MOST_LOOKED_AT
    ):
        if (saved := partition.saved(asset)) and saved.tally:
            found[asset] = partition, saved.tally
    return found


def refit(asset: str, config: Config, store: Store, catalog: Catalog, offload: Offload) -> bool:
    """Blocks for the fit that an asset's history calls for. False if none was due."""
    name = config.model_of(asset)
    with attempt(store, f"model {name}"):
        done = offload.call(_fit_again, asset, config)
    metrics.ERRORS.labels("lesson").inc(done.lost)
    if done.effect:
        metrics.COMMISSIONS.labels("refitted").inc()
        log.info("fitted model %s again: %s", name, done.effect)
    elif done.kept:
        metrics.COMMISSIONS.labels("rejected").inc()
        log.info("model %s stays as it is, after a trial: %s", name, done.kept)
    catalog.refresh()
    return done.was_due


def _fit_again(asset: str, config: Config) -> refits.Refit:
    store, name = Store(config.redis), config.model_of(asset)
    require_no_older_worker(store, config)
    recorded, pieces = histories.progress(store, name), partial(histories.pieces, store, name)
    return refits.fit_again(asset, recorded, pieces, config, Models(store))
