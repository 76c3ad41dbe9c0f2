"""Saying how far the commissioning of a fleet has got."""

import logging
from collections.abc import Collection

from detector.support.numbers import span
from worker.stream.partition import Partition

_EVERY_S = 60.0
_FLEET = 20  # Of fewer assets, each one's own status and log lines say enough.

log = logging.getLogger(__name__)


class ProgressLog:
    """The time that is left goes by how many assets got their model since the last line."""

    def __init__(self) -> None:
        self._last: tuple[float, int] | None = None

    def say(self, partitions: Collection[Partition], now: float) -> None:
        if self._last and now - self._last[0] < _EVERY_S:
            return
        rosters = [partition.roster for partition in partitions]
        owned, learning = sum(len(r.assets) for r in rosters), sum(r.unscored for r in rosters)
        waiting, scored = sum(len(roster.ready) for roster in rosters), owned - learning
        if learning < _FLEET and not self._last:
            return
        left = ""
        if self._last and waiting and scored > self._last[1]:
            seconds = waiting * (now - self._last[0]) / (scored - self._last[1])
            left = f", for about {span(round(seconds), 1.0)} more"
        log.info(
            "commissioning: %s of %s assets are scored, %s collect rows, and %s wait for a fit%s",
            *(f"{count:,}" for count in (scored, owned, learning - waiting, waiting)),
            left,
        )
        self._last = (now, scored) if learning >= _FLEET else None
