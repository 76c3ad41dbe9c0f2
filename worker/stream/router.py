"""Routing a feed that is not keyed by asset through a topic that is.

One worker does it at a time: the one that a group of its own gives partition 0 of the first
sensors topic. It merges all partitions in the order in which Kafka took the messages, so that an
asset's tags stay together when it catches up. Transactions fence an earlier router, and keep a
restart from sending anything twice.
"""

import contextlib
import logging
import threading
import time
from typing import Any

from confluent_kafka import KafkaException, Message, Producer, TopicPartition

from worker import kafka, metrics
from worker.config.schema import Config
from worker.intake import native
from worker.intake.decoder import Decoder
from worker.intake.reading import Reading
from worker.stream.merge import Key, Merge, Waiting

_BATCH = 5_000
_RETRY_S = 1.0
_RECOUNT_S = 30.0


log = logging.getLogger(__name__)


class Router:
    def __init__(self, config: Config) -> None:
        self._config, self._decoder = config, Decoder(config)
        self._election = kafka.consumer(config, "-router")

    def run(self, stop: threading.Event) -> None:
        self._election.subscribe(self._config.topics.sources[:1])
        while not stop.is_set():
            if self._is_leader(0.2):
                try:
                    self._lead(stop)
                except (KafkaException, BufferError) as error:
                    log.warning("routing starts again from its last commit: %s", error)
                    stop.wait(_RETRY_S)
        self._election.close()

    def _is_leader(self, wait_s: float) -> bool:
        fetched = self._election.poll(wait_s)
        places = self._election.assignment()
        if fetched is not None:
            self._election.pause(places)
        return any(place.partition == 0 for place in places)

    def _lead(self, stop: threading.Event) -> None:
        config = self._config
        transactions = {"transactional.id": f"{config.kafka.group}-router"}
        producer = kafka.producer(config, **transactions, **{"message.timeout.ms": 30_000})
        producer.init_transactions(kafka.TIMEOUT_S)
        settings: dict[str, Any] = {"enable.partition.eof": True, "fetch.wait.max.ms": 100}
        with contextlib.closing(kafka.consumer(config, "-routed", **settings)) as consumer:
            keys, counted = self._partitions(producer), time.monotonic()
            merge = Merge(keys)
            consumer.assign([TopicPartition(*key) for key in keys])
            log.info("routing %d partitions to %s", len(keys), config.topics.keyed)
            paused: set[Key] = set()
            while not stop.is_set() and self._is_leader(0):
                for message in consumer.consume(_BATCH, 0.05):
                    merge.add(message, None if message.error() else self._read(message))
                if batch := list(merge.ready()):
                    self._forward(batch, producer, consumer.consumer_group_metadata())
                if (full := merge.full(paused)) != paused:
                    consumer.pause([TopicPartition(*key) for key in full - paused])
                    consumer.resume([TopicPartition(*key) for key in paused - full])
                    paused = full
                if time.monotonic() - counted > _RECOUNT_S:
                    counted = time.monotonic()
                    if self._partitions(producer) != keys:
                        return

    def _partitions(self, client: Producer) -> list[Key]:
        return [
            (topic, number)
            for topic in self._config.topics.sources
            for number in sorted(
                client.list_topics(topic, kafka.TIMEOUT_S).topics[topic].partitions
            )
        ]

    def _read(self, message: Message) -> list[Reading] | str:
        try:
            return self._decoder.read(message.value(), message.key())
        except ValueError as error:
            return str(error)

    def _forward(self, batch: list[Waiting], producer: Producer, group: Any) -> None:
        topics, ends, refused = self._config.topics, {}, 0

        def send(topic: str, key: bytes | None, value: bytes | None, headers: Any = None) -> None:
            if len(producer) >= _BATCH * 4:
                producer.flush(kafka.TIMEOUT_S)
            producer.produce(topic, value, key, headers=headers)

        producer.begin_transaction()
        for _, _, message, readings in batch:
            ends[str(message.topic()), message.partition() or 0] = (message.offset() or 0) + 1
            if isinstance(readings, str):
                log.warning("dead letter from %s: %s", message.topic(), readings)
                send(topics.dead_letters, *kafka.dead_letter(message, readings))
                refused += 1
                continue
            for asset, stamp, values in readings:
                send(str(topics.keyed), asset.encode(), native.encode(asset, stamp, values))
        offsets = [TopicPartition(*key, end) for key, end in ends.items()]
        producer.send_offsets_to_transaction(offsets, group, kafka.TIMEOUT_S)
        producer.commit_transaction(kafka.TIMEOUT_S)
        metrics.ROUTED.inc(len(batch))
        metrics.DEAD_LETTERS.inc(refused)
