"""Stores each episode before its event is published, so that no `raised` is left an orphan."""

import logging

import numpy as np

from worker.messages import AlarmEvent
from worker.scoring.episode import Pinned, cleared
from worker.scoring.results import Results
from worker.store.alarms import Alarms
from worker.store.checkpoints import Announced, Checkpoints
from worker.times import to_stamp

_ROWS_WORTH_A_WRITE = 200
_MOST_WAITING_BYTES = 32_000_000
_MOST_WAITING_EVENTS = 20_000

log = logging.getLogger(__name__)


class Journal:
    """One partition's episodes. What cannot be stored now waits, within bounds, for Redis."""

    def __init__(
        self, checkpoints: Checkpoints, alarms: Alarms, inherited: dict[str, Announced]
    ) -> None:
        self.closed: list[str] = []  # To be struck out by the next checkpoint.
        self._checkpoints, self._alarms = checkpoints, alarms
        self._inherited = inherited
        self._announced: dict[str, Announced] = {}
        self._events: list[tuple[AlarmEvent, tuple[str, ...]]] = []
        self._evidence: dict[str, list[Pinned]] = {}
        self._bytes = 0
        self._due = False

    def add(self, results: Results, offset: int) -> None:
        for event, sensors in results.events:
            self._due = True
            self._inherited.pop(event.alarm_id, None)
            if event.event == "cleared":
                self.closed.append(event.alarm_id)
            if len(self._events) < _MOST_WAITING_EVENTS:
                self._announced[event.alarm_id] = Announced(event, sensors, offset)
                self._events.append((event, sensors))
        for piece in results.evidence:
            if self._bytes > _MOST_WAITING_BYTES:
                log.warning("dropped evidence of alarm %s while Redis is down", piece.alarm_id)
                continue
            self._bytes += piece.rows.nbytes + 500
            waiting = self._evidence.setdefault(piece.alarm_id, [])
            waiting.append(piece)
            self._due |= piece.first + len(piece.rows) - waiting[0].first >= _ROWS_WORTH_A_WRITE

    def store(self, everything: bool = False) -> None:
        """Write now if an event waits or evidence has built up. Raises what a transaction does."""
        if not (self._due or (everything and self._evidence)):
            return
        pieces = [piece for waiting in self._evidence.values() for piece in _merged(waiting)]
        with self._checkpoints.transaction() as pipe:
            self._checkpoints.announce(pipe, self._announced)
            self._alarms.write(pipe, self._events, pieces)
        self._announced, self._events, self._evidence = {}, [], {}
        self._bytes, self._due = 0, False

    def close_orphans(
        self, offset: float, still_open: set[str], unscored: set[str], results: Results
    ) -> None:
        """Close what an earlier owner announced before `offset`, if the replay did not repeat it.

        That happens when the model has changed since. The earlier owner may have died before it
        published the event, so that is sent again first. The `unscored` assets wait for their
        model, so their replay is still to come.
        """
        for alarm_id, announced in list(self._inherited.items()):
            if announced.offset > offset or announced.event.asset in unscored:
                continue
            del self._inherited[alarm_id]
            last = announced.event
            if alarm_id not in still_open:
                results.events.append((last, announced.sensors))
                if last.event != "cleared":
                    event = cleared(last, to_stamp(last.ts), None, "superseded")
                    results.events.append((event, announced.sensors))

    @property
    def has_inherited(self) -> bool:
        return bool(self._inherited)


def _merged(pieces: list[Pinned]) -> list[Pinned]:
    """One piece in place of many, unless some were dropped in between."""
    first, last = pieces[0], pieces[-1]
    if sum(len(piece.rows) for piece in pieces) != last.first + len(last.rows) - first.first:
        return pieces
    stamps = np.concatenate([piece.stamps for piece in pieces])
    return [Pinned(first.alarm_id, first.first, stamps, np.vstack([p.rows for p in pieces]))]
