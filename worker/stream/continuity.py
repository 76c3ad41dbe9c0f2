"""Making sure that a partition's messages follow on from those that its state was built from."""

import logging
import zlib

from confluent_kafka import OFFSET_BEGINNING, Consumer, Message, TopicPartition

from worker import metrics
from worker.kafka import clients
from worker.stream.partition import Partition

_REREAD = 100_000  # Messages. A log that loses its tail seldom gains more before it is noticed.

log = logging.getLogger(__name__)


def fingerprint(message: Message) -> int:
    return zlib.crc32(message.value() or b"", message.timestamp()[1] & 0xFFFF_FFFF)


def start_of(partition: Partition) -> TopicPartition:
    """One message early, to see that it is still the one that the checkpoint ends with."""
    partition.verifying = bool(partition.offset) and partition.fingerprint is not None
    offset = (partition.offset or 0) - partition.verifying
    return TopicPartition(partition.topic, partition.number, offset or OFFSET_BEGINNING)


def following_on(
    partition: Partition, batch: list[Message], consumer: Consumer
) -> list[Message] | None:
    """The messages to take. None if the log has lost its tail: then seek to the new start."""
    key, first = (partition.topic, partition.number), batch[0].offset() or 0
    verifying, partition.verifying = partition.verifying, False
    if partition.offset is None:
        return batch
    if verifying and (first + 1, fingerprint(batch[0])) == (
        partition.offset,
        partition.fingerprint,
    ):
        return batch[1:]
    if first >= partition.offset:
        # The marker of a transaction takes one offset. What is reread has been read before.
        if first > partition.offset + 1 and first >= partition.reread_to:
            clients.count_skipped(consumer, key, partition.offset, first)
        return batch
    log.warning(
        "%s[%d] is no longer the log that was read up to offset %d: reading its end again, and "
        "scoring only what is newer than each asset's last row",
        *(*key, partition.offset),
    )
    metrics.ERRORS.labels("log_reset").inc()
    _, end = consumer.get_watermark_offsets(TopicPartition(*key), cached=True)
    partition.reread_to = max(partition.reread_to, partition.offset)
    partition.offset = max(0, min(partition.offset, max(end, first)) - _REREAD)
    partition.fingerprint = None
    return None
