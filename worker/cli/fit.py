"""`plantwatch fit`"""

from argparse import Namespace

from worker.cli import reading, training
from worker.cli.models import publish_fit
from worker.cli.output import say
from worker.files.assets import chosen, spelled_as
from worker.store.connection import Store
from worker.store.models import Models
from worker.stream.warmup import compile_if_new
from worker.training.fitting import train


def run(options: Namespace) -> None:
    config = reading.configuration(options)
    store = Store(config.redis)
    earlier = Models(store).history(options.model)  # Without Redis, fail before the fit.
    files = reading.files(options, config)
    tables = chosen(files.tables(options.files), options.asset, options.model)
    files.check_ignored()
    zone = reading.zone(options, config, files)
    if options.train_until:
        tables, _ = training.split(
            tables, training.stamp_of(options.train_until, "--train-until", zone)
        )
    tables = training.without_excluded(tables, options, zone)
    config = training.configured(config, options, tables)
    reading.before_fitting(tables)
    feeds = {str(t.asset): spelled_as(t, tables[0].sensors).samples() for t in tables}
    compile_if_new()
    with training.progress(tables):
        model = train(feeds, config, config.class_using(options.model))
    publish_fit(options.model, model, feeds, "fit", config, store)
    if earlier and earlier[-1].lessons:
        say(
            f"it starts without the {len(earlier[-1].lessons)} lessons of version "
            f"{earlier[-1].number}"
        )
