"""Writing what has changed of a partition's assets, in one transaction with its position."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

from worker import metrics
from worker.assets.asset import Asset, SavedAsset, Unsaved
from worker.assets.record import Record
from worker.assets.roster import Roster
from worker.assets.states import State
from worker.intake.samples import Samples
from worker.store import histories
from worker.store.checkpoints import Checkpoints, Position, Segment
from worker.store.records import Records, Summary

log = logging.getLogger(__name__)


class Saver:
    """`home` is the partition's topic and number. Its methods raise what `Checkpoints` do."""

    def __init__(
        self,
        roster: Roster,
        checkpoints: Checkpoints,
        records: Records,
        home: tuple[str, int],
        summary: Callable[[Asset], Summary],
    ) -> None:
        self._roster, self._checkpoints, self._records = roster, checkpoints, records
        self._home, self._summary = home, summary

    def elsewhere(self, assets: list[Asset]) -> set[str]:
        """Those of which another partition has had a later message."""
        found, later = self._records.summaries([asset.name for asset in assets]), set()
        for asset in assets:
            if not (other := found.get(asset.name)) or (other.topic, other.partition) == self._home:
                continue
            if other.last_seen > self._roster.last_seen(asset):
                later.add(asset.name)
            elif other.state is not State.DORMANT:
                metrics.IRREGULAR.labels("split").inc()
                log.warning(
                    "%s was on %s[%d] and is on %s[%d]. If it stays on both, each is scored apart: "
                    "key the messages by asset, or set topics.keyed",
                    *(asset.name, other.topic, other.partition, *self._home),
                )
        return later

    def forget_stored(self) -> None:
        """When Redis has lost checkpoints, the next one writes everything."""
        self._roster.mark(list(self._roster.assets.values()))
        for asset in self._roster.assets.values():
            asset.stored_record = asset.stored_record and Record()

    def write(self, position: Position, closed: list[str], segment: Segment | None) -> int:
        """Returns the bytes."""
        gone, changed = list(self._roster.gone), self._roster.changed()
        elsewhere = self.elsewhere([*gone, *changed])
        pieces = {
            a: a.collection.next_piece() for a in changed if a.collection and a.collection.fresh
        }
        samples: dict[tuple[str, int], Samples | None] = {
            (a.name, number): None
            for a in gone + changed
            for number in range(a.unsaved.dropped_samples)
        }
        samples |= {(a.name, tally.pieces - 1): piece for a, (tally, piece) in pieces.items()}

        def assets() -> Iterator[tuple[str, SavedAsset | None]]:
            yield from ((asset.name, None) for asset in gone)
            for asset in changed:
                saved = self._roster.save(asset)
                saved.tally = pieces[asset][0] if asset in pieces else saved.tally
                yield asset.name, saved

        def apart(pipe: Any) -> int:
            """What an asset has left behind here must not overwrite what it has learned since."""
            return sum(
                self._write_apart(pipe, a) for a in gone + changed if a.name not in elsewhere
            )

        written = self._checkpoints.write(position, assets(), samples, closed, segment, apart)
        for asset in changed:
            asset.unsaved.dropped_samples = 0
            if asset.name not in elsewhere:
                asset.unsaved, asset.stored_record = Unsaved(), asset.stored_record and asset.record
                asset.stored_rows = asset.history.progress.rows if asset.history else 0
            if asset.collection and asset in pieces:
                asset.collection.note_stored(*pieces[asset])
        self._roster.mark(changed, changed=False)
        self._roster.gone.clear()
        return written

    def _write_apart(self, pipe: Any, asset: Asset) -> int:
        written = histories.write(pipe, asset)
        is_unknown = asset.stored_record and not asset.record.latest and not asset.record.service.id
        if asset.state is State.REMOVED or (asset.state is State.DORMANT and is_unknown):
            self._records.erase(pipe, asset.name, asset.model, asset.stored_record)
        elif asset.state is not State.MOVED:
            self._records.write(pipe, asset, self._summary(asset))
        return written
