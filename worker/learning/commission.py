"""Fitting a first model on what its assets have collected."""

import logging
from collections.abc import Sequence

from worker import metrics
from worker.config.schema import Config
from worker.intake.samples import Samples
from worker.learning.offload import Offload
from worker.pipeline.collection import first_rows
from worker.pipeline.training import summary, train
from worker.store.catalog import Catalog
from worker.store.checkpoints import Checkpoints
from worker.store.connection import Store
from worker.store.generations import require_no_older_worker
from worker.store.models import Models, Outdated, fitted

log = logging.getLogger(__name__)


def commission(
    name: str,
    sources: Sequence[tuple[Checkpoints, str, int]],
    config: Config,
    store: Store,
    catalog: Catalog,
    offload: Offload,
) -> None:
    """Each source is a partition, an asset and its number of pieces. Blocks for the fit.

    If another worker publishes the model first, that one stands.
    """
    models = Models(store)
    if not models.number(name):
        require_no_older_worker(store, config)
        feeds = [Samples.joined(where.collected(asset, count)) for where, asset, count in sources]
        spans = [first_rows(feed, config.commissioning.rows) for feed in feeds]
        model = offload.call(train, spans, config, config.class_of(sources[0][1]))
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
