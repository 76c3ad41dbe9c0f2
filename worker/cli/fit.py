"""`plantwatch fit`"""

from argparse import Namespace

from worker.cli.output import login_name, say
from worker.config.load import load
from worker.files.reader import read
from worker.pipeline.training import summary, train
from worker.store.connection import Store
from worker.store.models import Models, fitted


def run(options: Namespace) -> None:
    config = load(options.config)
    models = Models(Store(config.redis))
    models.number(options.model)  # Without Redis, fail before the fit.
    ignore = [name for names in options.ignore for name in names.split(",")]
    feeds = [read(path, ignore).samples() for path in options.files]
    model = train(feeds, config, config.class_using(options.model))
    number = models.replace(options.model, *fitted(model, "fit", login_name(), summary(model)))
    say(f"published model {options.model} version {number}: {summary(model)}")
