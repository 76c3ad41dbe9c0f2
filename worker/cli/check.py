"""`plantwatch check`"""

from argparse import Namespace
from functools import partial

from detector import ModelFormatError
from worker import kafka
from worker.cli.output import say
from worker.config.load import load
from worker.config.schema import Config
from worker.errors import UserError
from worker.store.catalog import is_wiped
from worker.store.connection import Store
from worker.store.models import Models


def run(options: Namespace) -> int:
    config = load(options.config)
    store = Store(config.redis)
    say("ok      configuration")
    failed = False
    for probe in (partial(_kafka, config), partial(_redis, store)):
        try:
            say(f"ok      {probe()}")
        except UserError as error:
            say(f"FAILED  {error}")
            failed = True
    return int(failed)


def _kafka(config: Config) -> str:
    found = kafka.topics(config)
    kafka.consumer(config, "-check").close()
    missing = ", ".join(name for name in config.topics.all if name not in found)
    note = f"the worker will try to create {missing}" if missing else "all topics exist"
    return f"Kafka at {config.kafka.bootstrap_servers}: {note}"


def _redis(store: Store) -> str:
    if is_wiped(store):
        raise UserError("Redis has lost data: restore it, or run `plantwatch models commission`")
    models = Models(store)
    pointers = models.pointers()
    for name, pointer in pointers.items():
        try:
            models.release(name, *pointer)
        except ModelFormatError as error:
            raise UserError(f"model {name} cannot be used: {error}") from None
    return f"Redis: {len(pointers)} model(s), all readable"
