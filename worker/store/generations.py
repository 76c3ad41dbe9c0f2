"""Workers of two releases on one Redis, as during a rolling upgrade.

A release reads all that earlier ones stored, but not the other way round. So a worker leaves alone
a partition that a later release has saved, and makes no model while an earlier one is scoring.
"""

from uuid import uuid4

from worker.config.schema import Config
from worker.errors import UserError
from worker.kafka import clients
from worker.store.connection import Store, key

GENERATION = 3
"""Goes up with each release that raises the version of any stored format."""

_PARTITIONS_A_READ = 256


class MixedReleases(UserError):
    """The work must wait until the upgrade is over. Nothing is lost meanwhile."""


def owner_key(group: str, topic: str, partition: int) -> str:
    return key("partition", group, topic, partition, "owner")


def owner_token() -> bytes:
    return f"{uuid4().hex} {GENERATION}".encode()


def require_no_older_worker(store: Store, config: Config) -> None:
    """Raises MixedReleases if one owns a partition, and StoreDown."""
    for topic in config.topics.scored:
        older = _owned_by_older(store, config.kafka.group, topic)
        # A topic that was made anew with fewer partitions leaves tokens that nobody replaces.
        if older and older[0] < _partitions(config, topic):
            raise MixedReleases(
                f"a worker of an earlier release owns {topic}[{older[0]}], and could not read "
                "a new model: finish the upgrade"
            )


def _partitions(config: Config, topic: str) -> float:
    try:
        return clients.topics(config).get(topic, 0)
    except UserError:
        return float("inf")


def _owned_by_older(store: Store, group: str, topic: str) -> list[int]:
    tokens: list[bytes | None] = []
    with store.client() as redis:
        while not tokens or any(tokens[-_PARTITIONS_A_READ:]):
            numbers = range(len(tokens), len(tokens) + _PARTITIONS_A_READ)
            tokens += redis.mget([owner_key(group, topic, number) for number in numbers])
    return [n for n, token in enumerate(tokens) if token and _generation_of(token) < GENERATION]


def _generation_of(token: bytes) -> int:
    """The first generation's tokens name none."""
    number = token.partition(b" ")[2]
    return int(number) if number.isdigit() else 1
