"""Giving each scored asset a slot beside those on the same version, and each batch its scorers."""

import logging
from collections.abc import Iterator

import numpy as np

from detector.support.arrays import Bools, Ints
from worker.config.schema import Config
from worker.intake.samples import Samples
from worker.rows.grid import readings_of
from worker.rows.splitting import split_by
from worker.scoring.group import Group, Window
from worker.scoring.results import Results
from worker.scoring.scorer import Places, Scored, Scorer
from worker.training.calibration import Calibration
from worker.training.model import Release

_MOST_UNKNOWN = 20

log = logging.getLogger(__name__)


class Engine:
    """Assets are known by number. `step` is as in `Scorer`."""

    def __init__(self, config: Config, step: int) -> None:
        self.places = Places()
        self._config, self._step = config, step
        self._groups: dict[tuple[str, int, str, str], Group] = {}
        self._scorers: dict[object, Scorer] = {}

    def add(
        self,
        number: int,
        asset: str,
        release: Release,
        window: Window | None,
        calibration: Calibration,
        results: Results,
    ) -> tuple[Group, int]:
        """In place of the slot that it had. If this raises, it still has that one."""
        asset_class = self._config.class_of(asset)
        key = release.name, release.version, release.digest, asset_class.match
        group = self._groups.get(key) or Group(release, self._config, asset_class)
        slot = group.add(asset, window, calibration, results)
        self.remove(number)
        self._groups[key] = group
        if (alike := Scorer.key(group)) not in self._scorers:
            self._scorers[alike] = Scorer(group, self.places, self._step)
        self._scorers[alike].include(number, group, calibration.pending)
        self.places.set(number, group, slot, self._scorers[alike])
        return group, slot

    def remove(self, number: int) -> None:
        if number not in self.places:
            return
        group, slot = self.places.pop(number)
        release, scorer = group.release, self._scorers[Scorer.key(group)]
        group.remove(slot)
        scorer.assets.remove(number)
        if not group.assets:
            del self._groups[release.name, release.version, release.digest, group.asset_class.match]
        if not scorer.assets:
            del self._scorers[Scorer.key(group)]

    def calibrate(self, number: int, calibration: Calibration) -> None:
        group, slot = self.places[number]
        group.calibrate(slot, calibration)
        self._scorer_of(number).include(number, group, calibration.pending)

    def feed(
        self, samples: Samples, picks: Ints, numbers: Ints, results: Results
    ) -> Iterator[Scored]:
        """`numbers` says whose each pick is."""
        readings = readings_of(samples)
        for _, own in split_by(self.places.table["scorer"][numbers], np.arange(len(picks))):
            yield from self._scorer_of(int(numbers[own[0]])).feed(
                readings, picks[own], numbers[own], results
            )
        if readings.unknown.any():
            self._note_unknown(samples, picks, numbers, readings.unknown, results)

    def finish(self, number: int, results: Results) -> Scored:
        group, slot = self.places[number]
        return self._scorer_of(number).score(group.grid.finish(slot, number), results)

    def watched(self, scored: Scored) -> Ints:
        """The assets that these rows bring something new: a score, a stop or a first warm-up."""
        rows, off, out = scored
        counts, table = out.ready | off, self.places.table
        if not counts.all():
            rest = np.flatnonzero(~counts & np.isfinite(rows.values).any(axis=1))
            for _, picks in split_by(table["tracker"][rows.owners], rest):
                owners = rows.owners[picks]
                group, slots = self.places[owners[0]][0], table["slot"][owners]
                counts[picks] = group.tracker.is_warming_up(slots)
                if group.tracker.model.expected is None:  # Such a model warms up after each gap.
                    counts[picks] |= ~group.grid.is_too_slow(slots)
        return rows.owners[counts & rows.sent]

    def _note_unknown(
        self, samples: Samples, picks: Ints, numbers: Ints, unknown: Bools, results: Results
    ) -> None:
        owners, names = np.zeros(len(samples), np.int64), samples.names
        owners[picks] = numbers
        senders = np.repeat(owners, np.diff(samples.starts))[unknown]
        results.counted["unknown"] += len(senders)
        pairs = self.places.table["tracker"][senders] * len(names) + samples.codes[unknown]
        pairs, firsts = np.unique(pairs, return_index=True)
        for owner, code in zip(
            senders[firsts].tolist(), (pairs % len(names)).tolist(), strict=True
        ):
            group, name = self.places[owner][0], names[code]
            if name not in group.unknown and len(group.unknown) < _MOST_UNKNOWN:
                group.unknown |= {name}
                log.warning("model %s does not know the sensor %s", group.release.name, name)

    def _scorer_of(self, number: int) -> Scorer:
        return self._scorers[Scorer.key(self.places[number][0])]
