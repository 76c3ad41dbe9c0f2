"""Adding scored rows to the histories and first days of the assets that keep one."""

from collections import defaultdict

import numpy as np

from detector.support.arrays import Bools, Floats, Ints
from worker.assets.asset import Asset
from worker.config.schema import Commissioning
from worker.rows.deferred import Deferred
from worker.rows.splitting import split_by
from worker.rows.stretch import Stretch
from worker.scoring.places import Scored

_NEVER = np.iinfo(np.int64).max


class Recorder:
    """`refit_due` has the assets whose history calls for their model's next fit, and since when."""

    def __init__(self, config: Commissioning) -> None:
        self.refit_due: dict[Asset, int] = {}
        self._config = config
        self._assets: dict[int, Asset] = {}
        self._has_history = np.zeros(0, np.bool_)
        self._wanted_from = np.zeros(0, np.int64)  # The time of a first day's next row.
        # By the number of sensors. One more column is 1 for a row in alarm.
        self._deferred: dict[int, Deferred[Stretch]] = defaultdict(Deferred)

    def follow(self, asset: Asset) -> None:
        """Call when an asset has been given a model, and when its first day changes."""
        number, history, day = asset.number, asset.learned.history, asset.learned.first_day
        if number >= len(self._has_history):
            self._has_history = np.pad(self._has_history, (0, number + 1))
            self._wanted_from = np.pad(self._wanted_from, (0, number + 1), constant_values=_NEVER)
        self._has_history[number] = history is not None
        self._wanted_from[number] = day.wanted_from if day else _NEVER
        if history or day:
            self._assets[number] = asset
            self._note_if_due(asset)
        else:
            self._assets.pop(number, None)

    def drop(self, asset: Asset) -> None:
        """Call `settle` first."""
        self.refit_due.pop(asset, None)
        if self._assets.pop(asset.number, None):
            self._has_history[asset.number], self._wanted_from[asset.number] = False, _NEVER

    def take(self, scored: Scored) -> None:
        if not self._assets:
            return
        owners, stamps = scored.rows.owners, scored.rows.stamps
        if len(picks := np.flatnonzero(stamps >= self._wanted_from[owners])):
            rows, alarm = _picked(scored, picks)
            healthy = np.flatnonzero(~alarm & np.isfinite(rows).any(axis=1))
            for number, own in split_by(owners[picks], healthy):
                if day := self._assets[number].learned.first_day:
                    day.add(Stretch(stamps[picks[own]], rows[own]))
                    self._wanted_from[number] = day.wanted_from
        if len(picks := np.flatnonzero(self._has_history[owners])):
            deferred = self._deferred[scored.rows.values.shape[1]]
            deferred.add(owners[picks], Stretch(stamps[picks], np.c_[_picked(scored, picks)]))
            if deferred.is_due(int(self._has_history.sum())):
                self.settle()

    def settle(self, asset: Asset | None = None) -> None:
        """Bring all histories up to date, or this asset's."""
        if asset and not asset.learned.history:
            return
        for deferred in self._deferred.values():
            for number, stretch in deferred.take(asset.number if asset else None):
                owner, rows = self._assets[number], stretch.rows
                assert owner.attachment
                assert owner.learned.history
                scales = owner.attachment[0].release.model.detector.scales
                owner.pieces |= owner.learned.history.add(
                    stretch.stamps, rows[:, :-1], rows[:, -1] > 0, scales, self._config
                )
                self._note_if_due(owner)

    def _note_if_due(self, asset: Asset) -> None:
        assert asset.attachment
        history, model = asset.learned.history, asset.attachment[0].release.model
        if history and history.progress.due_at(model, self._config):
            self.refit_due.setdefault(asset, history.last)


def _picked(scored: Scored, picks: Ints) -> tuple[Floats, Bools]:
    """The rows, empty while the machine is off, and which are in alarm."""
    rows = np.where(scored.off[picks, None], np.nan, scored.rows.values[picks])
    return rows, scored.out.alarm[picks] > 0
