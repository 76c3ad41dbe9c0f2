"""The assets of one partition: which model scores each, and which have none yet."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from msgspec import Struct

from detector.support.arrays import Ints
from worker.config import condition
from worker.config.schema import AssetClass, Config
from worker.intake.samples import Samples
from worker.messages import Residuals, record_id
from worker.pipeline.collection import Collection
from worker.pipeline.episode import Episode, cleared
from worker.pipeline.group import Group, Saved
from worker.pipeline.model import Release
from worker.pipeline.results import Results
from worker.pipeline.splitting import split_by
from worker.pipeline.stops import while_running
from worker.times import to_datetime, to_stamp

BACKLOG = 10
"""An asset with no model keeps at most this many times the commissioning span."""

_PROGRESS_EVERY = 100
_INDEX_ENTRY = np.dtype(
    [("group", "i8"), ("slot", "i8"), ("last_seen", "f8"), ("changed", "?")], align=True
)


class SavedAsset(Struct):
    model: str
    last_seen: float
    scoring: Saved | None
    collection: Collection | None


@dataclass(slots=True, eq=False)
class Asset:
    """Either `attachment` is its group and slot, or it is learning and has a `collection`.

    `suspended` is the state of an asset whose model cannot be had just now. `fresh` holds what it
    has collected since the last checkpoint.
    """

    name: str
    number: int
    kind: AssetClass
    model: str
    attachment: tuple[Group, int] | None = None
    suspended: Saved | None = None
    collection: Collection | None = None
    fresh: list[Samples] = field(default_factory=list)

    @property
    def episode(self) -> Episode | None:
        attachment, suspended = self.attachment, self.suspended
        return (
            attachment[0].episodes.get(attachment[1])
            if attachment
            else suspended.episode
            if suspended
            else None
        )


class Fleet:
    def __init__(self, config: Config) -> None:
        self.assets: dict[str, Asset] = {}
        self.ready_to_fit: set[Asset] = set()  # Learning, with the whole span collected.
        self.collecting = True
        self._config = config
        self._numbers: dict[str, int] = {}
        self._by_number: dict[int, Asset] = {}
        self._free: list[int] = []
        self._groups: dict[tuple[str, int, str, AssetClass], Group] = {}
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
        self._index[number] = (-1 - number, 0, saved.last_seen if saved else 0, saved is None)
        self.assets[name] = self._by_number[number] = asset
        self._numbers[name] = number
        self._note_if_ready(asset)
        return asset

    def relearn(self, asset: Asset, results: Results) -> None:
        """Drop all that is known of an asset, and close its alarm. It starts collecting anew."""
        if episode := asset.episode:
            event = cleared(episode.last, to_stamp(episode.last.ts), None, "model")
            results.events.append((event, episode.sensors))
        self._detach(asset)
        asset.collection, asset.fresh, asset.suspended, asset.attachment = (
            Collection(),
            [],
            None,
            None,
        )
        self._index[asset.number] = (-1 - asset.number, 0, self.last_seen(asset), True)

    def forget(self, asset: Asset) -> None:
        self._detach(asset)
        del self.assets[asset.name], self._numbers[asset.name], self._by_number[asset.number]
        self._index["changed"][asset.number] = False
        self._free.append(asset.number)

    def attach(
        self, asset: Asset, release: Release, backlog: Samples | None, results: Results
    ) -> None:
        """Score an asset with this version from now on, beginning with what it has collected."""
        key = release.name, release.version, release.digest, asset.kind
        if key not in self._groups:
            self._groups[key] = Group(release, self._config, asset.kind)
        group = self._groups[key]
        if asset.attachment and asset.attachment[0] is group:
            return
        saved = (
            asset.attachment[0].save(asset.attachment[1]) if asset.attachment else asset.suspended
        )
        slot = group.add(asset.name, saved, results)
        changed = bool(backlog) or saved is None or saved.digest != release.digest
        self._detach(asset)
        asset.attachment, asset.suspended, asset.collection, asset.fresh = (
            (group, slot),
            None,
            None,
            [],
        )
        entry = self._index[asset.number]
        entry["group"], entry["slot"] = id(group), slot
        entry["changed"] |= changed
        if backlog:
            _score(group, backlog, np.arange(len(backlog)), np.full(len(backlog), slot), results)

    def numbers(self, names: list[str]) -> Ints:
        """Raises KeyError if one of the assets has not been admitted."""
        return np.fromiter(map(self._numbers.__getitem__, names), np.int64, len(names))

    def feed(self, samples: Samples, numbers: Ints, now: float, results: Results) -> None:
        """Score or collect each reading. `numbers` says whose it is."""
        index = self._index
        index["last_seen"][numbers], index["changed"][numbers] = now, True
        # Asset by asset, so that each one's state stays in the processor's cache.
        order = np.argsort(numbers.astype(np.uint16), kind="stable")
        for _, picks in split_by(index["group"][numbers], order):
            asset = self._by_number[numbers[picks[0]]]
            if asset.attachment:
                _score(asset.attachment[0], samples, picks, index["slot"][numbers[picks]], results)
            else:
                self._collect(asset, samples.take(picks), results)

    def models(self) -> set[str]:
        """The names of the models that are scoring."""
        return {group.release.name for group in self._groups.values()}

    def last_seen(self, asset: Asset) -> float:
        """When, by the wall clock, the asset's last message was taken."""
        return float(self._index["last_seen"][asset.number])

    def changed(self) -> Iterator[Asset]:
        return (self._by_number[n] for n in np.flatnonzero(self._index["changed"]).tolist())

    @property
    def has_changes(self) -> bool:
        return bool(self._index["changed"].any())

    def mark(self, changed: bool) -> None:
        """Say whether the assets differ from the checkpoint."""
        self._index["changed"][list(self._by_number) if changed else slice(None)] = changed

    def save(self, asset: Asset) -> SavedAsset:
        scoring = (
            asset.attachment[0].save(asset.attachment[1]) if asset.attachment else asset.suspended
        )
        return SavedAsset(asset.model, self.last_seen(asset), scoring, asset.collection)

    def is_nearly_full(self, collection: Collection) -> bool:
        return self._is_full(collection, BACKLOG // 2)

    def _is_full(self, collection: Collection, spans: int = BACKLOG) -> bool:
        most = spans * self._config.commissioning.rows
        return collection.rows >= most or collection.readings >= most * max(
            1, len(collection.counts)
        )

    def _collect(self, asset: Asset, samples: Samples, results: Results) -> None:
        collection, span = asset.collection, self._config.commissioning.rows
        assert collection is not None
        before, rows_before = collection.readings + collection.skipped, collection.rows
        if self.collecting and not self._is_full(collection):
            off = asset.kind.off
            kept = (
                while_running(condition.parse(off), samples, collection.latest) if off else samples
            )
            collection.add(kept, self._config.limits.sensors)
            collection.skipped += len(samples) - len(kept)
            asset.fresh += [kept] if len(kept) else []
            self._note_if_ready(asset)
        else:
            collection.skipped += len(samples)
            results.counted["unscored"] += len(samples.values)
        for k in range(-before % _PROGRESS_EVERY, len(samples), _PROGRESS_EVERY):
            stamp = int(samples.stamps[k])
            rows = rows_before + (collection.rows - rows_before) * (k + 1) / len(samples)
            results.residuals.append(
                Residuals(
                    id=record_id(asset.name, stamp, "learning"),
                    asset=asset.name,
                    ts=to_datetime(stamp),
                    status="learning",
                    score=None,
                    model=asset.model,
                    model_version=None,
                    residuals={},
                    progress=round(min(1.0, rows / span), 3),
                )
            )

    def _note_if_ready(self, asset: Asset) -> None:
        if asset.collection and asset.collection.rows >= self._config.commissioning.rows:
            self.ready_to_fit.add(asset)

    def _detach(self, asset: Asset) -> None:
        self.ready_to_fit.discard(asset)
        if asset.attachment:
            group, slot = asset.attachment
            group.remove(slot)
            if not group.assets:
                release = group.release
                del self._groups[release.name, release.version, release.digest, group.kind]


def _score(group: Group, samples: Samples, picks: Ints, slots: Ints, results: Results) -> None:
    for scored in group.feed(samples, picks, slots, results):
        results.residuals += group.residuals(scored)
