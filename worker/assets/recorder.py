"""Adding scored rows to the histories and refinements of the assets that keep one."""

from collections import defaultdict

import numpy as np

from detector.support.arrays import Bools, Floats, Ints
from worker.assets.asset import Asset
from worker.config.schema import Commissioning
from worker.rows.deferred import Deferred
from worker.rows.splitting import split_by
from worker.rows.stretch import Stretch
from worker.scoring.scorer import Scored
from worker.training.history import History, SpellOf
from worker.training.maturing import MOST_MEMBERS
from worker.training.model import Model, Release

_NEVER = np.iinfo(np.int64).max


class Recorder:
    """`refit_due` has the assets whose history calls for their model's next fit, and since when."""

    def __init__(self, config: Commissioning) -> None:
        self.refit_due: dict[Asset, int] = {}
        self._config = config
        self._assets: dict[int, Asset] = {}
        self._has_history = np.zeros(0, np.bool_)
        self._may_begin = np.zeros(0, np.bool_)  # A spell, once it meets new conditions.
        self._wanted_from = np.zeros(0, np.int64)  # The time of a refinement's next row.
        # By the number of sensors. One more column is 1 for a row in alarm.
        self._deferred: dict[int, Deferred[Stretch]] = defaultdict(Deferred)

    def follow(self, asset: Asset) -> None:
        """Begin, go on with or drop an asset's history, as its version needs it."""
        number, release = asset.number, asset.release if asset.place else None
        if number >= len(self._has_history):
            self._has_history = np.pad(self._has_history, (0, number + 1))
            self._may_begin = np.pad(self._may_begin, (0, number + 1))
            self._wanted_from = np.pad(self._wanted_from, (0, number + 1), constant_values=_NEVER)
        if release:
            self.settle(asset)
            self._keep_history(asset, release)
        history, refinement = (asset.history, asset.refinement) if release else (None, None)
        self._has_history[number] = history is not None
        self._wanted_from[number] = refinement.wanted_from if refinement else _NEVER
        self._assets.pop(number, None)
        self.refit_due.pop(asset, None)
        self._may_begin[number] = bool(release and not history and self._tells_of_new(asset))
        if history or refinement or self._may_begin[number]:
            self._assets[number] = asset
            self._note_if_due(asset)

    def take(self, scored: Scored) -> None:
        if not self._assets:
            return
        owners, stamps = scored.rows.owners, scored.rows.stamps
        if len(picks := np.flatnonzero(stamps >= self._wanted_from[owners])):
            rows, alarm = _picked(scored, picks)
            healthy = np.flatnonzero(~alarm & np.isfinite(rows).any(axis=1))
            for number, own in split_by(owners[picks], healthy):
                if refinement := self._assets[number].refinement:
                    refinement.add(Stretch(stamps[picks[own]], rows[own]))
                    self._wanted_from[number] = refinement.wanted_from
        is_wanted = self._has_history[owners]
        if scored.out.novel.any():
            novel = np.flatnonzero(scored.out.novel & self._may_begin[owners])
            for number, own in split_by(owners, novel):
                self._begin_spell(self._assets[number])
                self._has_history[number], self._may_begin[number] = True, False
                is_wanted[own[0] :] |= owners[own[0] :] == number
        if len(picks := np.flatnonzero(is_wanted)):
            deferred = self._deferred[scored.rows.values.shape[1]]
            deferred.add(owners[picks], Stretch(stamps[picks], np.c_[_picked(scored, picks)]))
            if deferred.is_due(int(self._has_history.sum())):
                self.settle()

    def settle(self, asset: Asset | None = None) -> None:
        """Bring all histories up to date, or this asset's."""
        if asset and not asset.history:
            return
        for deferred in self._deferred.values():
            for number, stretch in deferred.take(asset.number if asset else None):
                owner, rows = self._assets[number], stretch.rows
                assert owner.release
                assert owner.history
                scales = owner.release.model.detector.scales
                owner.unsaved.pieces |= owner.history.add(
                    stretch.stamps, rows[:, :-1], rows[:, -1] > 0, scales, self._config
                )
                self._note_if_due(owner)

    def _keep_history(self, asset: Asset, release: Release) -> None:
        model, history = release.model, asset.history
        members = [name for name, _ in model.origin.members]
        wanted = self._config.enabled and asset.is_on_its_model(release)
        if model.is_mature:
            wanted &= asset.asset_class.refit
        else:
            wanted &= len(members) < MOST_MEMBERS or asset.name in members
        if history and not (
            wanted and history.model == asset.model and history.progress.suits(model)
        ):
            asset.drop_history()
        if wanted and not asset.history:
            if not model.is_mature:
                self._begin(asset, model)
            elif model.detector.expected and not all(
                answer.is_learned for answer in model.answers_to(asset.name)
            ):
                self._begin_spell(asset)
        if asset.history:
            asset.history.progress.fitted_rows = model.origin.rows

    def _begin(self, asset: Asset, model: Model) -> History:
        asset.history = History.begun(asset.model, model, asset.record.service.id, self._config)
        asset.unsaved.dropped_histories += (asset.model,)  # That of a partition which it left.
        return asset.history

    def _begin_spell(self, asset: Asset) -> None:
        assert asset.place
        group, slot = asset.place
        model, calibration = group.release.model, group.tracker.calibration(slot)
        self._begin(asset, model).progress.spell = SpellOf(model.lineage, calibration)

    def _tells_of_new(self, asset: Asset) -> bool:
        assert asset.release
        model, asset_class = asset.release.model, asset.asset_class
        is_member = model.learns_from(asset.name, asset_class.is_shared)
        may_learn = self._config.enabled and asset_class.refit and model.is_mature
        return may_learn and is_member and asset.is_on_its_model(asset.release)

    def _note_if_due(self, asset: Asset) -> None:
        assert asset.release
        history, model = asset.history, asset.release.model
        if history and history.progress.due_at(model, self._config):
            self.refit_due.setdefault(asset, history.last)


def _picked(scored: Scored, picks: Ints) -> tuple[Floats, Bools]:
    """The rows, empty while the machine is off, and which are in alarm."""
    rows = np.where(scored.off[picks, None], np.nan, scored.rows.values[picks])
    return rows, scored.out.alarm[picks] > 0
