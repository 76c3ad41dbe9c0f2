"""Running a file's samples through the worker's own pipeline."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from detector.support.arrays import Bools, Floats, Ints
from worker.config.schema import AssetClass, Config
from worker.intake.samples import Samples
from worker.messages import AlarmEvent
from worker.pipeline.group import Group
from worker.pipeline.model import Release
from worker.pipeline.results import Results


@dataclass(frozen=True)
class Backtest:
    """One asset's grid rows and what the worker would have made of each.

    `residuals` (row, sensor, residual) holds only the rows listed in `reported`.
    """

    asset: str
    sensors: tuple[str, ...]
    stamps: Ints
    rows: Floats
    sent: Bools
    off: Bools
    ready: Bools
    score: Floats
    alarm: Ints
    top_sensor: Ints
    reported: Ints
    residuals: Floats
    events: list[AlarmEvent]


def backtest(
    asset: str,
    samples: Samples,
    release: Release,
    config: Config,
    kind: AssetClass,
    progress: Callable[[int], None] = lambda rows: None,
) -> Backtest:
    group, results = Group(release, config, kind), Results()
    slot = group.add(asset, None, results)
    picks, slots = np.arange(len(samples)), np.full(len(samples), slot)
    columns = []
    pieces = group.feed(samples, picks, slots, results)
    finished = False
    while not finished:
        scored = next(pieces, None)
        finished = scored is None
        rows, off, out = scored or group.finish(slot, results)
        results.evidence.clear()
        progress(len(rows.stamps))
        shown = out.reported & out.ready
        top = out.by_sensor.argmax(axis=1)
        columns.append(
            (
                rows.stamps,
                rows.values,
                rows.sent,
                off,
                out.ready,
                out.score,
                out.alarm,
                top,
                shown,
                out.residuals[shown],
            )
        )
    stamps, values, sent, off, ready, score, alarm, top, shown, residuals = (
        np.concatenate(column) for column in zip(*columns, strict=True)
    )
    return Backtest(
        asset=asset,
        sensors=group.sensors,
        stamps=stamps,
        rows=values,
        sent=sent,
        off=off,
        ready=ready,
        score=score,
        alarm=alarm,
        top_sensor=top,
        reported=np.flatnonzero(shown),
        residuals=residuals,
        events=[event for event, _ in results.events],
    )
