"""The assets of one partition: which model scores each, and which have none yet."""

import logging
from collections.abc import Callable

import numpy as np

from detector import DataError
from detector.support.arrays import Bools, Ints
from worker.assets.asset import Asset, SavedAsset
from worker.assets.recorder import Recorder
from worker.config.schema import AssetClass, Config
from worker.intake.samples import Samples
from worker.rows.deferred import Deferred
from worker.rows.splitting import split_by
from worker.scoring import residuals
from worker.scoring.episode import Reason, cleared
from worker.scoring.group import Group
from worker.scoring.places import Places, Scored
from worker.scoring.results import Results
from worker.scoring.scorer import Scorer
from worker.times import SECOND, to_stamp
from worker.training import calibration as parts
from worker.training.calibration import Carrier, Part, Service
from worker.training.collection import BACKLOG, CROWD, CROWDED_BACKLOG, Collection, progress_records
from worker.training.first_day import FirstDay
from worker.training.model import Model, Release

_NEVER = np.iinfo(np.int64).max
_LEARNING = -1
_LIVE_S = 3_600  # Rows older than this by the wall clock are a replay.
_INDEX_ENTRY = np.dtype(
    [
        ("scorer", "i8"),  # Its id, or _LEARNING, or 0 for an entry that is free.
        ("due", "i8"),  # The time at which its first day is reviewed.
        ("last_seen", "f8"),
        ("idle_since", "f8"),  # When the first message came after the last that was of use, or 0.
        ("changed", "?"),
    ],
    align=True,
)

log = logging.getLogger(__name__)


class Fleet:
    """`earlier` finds a past version of a model by name and digest. If there is a `trace`, it is
    given all scored rows, in place of the residual messages. `step` is as in `Scorer`.

    Attributes:
        ready_to_fit: Assets that are learning, with the whole span collected.
        overflowing: Those of them whose backlog is half full.
        refit_due: As in `Recorder`.
        new_parts: Assets whose own part has changed since the caller last emptied this.
    """

    def __init__(
        self,
        config: Config,
        earlier: Callable[[str, str], Model | None] = lambda name, digest: None,
        trace: Callable[[Scored], None] | None = None,
        step: int = 0,
    ) -> None:
        self._step = step
        self.assets: dict[str, Asset] = {}
        self.ready_to_fit: set[Asset] = set()
        self.overflowing: set[Asset] = set()
        self._recorder = Recorder(config.commissioning)
        self.refit_due = self._recorder.refit_due
        self.new_parts: set[Asset] = set()
        self.collecting = True
        self._config, self._carrier, self._trace = config, Carrier(earlier), trace
        self._numbers: dict[str, int] = {}
        self._by_number: dict[int, Asset] = {}
        self._free: list[int] = []
        self._groups: dict[tuple[str, int, str, AssetClass], Group] = {}
        self._scorers: dict[object, Scorer] = {}
        self._scorer_by_id: dict[int, Scorer] = {}
        self._places = Places()
        self._uncollected: Deferred[Samples] = Deferred()
        # One entry for each asset, so that a batch is routed without a Python loop.
        self._index = np.zeros(16, _INDEX_ENTRY)

    def admit(self, name: str, saved: SavedAsset | None = None) -> Asset:
        """Add an asset as one that is learning. `attach` gives it a model."""
        number = self._free.pop() if self._free else len(self.assets)
        if number == len(self._index):
            self._index = np.concatenate([self._index, np.zeros_like(self._index)])
        kind = self._config.class_of(name)
        asset = Asset(name, number, kind, kind.model_of(name), collection=Collection())
        if saved:
            asset.suspended, asset.collection = saved.scoring, saved.collection or Collection()
            asset.learned, history = saved.learned, saved.learned.history
            asset.stored_rows = history.progress.rows if history else 0
        times = (saved.last_seen, saved.idle_since) if saved else (0, 0)
        self._index[number] = (_LEARNING, _NEVER, *times, not saved)
        self.assets[name] = self._by_number[number] = asset
        self._numbers[name] = number
        self._note_if_ready(asset)
        return asset

    def relearn(self, asset: Asset, results: Results, reason: Reason = "model") -> None:
        """Drop an asset's window, and close its alarm. It starts collecting anew."""
        self._settle(asset, results)
        scored_to = asset.scored_to
        if episode := asset.episode:
            event = cleared(episode.last, max(scored_to, to_stamp(episode.last.ts)), None, reason)
            results.events.append((event, episode.sensors))
        self._detach(asset)
        asset.drop_history()
        asset.collect_into(Collection())
        asset.suspended = asset.attachment = asset.learned.first_day = None
        entry = self._index[asset.number]
        entry["scorer"], entry["due"], entry["changed"] = _LEARNING, _NEVER, True

    def service(
        self, asset: Asset, service: Service, since_then: Samples | None, results: Results
    ) -> None:
        """Learn an asset's own part anew, beginning with the samples that it has sent since the
        service. If that is an earlier one, the part that it had then comes back."""
        scored_to = asset.scored_to
        is_new = service.id and all(p.service.id != service.id for p in asset.learned.parts)
        self.relearn(asset, results, "serviced" if is_new else "model")
        asset.follow_service(
            Service(service.id, service.start or scored_to + 1) if is_new else service
        )
        self.new_parts.add(asset)
        if is_new and (collection := asset.collection):
            collection.since, collection.scored_to = asset.learned.service.start, scored_to
            if since_then:
                self._collect(asset, since_then, Results())
                collection.since = int(since_then.stamps.max()) + 1
                # The rows after them do not follow on, and some have had their results.
                collection.scored_to = max(scored_to, collection.since - 1)

    def forget(self, asset: Asset) -> None:
        self._settle(asset, Results())
        self._detach(asset)
        self.new_parts.discard(asset)
        del self.assets[asset.name], self._numbers[asset.name], self._by_number[asset.number]
        self._index[asset.number] = 0
        self._free.append(asset.number)

    def prepare(self, asset: Asset, release: Release, results: Results) -> bool:
        """Find an asset's own part for this version. False while it must collect rows for one."""
        is_ready = self._find_part(asset, release, results)
        if is_ready:
            self._settle(asset, results)
        return is_ready

    def attach(
        self, asset: Asset, release: Release, backlog: Samples | None, results: Results
    ) -> None:
        """Score an asset with this version from now on, beginning with what it has collected.
        Call `prepare` first."""
        if asset.adapting and not self._adapt(asset, release, backlog, results):
            return
        key = release.name, release.version, release.digest, asset.kind
        if key not in self._groups:
            self._groups[key] = self._new_group(release, asset.kind)
        group = self._groups[key]
        if asset.attachment and asset.attachment[0] is group:
            return
        saved, scored_to = asset.scoring, asset.collection.scored_to if asset.collection else 0
        slot = group.add(asset.name, saved, asset.part, results)
        changed = bool(backlog) or saved is None or saved.digest != release.digest
        self._detach(asset)
        asset.attachment, asset.suspended = (group, slot), None
        asset.collect_into(None)
        asset.keep_history_for(release.model, self._config.commissioning)
        entry = self._index[asset.number]
        entry["scorer"] = id(self._scorers[Scorer.key(group)])
        self._places.set(asset.number, group, slot)
        entry["changed"] |= changed or asset.history_dropped
        self._follow(asset)
        if backlog:
            self._score_one(asset, backlog, np.flatnonzero(backlog.stamps > scored_to), results)

    def numbers(self, names: list[str]) -> Ints:
        """Raises KeyError if one of the assets has not been admitted."""
        return np.fromiter(map(self._numbers.__getitem__, names), np.int64, len(names))

    def feed(self, samples: Samples, numbers: Ints, now: float, results: Results) -> None:
        """Score or collect each reading. `numbers` says whose it is."""
        index = self._index
        index["last_seen"][numbers], index["changed"][numbers] = now, True
        index["idle_since"][numbers[index["idle_since"][numbers] == 0]] = now
        # Asset by asset, so that each one's state stays in the processor's cache.
        order = np.argsort(numbers.astype(np.uint16), kind="stable")
        if (due := samples.stamps >= index["due"][numbers]).any():
            apart = np.isin(numbers[order], numbers[due])
            for number, picks in split_by(numbers, order[apart]):
                self._score_one(self._by_number[number], samples, picks, results)
            order = order[~apart]
        for found, picks in split_by(index["scorer"][numbers], order):
            if found != _LEARNING:
                self._score(self._scorer_by_id[found], samples, picks, numbers[picks], results)
                continue
            self._uncollected.add(numbers[picks], samples.take(picks))
            if self._uncollected.is_due(self.learning):
                self.settle(results)

    def settle(self, results: Results) -> None:
        """Collect and record the rows that were put aside. Call this before `save`."""
        self._recorder.settle()
        for number, samples in self._uncollected.take():
            self._collect(self._by_number[number], samples, results)

    def not_yet_taken(self, samples: Samples, numbers: Ints) -> tuple[Samples, Ints]:
        """The readings that are newer than their asset's last, with their numbers. Call `settle`
        first."""
        taken = np.zeros(len(self._index), np.int64)
        for number in np.unique(numbers).tolist():
            asset = self._by_number[number]
            taken[number] = max(asset.scored_to, asset.collection.newest if asset.collection else 0)
        picks = np.flatnonzero(samples.stamps > taken[numbers])
        return samples.take(picks), numbers[picks]

    def finish(self, asset: Asset, results: Results) -> None:
        """Score the rows that are still open, as at the end of a file."""
        if asset.attachment:
            (group, slot), scorer = asset.attachment, self._scorer_of(asset)
            self._take(
                scorer, scorer.score(group.grid.finish(slot, asset.number), results), results
            )

    @property
    def learning(self) -> int:
        """How many assets have no model to be scored with."""
        return len(self.assets) - len(self._places.of)

    def models(self) -> set[str]:
        """The names of the models that are scoring."""
        return {group.release.name for group in self._groups.values()}

    def last_seen(self, asset: Asset) -> float:
        """When, by the wall clock, the asset's last message was taken."""
        return float(self._index["last_seen"][asset.number])

    def idle_s(self, asset: Asset) -> float:
        """For how long, by the wall clock, messages have come of which none was of use."""
        entry = self._index[asset.number]
        return float(entry["last_seen"] - entry["idle_since"]) if entry["idle_since"] else 0

    def silent_since(self, time: float) -> list[Asset]:
        return self._where((self._index["last_seen"] < time) & (self._index["scorer"] != 0))

    def idle(self) -> list[Asset]:
        """The assets with an `idle_s`."""
        since = self._index["idle_since"]
        return self._where((since > 0) & (self._index["last_seen"] > since))

    def changed(self) -> list[Asset]:
        return self._where(self._index["changed"])

    @property
    def has_changes(self) -> bool:
        return bool(self._index["changed"].any())

    def mark(self, changed: bool) -> None:
        """Say whether the assets differ from the checkpoint."""
        self._index["changed"][list(self._by_number) if changed else slice(None)] = changed
        for asset in self.assets.values() if changed else ():
            asset.mark_history_unsaved()

    def save(self, asset: Asset) -> SavedAsset:
        seen, idle = self.last_seen(asset), float(self._index["idle_since"][asset.number])
        return SavedAsset(asset.model, seen, asset.scoring, asset.collection, asset.learned, idle)

    def _where(self, chosen: Bools) -> list[Asset]:
        return [self._by_number[number] for number in np.flatnonzero(chosen).tolist()]

    def _settle(self, asset: Asset, results: Results) -> None:
        self._recorder.settle(asset)
        for _, samples in self._uncollected.take(asset.number) if asset.collection else ():
            self._collect(asset, samples, results)

    def _collect(self, asset: Asset, samples: Samples, results: Results) -> None:
        collection, span = asset.collection, self._config.commissioning.rows
        assert collection is not None
        if collection.since:
            samples = samples.take(np.flatnonzero(samples.stamps >= collection.since))
        taken, share = collection.readings + collection.skipped, collection.rows / span
        is_news = collection.is_news(samples, asset.adapting)
        is_live = abs(self.last_seen(asset) - collection.newest / SECOND) < _LIVE_S
        spans = CROWDED_BACKLOG if is_live and len(self.ready_to_fit) > CROWD else BACKLOG
        if self.collecting and not collection.is_full(span, spans):
            if is_news and share < 1:
                self._index["idle_since"][asset.number] = 0
            kept = collection.take(samples, asset.kind.off, self._config.limits.sensors)
            asset.fresh += [kept] if len(kept) else []
            self._note_if_ready(asset)
        else:
            collection.skipped += len(samples)
            results.counted["unscored"] += len(samples.values)
        shares = share, collection.rows / span
        records = progress_records(asset.name, asset.model, samples.stamps, taken, shares)
        # How many rows come while its part is being learned is a matter of speed.
        results.residuals += [r for r in records if not (asset.adapting and r.progress == 1)]

    def _find_part(self, asset: Asset, release: Release, results: Results) -> bool:
        service, held = asset.learned.service, asset.part
        if not parts.is_needed(release.model, asset.kind, service):
            asset.adapting, asset.learned.first_day = (), None
            self._set_part(asset, None)
            return True
        part = None
        if not (held and held.fit == release.model.fit):
            part = parts.from_fit(asset.name, service, release)
        if part or not (held and held.sensors == release.model.detector.sensors):
            asset.learned.first_day = None
        self._set_part(asset, part or (held and self._carrier.carried(held, release)))
        asset.adapting = () if asset.part else release.model.detector.sensors
        if asset.adapting and (asset.attachment or asset.suspended):
            self.relearn(asset, results)
        return not asset.adapting or asset in self.ready_to_fit

    def _adapt(
        self, asset: Asset, release: Release, backlog: Samples | None, results: Results
    ) -> bool:
        try:
            part, start = parts.from_first_rows(
                backlog, self._config.commissioning.rows, asset.kind, asset.learned.service, release
            )
        except DataError as error:
            log.error("cannot learn the own part of %s, and collecting anew: %s", asset.name, error)
            self.relearn(asset, results)
            return False
        asset.adapting, start = (), max(start, asset.scored_to)
        asset.learned.first_day = FirstDay.begun(asset.name, part, start, release)
        self._set_part(asset, part)
        return True

    def _set_part(self, asset: Asset, part: Part | None) -> None:
        held = asset.part
        if part is held:
            return
        asset.part = part
        if not (part and held and part.source == held.source and part.values is held.values):
            self.new_parts.add(asset)
            self._index["changed"][asset.number] = True
        known = [found.sensor for found in held.far] if held else []
        if part and any(found.sensor not in known for found in part.far):
            log.warning(
                "%s differs from its siblings: %s", asset.name, "; ".join(map(str, part.far))
            )

    def _score_one(self, asset: Asset, samples: Samples, picks: Ints, results: Results) -> None:
        """Its first day is reviewed just before the reading that ends it, in any batching."""
        assert asset.attachment
        (group, slot), scorer, start = asset.attachment, self._scorer_of(asset), 0
        while (day := asset.learned.first_day) and (part := asset.part):
            if not len(due := np.flatnonzero(samples.stamps[picks[start:]] >= day.due)):
                break
            before, picks, start = picks[: start + due[0]], picks[start + due[0] :], 1
            self._score(scorer, samples, before, np.full(len(before), asset.number), results)
            better, asset.learned.first_day = day.review(part, group.release)
            if better is not part:
                self._set_part(asset, better)
                group.set_part(slot, better)
            self._follow(asset)
        self._score(scorer, samples, picks, np.full(len(picks), asset.number), results)

    def _score(
        self, scorer: Scorer, samples: Samples, picks: Ints, numbers: Ints, results: Results
    ) -> None:
        for scored in scorer.feed(samples, picks, numbers, results):
            self._take(scorer, scored, results)

    def _take(self, scorer: Scorer, scored: Scored, results: Results) -> None:
        self._index["idle_since"][scorer.watched(scored)] = 0
        if self._trace:
            self._trace(scored)
        else:
            results.residuals += residuals.messages(scored, self._places)
        self._recorder.take(scored)

    def _follow(self, asset: Asset) -> None:
        day = asset.learned.first_day
        self._index["due"][asset.number] = day.due if day else _NEVER
        self._recorder.follow(asset)

    def _note_if_ready(self, asset: Asset) -> None:
        collection, span = asset.collection, self._config.commissioning.rows
        if collection and collection.rows >= span:
            self.ready_to_fit.add(asset)
        if collection and asset in self.ready_to_fit and collection.is_full(span, BACKLOG / 2):
            self.overflowing.add(asset)

    def _scorer_of(self, asset: Asset) -> Scorer:
        return self._scorer_by_id[self._index["scorer"][asset.number]]

    def _new_group(self, release: Release, kind: AssetClass) -> Group:
        group = Group(release, self._config, kind)
        if (key := Scorer.key(group)) not in self._scorers:
            scorer = Scorer(group, self._places, self._step)
            self._scorers[key] = self._scorer_by_id[id(scorer)] = scorer
        self._scorers[key].include(group)
        return group

    def _detach(self, asset: Asset) -> None:
        self.ready_to_fit.discard(asset)
        self.overflowing.discard(asset)
        self._recorder.drop(asset)
        if not asset.attachment:
            return
        (group, slot), scorer = self._places.of.pop(asset.number), self._scorer_of(asset)
        group.remove(slot)
        if not group.assets:
            release = group.release
            del self._groups[release.name, release.version, release.digest, group.kind]
            scorer.groups -= 1
            if not scorer.groups:
                del self._scorers[Scorer.key(group)], self._scorer_by_id[id(scorer)]
