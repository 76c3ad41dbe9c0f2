"""`plantwatch replay`"""

import math
import time
from argparse import Namespace

import msgspec

from worker import kafka
from worker.cli.output import say
from worker.config.load import load
from worker.errors import UserError
from worker.files.reader import read
from worker.stream.publisher import Publisher
from worker.times import to_datetime

_PATIENCE_S = 30.0


def run(options: Namespace) -> None:
    config = load(options.config)
    topic = config.topics.sources[0]
    ignore = [name for names in options.ignore for name in names.split(",")]
    table = read(options.files[0], ignore)
    kafka.create_topics(config, [topic])
    publisher, asset, sent = Publisher(config), options.asset, 0
    for stamp, row in zip(table.stamps.tolist(), table.values, strict=True):
        pairs = zip(table.sensors, row.tolist(), strict=True)
        if values := {name: value for name, value in pairs if math.isfinite(value)}:
            message = {"asset": asset, "ts": to_datetime(stamp), "values": values}
            publisher.send(topic, asset.encode(), msgspec.json.encode(message))
            sent += 1
            if publisher.congested:
                _drain(publisher, topic)
    _drain(publisher, topic)
    say(f"sent {sent:,} messages to {topic}")


def _drain(publisher: Publisher, topic: str) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not publisher.flush():
        if publisher.failed or time.monotonic() > deadline:
            raise UserError(f"Kafka did not take all messages for {topic}")
