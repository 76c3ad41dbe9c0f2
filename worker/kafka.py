"""Kafka clients, set up the same way wherever they are used."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from worker.config.schema import Config
from worker.errors import UserError

TIMEOUT_S = 10.0

_SENSOR_PARTITIONS = 12
_LARGEST_LETTER = 1_047_000  # With its headers, just under a broker's default limit.
_CLASSIC_PROTOCOL = {
    "partition.assignment.strategy": "cooperative-sticky",
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1_000,
}
_CONSUMER = {
    "auto.offset.reset": "earliest",
    "allow.auto.create.topics": True,
    "fetch.queue.backoff.ms": 10,
    "queued.min.messages": 30_000,
    "topic.metadata.refresh.interval.ms": 10_000,
}
_PRODUCER = {
    "partitioner": "murmur2_random",
    "enable.idempotence": True,
    "message.timeout.ms": 0,  # Wait out an outage, however long.
    "message.max.bytes": 100_000_000,  # The broker's limit is the one that counts.
    "queue.buffering.max.kbytes": 65_536,
}
_NOISE = ("CONFWARN", "FAIL")  # One `client` section serves all clients; errors have a callback.

log = logging.getLogger(__name__)
_client_log = logging.getLogger("librdkafka")
_client_log.addFilter(lambda record: not record.getMessage().startswith(_NOISE))


def consumer(config: Config, suffix: str = "", **fixed: Any) -> Consumer:
    """A consumer that commits only when told to. `suffix` names a group beside the main one."""
    classic = str(config.kafka.client.get("group.protocol", "classic")).lower() == "classic"
    defaults = _CONSUMER | (_CLASSIC_PROTOCOL if classic else {})
    fixed |= {
        "group.id": config.kafka.group + suffix,
        "enable.auto.commit": False,
        "enable.auto.offset.store": False,
    }
    if suffix and (member := config.kafka.client.get("group.instance.id")):
        fixed["group.instance.id"] = f"{member}{suffix}"
    client: Consumer = _client(Consumer, config, defaults, fixed)
    return client


def producer(config: Config, **fixed: Any) -> Producer:
    client: Producer = _client(Producer, config, _PRODUCER, fixed)
    return client


def topics(config: Config, timeout_s: float = TIMEOUT_S) -> dict[str, int]:
    """The cluster's topics and how many partitions each has. Raises UserError if out of reach."""
    errors: list[KafkaError] = []
    client = _client(AdminClient, config, {}, {"error_cb": errors.append})
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            found = client.list_topics(timeout=min(timeout_s, 2.0)).topics
            return {name: len(topic.partitions) for name, topic in found.items()}
        except KafkaException as error:
            client.poll(0)
            causes = [e for e in errors if e.code() != KafkaError._ALL_BROKERS_DOWN]
            if causes or time.monotonic() > deadline:
                cause = (causes or error.args)[0].str()
                servers = config.kafka.bootstrap_servers
                raise UserError(f"cannot reach Kafka at {servers}: {cause}") from None


def prober(config: Config) -> Callable[[], bool]:
    """A function that says, within three seconds, whether the cluster answers."""
    client = _client(AdminClient, config, {"allow.auto.create.topics": False}, {})

    def answers() -> bool:
        client.poll(0)
        try:
            client.list_topics(config.topics.scored[0], timeout=3)
        except KafkaException:
            return False
        return True

    return answers


def create_topics(config: Config, names: Iterable[str]) -> None:
    """Make the missing topics, if the cluster allows it. Raises UserError if it is down."""
    existing = topics(config)
    wide = {*config.topics.sources, *config.topics.scored}
    missing = [
        NewTopic(name, _SENSOR_PARTITIONS if name in wide else -1)
        for name in names
        if name not in existing
    ]
    if not missing:
        return
    admin = _client(AdminClient, config, {"allow.auto.create.topics": True}, {})
    for name, made in admin.create_topics(missing, request_timeout=2).items():
        try:
            made.result()
        except KafkaException as error:
            if error.args[0].code() == KafkaError.TOPIC_ALREADY_EXISTS:
                continue
            with contextlib.suppress(KafkaException):  # Some clusters make a topic on first use.
                if not admin.list_topics(name, timeout=2).topics[name].error:
                    continue
            log.warning("could not create the topic %s: %s", name, error.args[0].str())


def send(client: Producer, topic: str, key: bytes | None, value: bytes | None, **more: Any) -> None:
    """Send one message and wait until Kafka has it. Raises UserError if that is not confirmed."""
    outcome: list[KafkaError | None] = []

    def delivered(error: KafkaError | None, _: Message) -> None:
        outcome.append(error)

    timeout_s = more.pop("timeout_s", TIMEOUT_S)
    try:
        client.produce(topic, value, key, on_delivery=delivered, **more)
    except (BufferError, KafkaException) as error:
        raise UserError(f"Kafka did not take the message for {topic}: {error}") from None
    deadline = time.monotonic() + timeout_s
    while not outcome and time.monotonic() < deadline:
        client.poll(0.02)
    if not outcome or outcome[0]:
        cause = outcome[0].str() if outcome and outcome[0] else "no answer in time"
        raise UserError(f"Kafka did not take the message for {topic}: {cause}")


def dead_letter(message: Message, reason: str) -> tuple[bytes | None, bytes | None, Any]:
    """The key, value and headers of a message's dead letter.

    One that the dead-letter topic would refuse is cut, or it would block its partition for ever.
    """
    key, value = message.key(), message.value()
    headers = [
        ("reason", reason[:500].encode(errors="replace")),
        ("topic", message.topic()),
        ("partition", str(message.partition())),
        ("offset", str(message.offset())),
    ]
    if len(key or b"") + len(value or b"") > _LARGEST_LETTER:
        headers.append(("cut_from_bytes", str(len(value or b""))))
        key, value = key and key[:1_000], value and value[: _LARGEST_LETTER - 1_000]
    return key, value, headers


def log_error(error: KafkaError) -> None:
    log.warning("Kafka: %s", error.str())


def _client(kind: Any, config: Config, defaults: dict[str, Any], fixed: dict[str, Any]) -> Any:
    settings = {
        "bootstrap.servers": config.kafka.bootstrap_servers,
        "client.id": "plantwatch",
        "reconnect.backoff.max.ms": 2_000,
        "error_cb": log_error,
        "logger": _client_log,
    }
    try:
        return kind(settings | defaults | config.kafka.client | fixed)
    except (KafkaException, TypeError, ValueError) as error:
        cause = error.args[0].str() if isinstance(error, KafkaException) else error
        raise UserError(f"configuration: kafka.client: {cause}") from None
