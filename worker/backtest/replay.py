"""Standing in for a worker's loop, its learner and its fitter. Here none of them takes any time."""

import logging
from collections.abc import Callable, Mapping

import numpy as np
from msgspec import structs

from detector import DataError
from worker.assets.asset import Asset
from worker.assets.lifecycle import Lifecycle
from worker.assets.record import Record
from worker.assets.roster import Roster
from worker.assets.states import State
from worker.backtest.memory import LocalPast, ShelvedSource
from worker.config.schema import Config
from worker.errors import UserError
from worker.intake.samples import Samples
from worker.learning import lessons, refits, servicing
from worker.learning.ledger import Ledger
from worker.learning.retraction import take_back
from worker.messages import Feedback, FeedbackResult
from worker.rows.stretch import Stretch
from worker.scoring.results import Results
from worker.scoring.scorer import Scored
from worker.store.models import fitted
from worker.times import to_stamp
from worker.training import maturing
from worker.training.calibration import Service
from worker.training.fitting import summary
from worker.training.history import FEWEST_SPELL_ROWS
from worker.training.model import Release

_STEP = FEWEST_SPELL_ROWS // 2
"""Readings of each asset between two looks at what is due, while any asset collects rows."""

log = logging.getLogger(__name__)


class Replay:
    """The assets' feeds are each in time order. One with no release in `given` is commissioned.

    Attributes:
        failure: Why the last fit failed, if one has.
        on_fit: Is told of each version with a new fit, and at what time it came.
    """

    def __init__(
        self,
        feeds: Mapping[str, Samples],
        given: Mapping[str, Release],
        config: Config,
        trace: Callable[[Scored], None] = lambda scored: None,
        step: int = 0,
        records: Mapping[str, Record] | None = None,
    ) -> None:
        self.failure: Exception | None = None
        self.on_fit: Callable[[Release, int], None] = lambda release, stamp: None
        self.roster, self._results = Roster(config, trace, step), Results()
        self.past = LocalPast(feeds, self.roster.assets)
        self._feeds, self._config = feeds, config
        self._source = ShelvedSource(dict(given), dict(records or {}))
        self._shelf, self._tickets = self._source.shelf, dict[str, list[str]]()
        for asset, release in given.items():
            name = config.model_of(asset)
            if (release.name, release.version) == (name, 1) and not self._shelf.current(name):
                self._shelf.publish(name, *fitted(release.model, "fit", "", ""), after=0)
        self._stamps, self._done = np.sort(np.concatenate([f.stamps for f in feeds.values()])), 0
        self._retry_at: dict[str, int] = {}
        self.lifecycle = Lifecycle(self.roster, self._source)
        self.lifecycle.admit(dict.fromkeys(feeds), self._results)

    def run_to(self, stamp: int, progress: Callable[[int], None] = lambda readings: None) -> None:
        """Take all readings up to that time, and make the fits that they call for."""
        assets, last = list(self.roster.assets.values()), self._stamps.searchsorted(stamp, "right")
        while self._done < last:
            step = _STEP * len(assets) * (1 if any(map(_collects, assets)) else 2)
            self._done = min(self._done + step, int(last))
            now = int(self._stamps[self._done - 1])
            for asset in assets:
                progress(self._feed(asset, now))
            self._learn(now)

    def answer(self, feedback: Feedback) -> FeedbackResult:
        if earlier := self._shelf.results.get(feedback.id):
            reason = f"seen before: {earlier.reason}"
            return structs.replace(earlier, status="duplicate", reason=reason)
        try:
            if feedback.verdict == "retract":
                result = self._retract(feedback)
            elif feedback.verdict == "serviced":
                result = self._service(feedback)
            else:
                result = lessons.learn(feedback, self._config, self._shelf, self.past)
        except (UserError, DataError, ValueError) as error:
            return FeedbackResult(feedback.id, "refused", str(error))
        if result.status != "refused":
            self._shelf.results[feedback.id] = result
            self._tickets.setdefault(feedback.ticket or "", []).append(feedback.id)
        self._follow()
        return result

    def finish(self, asset: Asset) -> None:
        """Score the rows that are still open."""
        self.roster.finish(asset, self._results)
        self._settle()

    def follow(self, asset: Asset) -> None:
        self.lifecycle.follow(asset, self._results)
        self._settle()

    def _feed(self, asset: Asset, until: int) -> int:
        feed, taken = self._feeds[asset.name], self.past.taken
        picks = np.arange(taken[asset.name], feed.stamps.searchsorted(until, "right"))
        if len(picks):
            taken[asset.name] += len(picks)
            numbers = np.full(len(picks), asset.number)
            self.lifecycle.feed(feed.take(picks), numbers, 0, self._results)
            self._settle()
        return len(picks)

    def _settle(self) -> None:
        self.roster.settle(self._results)
        self.past.note(self._results)
        self._results = Results()

    def _follow(self) -> None:
        """Bring the copies, and then the assets, up to date with what has been published."""
        shelf = self._shelf
        for name in [name for name in shelf.releases if "@" in name]:
            if (own := shelf.current(name)) and (
                now := Ledger.of(shelf, name, own)
            ).parent != own.parent:
                shelf.publish(name, *now.version("rebase", "worker", ""), after=own.number)
        for asset in list(self.roster.assets.values()):
            self.lifecycle.follow(asset, self._results)
        self._settle()

    def _learn(self, now: int) -> None:
        roster, shelf = self.roster, self._shelf
        for asset in sorted({*roster.ready, *roster.refit_due}, key=lambda asset: asset.name):
            before = shelf.releases.get(asset.model)
            pool = [other for other in roster.assets.values() if other.model == asset.model]
            try:
                if asset in roster.refit_due:
                    self._fit_again(asset, pool)
                elif asset in roster.ready and asset.state is State.COMMISSIONING:
                    self._commission(pool)
            except (UserError, DataError) as error:
                log.warning("cannot fit model %s: %s", asset.model, error)
                self.failure = error
                for other in pool:
                    if other.state is State.COMMISSIONING:
                        self.lifecycle.collect_anew(other, self._results)
            after = shelf.releases.get(asset.model)
            if after and (not before or before.model.fit != after.model.fit):
                self.on_fit(after, now)
            self._follow()

    def _commission(self, pool: list[Asset]) -> None:
        span = self._config.commissioning.rows
        collected = {asset.name: asset.collection for asset in pool if asset.collection}
        rows = {name: min(span, each.tally.rows) for name, each in collected.items()}
        feeds = {name: Samples.joined(collected[name].fresh) for name in maturing.members(rows)}
        model = maturing.first_fit(feeds, self._config, pool[0].asset_class)
        made = fitted(model, "commission", "worker", summary(model))
        self._shelf.publish(pool[0].model, *made, after=0)

    def _fit_again(self, asset: Asset, pool: list[Asset]) -> None:
        assert asset.history
        recorded = {other.name: other.history.progress for other in pool if other.history}
        rows, is_spell = asset.history.progress.rows, asset.history.progress.spell is not None
        if not is_spell and rows < self._retry_at.get(asset.model, 0):
            return
        self._retry_at[asset.model] = 2 * rows  # Unless it succeeds.

        def pieces(name: str) -> dict[str, Stretch]:
            held = self.roster.assets[name].unsaved.pieces
            return {key: piece for key, piece in held.items() if piece}

        try:
            done = refits.fit_again(asset.name, recorded, pieces, self._config, self._shelf)
        finally:
            self.lifecycle.end_spell(asset, self._results)
        self._retry_at.pop(asset.model, None)
        if done.kept:
            log.info("model %s stays as it is, after a trial: %s", asset.model, done.kept)

    def _service(self, feedback: Feedback) -> FeedbackResult:
        alarm = self.past.alarm(feedback.alarm_id or "")
        asset = alarm.events[0].asset if alarm else str(feedback.asset)
        if asset not in self._feeds:
            raise UserError(f"there is no asset named {asset}, and no such alarm")
        start, newest = to_stamp(feedback.start or 0), self.past.newest(asset)
        sent = self.past.between(asset, start, newest if start else 0)
        number = 1 + len(self._source.sent)  # In place of the wall clock.
        self._source.services.setdefault(asset, []).append(
            Service(feedback.id, start, newest, number)
        )
        self._source.sent[feedback.id] = servicing.first_of(sent, self._config)
        return FeedbackResult(feedback.id, "applied", servicing.in_words(asset, sent))

    def _retract(self, feedback: Feedback) -> FeedbackResult:
        named = feedback.retracts
        ids, effects = [named] if named else self._tickets.get(str(feedback.ticket), []), []
        for name in sorted(self._shelf.releases):
            if (current := self._shelf.current(name)) and any(e.id in ids for e in current.lessons):
                _, made = take_back(self._shelf, name, current, ids, feedback)
                self._shelf.publish(name, *made, after=current.number)
                effects.append(made[0].effect)
        for services in self._source.services.values():
            effects += [f"took back {each.id}" for each in services if each.id in ids]
            services[:] = [each for each in services if each.id not in ids]
        self._source.retracted.update(ids)
        if not effects:
            raise UserError(f"{named or feedback.ticket} has no effect to take back")
        return FeedbackResult(feedback.id, "applied", "; ".join(effects))


def _collects(asset: Asset) -> bool:
    return asset.state is not State.MONITORED or asset.history is not None
