"""What Plantwatch is compared with: `python bench/peers.py NAME BROKER TOPIC GROUP`.

Each decodes every message and keeps a window of 100 rows for each asset. Bytewax and Quix Streams
also compute a trivial score every 25 rows, and publish it. Each prints its count as it goes.
The two engines run in an environment of their own, since Quix Streams pins its Kafka client.
"""

import sys
from collections import defaultdict, deque
from itertools import count

import msgspec

WINDOW, STEP = 100, 25
FETCHING = {"fetch.queue.backoff.ms": 10, "auto.offset.reset": "earliest"}


class Message(msgspec.Struct, gc=False):
    asset: str
    ts: float
    values: dict[str, float]


decode = msgspec.json.Decoder(Message).decode
_counter = count(1)


def tick():
    if (seen := next(_counter)) % 5_000 == 0:
        print(seen, flush=True)


def score(window):
    return max(abs(last - sum(c) / len(c)) for *c, last in zip(*window, strict=True))


def bare(broker, topic, group):
    from confluent_kafka import Consumer

    consumer = Consumer({"bootstrap.servers": broker, "group.id": group} | FETCHING)
    consumer.subscribe([topic])
    windows, seen = defaultdict(lambda: deque(maxlen=WINDOW)), 0
    while True:
        batch = consumer.consume(5_000, 0.05)
        for raw in batch:
            message = decode(raw.value())
            windows[message.asset].append(message.values)
        seen += len(batch)
        print(seen, flush=True)


def bytewax(broker, topic, group):
    import bytewax.operators as op
    from bytewax.connectors.kafka import KafkaSink, KafkaSinkMessage, KafkaSource
    from bytewax.dataflow import Dataflow
    from bytewax.run import cli_main

    def slide(state, message):
        window, seen = state or (deque(maxlen=WINDOW), 0)
        window.append(tuple(message.values.values()))
        tick()
        return (window, seen + 1), score(window) if seen % STEP == STEP - 1 else None

    flow = Dataflow(group)
    raw = op.input("in", flow, KafkaSource([broker], [topic], add_config=FETCHING))
    keyed = op.key_on("key", op.map("decode", raw, lambda m: decode(m.value)), lambda m: m.asset)
    scores = op.filter_value("due", op.stateful_map("slide", keyed, slide), lambda s: s is not None)
    out = op.map("encode", scores, lambda p: KafkaSinkMessage(p[0], msgspec.json.encode(p[1])))
    op.output("out", out, KafkaSink([broker], f"{topic}-peers"))
    cli_main(flow)


def quix(broker, topic, group):
    from quixstreams import Application

    def slide(message, state):
        window = [*state.get("window", [])[1 - WINDOW :], list(message["values"].values())]
        seen = state.get("seen", 0) + 1
        state.set("window", window)
        state.set("seen", seen)
        tick()
        return {"score": score(window)} if seen % STEP == 0 else None

    app = Application(
        broker,
        consumer_group=group,
        auto_offset_reset="earliest",
        consumer_extra_config={"fetch.queue.backoff.ms": 10},
        loglevel="ERROR",
    )
    scores = app.dataframe(app.topic(topic)).apply(slide, stateful=True)
    scores.filter(lambda found: found is not None).to_topic(app.topic(f"{topic}-peers"))
    app.run()


if __name__ == "__main__":
    {"bare": bare, "bytewax": bytewax, "quix": quix}[sys.argv[1]](*sys.argv[2:])
