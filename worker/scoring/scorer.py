"""Scoring a batch for all assets that have as many sensors, whatever their names and models.

Each step is one compiled call: readings onto the grids, then rows through the detector.
"""

import logging
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from detector.streaming import OWN_STEP, SEVERITIES, Output, Stream, advance
from detector.support.arrays import Bools, Ints
from worker.config import condition
from worker.rows import ticks
from worker.rows.grid import assemble
from worker.rows.splitting import split_by
from worker.rows.stops import stopped_rows
from worker.rows.ticks import Picks, Readings, Rows
from worker.scoring.episode import Episode
from worker.scoring.group import Group
from worker.scoring.results import Results

_PLACE = np.dtype(
    [(name, "i8") for name in ("scorer", "grid", "tracker", "slot", "period", "step")]
)

_Episodes = dict[int, list[tuple[int, Episode | None]]]
"""For an asset whose alarm has changed in a batch: its episodes, each with the row it follows."""

log = logging.getLogger(__name__)


class Scored(NamedTuple):
    """The owners of the rows are the assets' numbers."""

    rows: Rows
    off: Bools
    out: Output


class Places(dict[int, tuple[Group, int]]):
    """Each scored asset's group and slot, by its number. `table` has the same for whole batches,
    with addresses that hold for as long as the asset is here."""

    def __init__(self) -> None:
        super().__init__()
        self.table = np.zeros(16, _PLACE)

    def set(self, number: int, group: Group, slot: int, scorer: "Scorer") -> None:
        if number >= len(self.table):
            self.table = np.concatenate([self.table, np.zeros(number + 1, _PLACE)])
        grid, tracker, self[number] = group.grid, group.tracker, (group, slot)
        steps = int(grid.rules.period), tracker.model.settings.step
        self.table[number] = id(scorer), grid.slots.address, tracker.slots.address, slot, *steps


class Scorer:
    """For the groups whose `key` is that of this one. With a `step`, residuals are reported at that
    one in place of each model's."""

    def __init__(self, group: Group, places: Places, step: int) -> None:
        self.assets: set[int] = set()
        self._sensors = group.sensors  # The others' differ at most in names that `off` lacks.
        self._pending = np.zeros((0, len(group.sensors)), np.bool_)  # By asset, if any has some.
        self._places, self._step, self._burst = places, step or OWN_STEP, 0
        self._grids, self._trackers = group.grid.slots.kind, group.tracker.slots.kind
        self._stop = condition.parse(group.asset_class.off) if group.asset_class.off else None

    @staticmethod
    def key(group: Group) -> object:
        off = group.asset_class.off
        named = condition.parse(off).sensors if off else ()
        sensors = tuple(name if name in named else None for name in group.sensors)
        return sensors, off, group.grid.slots.kind, group.tracker.slots.kind

    def include(self, number: int, group: Group, pending: tuple[str, ...]) -> None:
        """The asset's `pending` sensors are taken as missing."""
        self.assets.add(number)
        if (pending and not len(self._pending)) or 0 < len(self._pending) <= number:
            self._pending = np.pad(self._pending, ((0, max(self.assets) + 1), (0, 0)))
        if len(self._pending):
            self._pending[number] = np.isin(group.sensors, pending)
        self._burst = max(self._burst, group.grid.rules.burst)

    def feed(
        self, readings: Readings, picks: Ints, owners: Ints, results: Results
    ) -> Iterator[Scored]:
        """Score the picked readings. Alarm events and evidence go to `results`."""
        table = self._places.table
        placed = Picks(picks, table["grid"][owners], table["slot"][owners], owners)
        for rows in assemble(self._grids, readings, placed, len(self._sensors), self._burst):
            yield self.score(rows, results)

    def score(self, rows: Rows, results: Results) -> Scored:
        if rows.counted.any():
            self._note_counts(rows, results)
        owners, table = rows.owners, self._places.table
        off, values = np.zeros(len(owners), np.bool_), rows.values
        if self._stop:
            off = stopped_rows(self._stop, self._sensors, values, owners, self._is_off)
            values = np.where(off[:, None], np.nan, values)
        if len(self._pending):
            values = np.where(self._pending[owners], np.nan, values)
        changed: _Episodes = {}
        stream = Stream(table["tracker"][owners], table["slot"][owners], rows.stamps, values, off)
        on_change = partial(self._on_change, rows, off, changed, results)
        out = advance(self._trackers, stream, self._step, on_change)
        if out.alarm.any():
            self._pin(rows, np.flatnonzero(out.alarm), changed, results)
        return Scored(rows, off, out)

    def _is_off(self, owner: int) -> bool:
        group, slot = self._places[owner]
        return group.is_off(slot)

    def _on_change(
        self, rows: Rows, off: Bools, changed: _Episodes, results: Results, n: int, out: Output
    ) -> None:
        owner, stamp = int(rows.owners[n]), int(rows.stamps[n])
        group, slot = self._places[owner]
        episodes = changed.setdefault(owner, [(-1, group.episodes.get(slot))])
        told = group.assets[slot], stamp, bool(out.raised[n]), bool(off[n])
        was_open, severity = slot in group.episodes, group.alarms.look(slot, *told, results)
        out.alarm[n] = SEVERITIES.index(severity)
        if severity and not was_open:
            episodes.append((n, group.episodes[slot]))

    def _pin(self, rows: Rows, in_alarm: Ints, changed: _Episodes, results: Results) -> None:
        """The row that raised an episode is among its evidence already."""
        for owner, picks in split_by(rows.owners, in_alarm):
            group, slot = self._places[owner]
            for start, episode in reversed(changed.get(owner) or [(-1, group.episodes[slot])]):
                later, picks = picks[picks > start], picks[picks < start]
                if episode:
                    results.evidence += episode.pin(rows.stamps[later], rows.values[later])

    def _note_counts(self, rows: Rows, results: Results) -> None:
        for kind, (count, owner) in zip(ticks.COUNTED, rows.counted.tolist(), strict=True):
            if not count:
                continue
            results.counted["late" if kind == "stored" else kind] += count
            group, slot = self._places[owner]
            asset = group.assets[slot]
            if kind == "stored":
                log.warning(
                    "%s sends old data in between live data: only the live data is scored", asset
                )
            elif kind == "gap" and count > 2 and group.grid.fate(slot)[0] == "too_slow":
                log.warning("%s: %s", asset, group.why_unscored(slot)[1])
            elif kind == "conflict":
                log.warning("%s: values %s", asset, ticks.CONFLICT_CAUSE)
            elif kind == "stray":
                log.warning("%s: set aside a time far from its neighbours", asset)
