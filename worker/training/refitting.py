"""A later fit of a mature model: on the rows that it keeps, and on a spell of new ones."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from msgspec import structs

from detector.streaming import (
    are_plain,
    covering,
    fit,
    fit_overview,
    inherited,
    joined,
    kept_of,
    limits_of,
    moves_in,
    objection,
    to_typical,
    with_limits_like,
    without_dead_gauges,
)
from detector.support.arrays import Floats
from worker.config.schema import AssetClass, Config
from worker.rows.stretch import Stretch
from worker.times import SECOND
from worker.training.history import HistoryProgress, TrainingRows, overview_room
from worker.training.model import Answer, Kept, Model, Moved

_MOST_LEARNED = 120  # No older lesson can be retracted.
_NOVEL_SHARE = 0.02  # Of a spell's rows. Fewer would hardly move a range, which ends at 0.5%.


class Unfit(Exception):
    """Why the fit in force stays."""


class Spell:
    """An asset's healthy rows since it met new conditions or was answered, as the model's typical
    machine would have read them. What has moved in known conditions is taken out, but for the
    sensors that the `answers` accepted. `taught` are the rows that those were about, and `base` is
    the model without its lessons."""

    def __init__(
        self,
        base: Model,
        progress: HistoryProgress,
        pieces: dict[str, Stretch],
        answers: list[Answer],
        taught: list[Floats],
    ) -> None:
        assert progress.spell
        self.base, self.answers, self._every = base, answers, progress.every
        detector, since = base.detector, min((answer.at for answer in answers), default=0)
        later = {name: p[np.flatnonzero(p.stamps > since)] for name, p in pieces.items()}
        rows = TrainingRows.of(progress, later)
        excerpts, overview = (
            without_dead_gauges(
                detector, to_typical(own, progress.spell.calibration, detector.traits.kinds)
            )
            for own in (rows.excerpts, rows.overview)
        )
        lasting = [name for answer in answers if answer.was_open for name in answer.sensors]
        self._accepted = np.isin(detector.sensors, lasting)
        moves = moves_in(detector, excerpts, self._accepted)
        self._excerpts, self._overview = moves.undone(excerpts), moves.undone(overview)
        self._moves = moves.only(self._accepted)
        self._taught = [rows[:: self._every] for rows in taught]

    @property
    def lesson_rows(self) -> Floats:
        return self._moves.done(self._excerpts)

    @property
    def novel(self) -> list[str]:
        """The sensors that it has seen outside their range in training."""
        detector = self.base.detector
        (low, high), rows = detector.trained_range(), self._overview
        shares = ((rows < low) | (rows > high)).mean(axis=0)
        return [detector.sensors[k] for k in np.flatnonzero(shares > _NOVEL_SHARE)]

    def fitted(self, config: Config, asset_class: AssetClass, answered: Collection[str]) -> Model:
        """With only the lessons that are folded into the base. Raises Unfit or DataError.
        `answered` are the sensors that any verdict was about.

        An asset's own model takes on an accepted move that is plain. Any other is left to its
        lesson, as are all of a shared model, whose siblings have not moved.
        """
        try:
            return self._fitted(self._taught, config, asset_class, answered)
        except Unfit:
            if not self._taught:
                raise
        return self._fitted([], config, asset_class, answered)  # Those are left to their excuses.

    def _fitted(
        self,
        taught: list[Floats],
        config: Config,
        asset_class: AssetClass,
        answered: Collection[str],
    ) -> Model:
        base, old, every = self.base, self.base.detector, self._every
        moves = self._moves.only(are_plain(old, self._moves) & (not asset_class.is_shared))
        known, room = old.healthy_rows(0), overview_room(len(old.sensors), config.commissioning)
        kept = base.kept.rows if base.kept and base.kept.every == every else known[::every]
        latest = joined([*taught, self._overview])
        overview = moves.done(covering(joined([kept, latest]), room, len(latest)))
        context = set(asset_class.context or ()).intersection(old.sensors)
        details = old.sensors, config.detector.settings(), base.sampling.period / SECOND, context
        if every > 1:
            excerpts = moves.done(joined([known, self._excerpts]))
            new = fit_overview([excerpts], [overview], every, *details)
        else:
            new = fit(overview, *details)
        first = np.array(base.origin.limits or limits_of(old)) * moves.gain
        first = np.where(self._accepted, np.maximum(first, limits_of(new)), first)
        new = with_limits_like(new, limits_of(old) * moves.gain, first)
        if found := objection(old, new, self._excerpts, moves, np.isin(old.sensors, [*answered])):
            raise Unfit(found)
        learned = (*base.origin.learned, *(answer.id for answer in self.answers))[-_MOST_LEARNED:]
        taken = base.origin.moves
        if moves.shift.any() or (moves.gain != 1).any():
            at = min(answer.at for answer in self.answers if answer.was_open)
            taken = (*taken, Moved(at, *(tuple(each.tolist()) for each in moves)))[-_MOST_LEARNED:]
        limits = tuple(map(tuple, first.tolist()))
        origin = structs.replace(
            base.origin, lineage=base.lineage, learned=learned, moves=taken, limits=limits
        )
        return Model(
            replace(inherited(new, old, moves), siblings=old.siblings),
            base.sampling,
            origin,
            base.answers,
            Kept(kept_of(overview, room), every),
        )
