"""What Kafka itself says of the worker's topics and rights, whatever its consumers may think."""

import contextlib
import time
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AclOperation, OffsetSpec
from confluent_kafka.cimpl import NewTopic

from worker.config.schema import Config
from worker.kafka import clients

Key = tuple[str, int]
"""A topic and one of its partitions."""

_TIMEOUT_S = 3
_OFFSETS: Any = OffsetSpec  # Its methods have no types.
_NO_ID = "A" * 22  # Zeros in base64, from a broker that has no topic ids.
_CAUSES = {
    KafkaError.UNKNOWN_TOPIC_OR_PART: "topic_missing",
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "topic_denied",
    KafkaError.GROUP_AUTHORIZATION_FAILED: "group_denied",
}


class Trouble(NamedTuple):
    cause: str
    text: str


class Topic(NamedTuple):
    id: str | None
    partitions: int


@dataclass(frozen=True)
class View:
    """`topics` keeps what was last known of each. Readers can reach from `starts` to `ends`.

    `taken` is when it was asked for, by the monotonic clock.
    """

    answers: bool = False
    trouble: Trouble | None = None
    topics: dict[str, Topic] = field(default_factory=dict)
    starts: dict[Key, int] = field(default_factory=dict)
    ends: dict[Key, int] = field(default_factory=dict)
    unrouted: int = 0
    taken: float = 0


class Cluster:
    """Each call blocks for a few seconds at most. Brokers that do not tell rights are believed.

    librdkafka aborts the process if a broker goes down during an admin request about a group
    (confluentinc/librdkafka#4605). So `view`, which a running worker calls, makes none.
    """

    def __init__(self, config: Config) -> None:
        self._config, self._admin = config, clients.admin(config)
        self._routed = clients.consumer(config, "-routed") if config.topics.keyed else None

    def view(self, before: View, owned: Collection[Key]) -> View:
        config, topics, now = self._config, before.topics.copy(), time.monotonic()
        self._admin.poll(0)
        try:
            self._admin.list_topics(config.topics.scored[0], timeout=_TIMEOUT_S)
        except KafkaException:
            return replace(before, answers=False, trouble=None, ends={})
        troubles = []
        for name in dict.fromkeys(config.topics.scored + config.topics.sources):
            if isinstance(found := self.topic(name, AclOperation.READ), Topic):
                topics[name] = found
            else:
                troubles.append(found)
        trouble = next(filter(None, troubles), None)
        starts, ends = self._offsets(owned, _OFFSETS.earliest()), self._offsets(owned)
        return View(True, trouble, topics, starts, ends, self._unrouted(topics), now)

    def topic(self, name: str, right: AclOperation) -> Topic | Trouble | None:
        """None if Kafka does not say."""
        asked = self._admin.describe_topics(
            TopicCollection([name]), include_authorized_operations=True, request_timeout=_TIMEOUT_S
        )
        try:
            found = asked[name].result()
        except KafkaException as error:
            return trouble_of(error.args[0], f"the topic {name}")
        if _lacks(found.authorized_operations, right):
            return Trouble("topic_denied", f"no right to {right.name.lower()} the topic {name}")
        topic_id = str(found.topic_id or _NO_ID)
        return Topic(None if topic_id == _NO_ID else topic_id, len(found.partitions))

    def group(self, name: str) -> Trouble | None:
        asked = self._admin.describe_consumer_groups(
            [name], include_authorized_operations=True, request_timeout=_TIMEOUT_S
        )
        try:
            found = asked[name].result()
        except KafkaException as error:
            return trouble_of(error.args[0], f"the group {name}")
        if _lacks(found.authorized_operations, AclOperation.READ):
            return Trouble("group_denied", f"no right to read as the group {name}")
        return None

    def not_creatable(self, names: Collection[str]) -> list[str]:
        """Those of the topics that the worker has no right to create. It creates none."""
        denied, topics = [], [NewTopic(name, -1) for name in names]
        asked = (
            self._admin.create_topics(topics, validate_only=True, request_timeout=_TIMEOUT_S)
            if topics
            else {}
        )
        for name, answer in asked.items():
            if (error := answer.exception()) and "AUTHORIZATION" in error.args[0].name():
                denied.append(name)
        return denied

    def _offsets(self, keys: Collection[Key], spec: Any = None) -> dict[Key, int]:
        wanted = {TopicPartition(*key): spec or _OFFSETS.latest() for key in keys}
        committed, found = IsolationLevel.READ_COMMITTED, {}
        with contextlib.suppress(KafkaException):
            asked = (
                self._admin.list_offsets(
                    wanted, isolation_level=committed, request_timeout=_TIMEOUT_S
                )
                if wanted
                else {}
            )
            for place, answer in asked.items():
                with contextlib.suppress(KafkaException):
                    found[place.topic, place.partition] = answer.result().offset
        return found

    def _unrouted(self, topics: dict[str, Topic]) -> int:
        """Messages that wait for the router. A last offset may be a transaction's marker."""
        sources = [name for name in self._config.topics.sources if name in topics]
        if not (self._routed and sources):
            return 0
        keys = [(name, number) for name in sources for number in range(topics[name].partitions)]
        starts = self._offsets(keys, _OFFSETS.earliest())
        with contextlib.suppress(KafkaException):
            self._routed.poll(0)
            for place in self._routed.committed([TopicPartition(*key) for key in keys], _TIMEOUT_S):
                key = place.topic, place.partition
                starts[key] = max(place.offset, starts.get(key, 0))
        return sum(max(0, end - starts.get(key, 0) - 1) for key, end in self._offsets(keys).items())


def _lacks(rights: list[AclOperation] | None, right: AclOperation) -> bool:
    return bool(rights) and right not in (rights or ()) and AclOperation.ALL not in (rights or ())


def trouble_of(error: KafkaError, what: str) -> Trouble | None:
    if not (cause := _CAUSES.get(error.code())):
        return None
    return Trouble(cause, f"{what} does not exist" if "missing" in cause else f"no right to {what}")
