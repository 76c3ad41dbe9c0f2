"""The metrics of the assets that this worker owns, read at each scrape."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import compress
from typing import TypeVar, get_args

from detector.streaming import Tracker
from worker.assets.asset import Asset
from worker.messages import URGENCY, Status
from worker.scoring.episode import Episode
from worker.scoring.group import Group
from worker.stream.exposition import Page
from worker.stream.loop import Loop
from worker.stream.partition import Partition, Shared

T = TypeVar("T")

_TURN_S, _LONGEST_WAIT_S = 0.004, 0.012
"""A worker that is behind still gives a scrape a quarter of its time, or that would time out."""

_Series = tuple[str, tuple[str, ...], float]
_Owned = tuple[Asset, Status, Partition]
_Scored = tuple[str, Group, int]


class OwnedAssets:
    """Runs on the HTTP server's thread. It takes no lock, and gives way to the scoring loop.

    Past limits.metric_series, sensors' values go first, then their scores, and assets in alarm
    last.
    """

    def __init__(self, shared: Shared, loop: Loop) -> None:
        self._config, self._store, self._assignment = shared.config, shared.store, loop.assignment
        self._is_loop_waiting = loop.is_waiting
        self._router_waits_for, self._unheeded = shared.router_waits_for, shared.unheeded

    def page(self) -> Iterator[bytes]:
        """Prometheus's text format. The client library takes five times as long over a fleet.

        The series of sensors, which are most of it, are sent as they are written.
        """
        page = Page(self._config.limits.metric_series)
        partitions = list(self._assignment.claimed.copy().values())
        owned = [(a, each) for each in partitions for a in each.roster.assets.copy().values()]
        assets = _ranked([(a, each.status(a), each) for a, each in self._in_turns(owned)])
        scored = self._write_assets(page, self._in_turns(assets))
        yield from _sensor_scores(page, self._in_turns(scored))
        yield from _sensor_values(page, lambda: self._in_turns(scored))
        for name, labels, value in self._of_services(partitions):
            page.write(name, labels, value)
        for name, labels, value in _of_worker(partitions, assets, page.dropped):
            page.write(name, labels, value)
        yield from page.rest()

    def _in_turns(self, items: list[T]) -> Iterator[T]:
        """The loop lets go of the interpreter's lock hundreds of times in a batch, and each time
        would wait to get it back. So this thread stands aside until the batch is done."""
        due = time.monotonic() + _TURN_S
        for item in items:
            if time.monotonic() > due:
                self._is_loop_waiting.wait(_LONGEST_WAIT_S)
                due = time.monotonic() + _TURN_S
            yield item

    def _write_assets(self, page: Page, assets: Iterable[_Owned]) -> list[_Scored]:
        """Returns the assets that have a score."""
        scored: list[_Scored] = []
        unknown: set[tuple[str, str]] = set()
        for asset, status, partition in assets:
            name, place, episode = asset.name, asset.place, asset.episode
            page.offer("asset_status", (name, status), 1)
            page.offer("alarm_active", (name,), episode is not None)
            if status == "unwatched":
                page.offer("asset_unwatched", (name, partition.why_unwatched(asset)[0]), 1)
            if site := asset.asset_class.site:
                page.offer("asset_info", (name, site), 1)
            if (need := asset.need(status)).priority:
                page.offer("asset_priority", (name, need.kind, need.why), need.priority)
            if episode:
                _write_episode(page, asset, episode)
            if place:
                (group, slot), release = place, place[0].release
                page.offer("asset_model_version", (name, release.name), release.version)
                page.offer("asset_maturity", (name,), release.model.detector.maturity)
                if slot in group.differs and (calibration := asset.record.calibration):
                    for found in calibration.far:
                        page.offer("asset_differs", (name, found.sensor), found.size)
                if group.unknown:
                    unknown.update((release.name, sensor) for sensor in group.unknown)
                if status == "ok" or (status == "alarm" and group.tracker.ready(slot)):
                    page.offer("asset_score", (name,), group.tracker.score(slot))
                    scored.append((name, group, slot))
            elif collection := asset.collection:
                progress = collection.tally.rows / self._config.commissioning.rows
                page.offer("asset_learning_progress", (name,), min(1.0, progress))
        for labels in sorted(unknown):
            page.offer("sensor_unknown", labels, 1)
        return scored

    def _of_services(self, partitions: list[Partition]) -> Iterator[_Series]:
        view, trouble = self._assignment.view, self._assignment.trouble
        for name in self._config.topics.scored:
            if topic := view.topics.get(name):
                yield "topic_partitions", (name,), topic.partitions
        if trouble or any(partition.is_unread for partition in partitions):
            yield "blocked", ("kafka", trouble.cause if trouble else "not_read"), 1
        waits = [*self._router_waits_for, *(partition.waits_for for partition in partitions)]
        causes = {(each.service, each.cause) for each in waits if each and each.service}
        if refusal := self._store.refusal:
            causes.add(("redis", refusal))
        yield from (("blocked", labels, 1) for labels in sorted(causes))
        yield from (("verdict_not_applied", labels, 1) for labels in self._unheeded.labels())
        if self._config.topics.keyed:
            yield "router_lag_messages", (), view.unrouted


def _write_episode(page: Page, asset: Asset, episode: Episode) -> None:
    name, event, place, outlook = asset.name, episode.last, asset.place, asset.outlook
    about = event.severity, event.sensors[0].name if event.sensors else "", episode.kind
    page.offer("alarm_info", (name, event.alarm_id, *about, str(episode.news)), 1)
    page.offer("alarm_summary", (name, event.alarm_id, episode.words), 1)
    for sensor, seconds in outlook.seconds_left().items() if outlook else ():
        page.offer("sensor_time_to_limit_seconds", (name, sensor), seconds)
    for sensor in compress(place[0].sensors, place[0].tracker.failed(place[1])) if place else ():
        page.offer("sensor_failed", (name, sensor), 1)


def _sensor_scores(page: Page, scored: Iterable[_Scored]) -> Iterator[bytes]:
    for name, group, slot in _while_room(page, scored):
        page.offer_each("sensor_score", name, group.sensors, group.tracker.by_sensor(slot).tolist())
        if math.isnan(sum(values := group.tracker.latest(slot).tolist())):
            for sensor in compress(group.sensors, map(math.isnan, values)):
                page.offer("sensor_missing", (name, sensor), 1)
        yield from page.piece_of("sensor_score")
    yield page.finish("sensor_score")


def _sensor_values(page: Page, scored: Callable[[], Iterable[_Scored]]) -> Iterator[bytes]:
    """Half of the room that is left is kept for the expected values, so that they come in pairs."""
    kept = page.room // 2
    page.room -= kept
    kinds = ("sensor_value", Tracker.latest), ("sensor_expected", Tracker.expected)
    for series, read in kinds:
        for name, group, slot in _while_room(page, scored()):
            page.offer_each(series, name, group.sensors, read(group.tracker, slot).tolist())
            yield from page.piece_of(series)
        yield page.finish(series)
        page.room, kept = page.room + kept, 0


def _while_room(page: Page, scored: Iterable[_Scored]) -> Iterator[_Scored]:
    """Each sensor of the rest counts as one dropped series, with no look at its value."""
    for each in scored:
        if page.room:
            yield each
        else:
            page.dropped += len(each[1].sensors)


def _ranked(found: list[_Owned]) -> list[_Owned]:
    """Most urgent first. An asset that is on two partitions is listed once."""
    found.sort(key=lambda pair: (pair[0].episode is None, URGENCY.index(pair[1])))
    unique: dict[str, _Owned] = {}
    for asset, status, partition in found:
        if asset.name not in unique or (
            unique[asset.name][1] == "no_data" and not unique[asset.name][0].episode
        ):
            unique[asset.name] = asset, status, partition
    return list(unique.values())


def _of_worker(
    partitions: list[Partition], assets: list[_Owned], dropped: int
) -> Iterator[_Series]:
    counts = Counter(status for _, status, _ in assets)
    for status in get_args(Status):
        yield "assets", (status,), counts[status]
    yield "assets_awaiting_fit", (), sum(len(each.roster.ready) for each in partitions)
    for partition in partitions:
        yield "lag_messages", (partition.topic, str(partition.number)), partition.lag
    now = time.monotonic()
    ages = (now - (partition.unsaved_since or now) for partition in partitions)
    yield "checkpoint_age_seconds", (), max(ages, default=0)
    yield "series_dropped", (), dropped
