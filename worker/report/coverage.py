"""How far a backtest can be trusted: what went unwatched, and what training did not cover."""

import difflib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from detector.streaming import DAY_S
from detector.support.numbers import span
from worker.backtest.run import Backtest
from worker.errors import UserError
from worker.files.table import Table, plain
from worker.times import SECOND, to_text
from worker.training.model import Model

_NOTABLE = 0.02  # Of the rows. Less is a stray value or two.
_MUCH = 0.25
_MANY_FALSE_ALARMS = 0.05  # Where the fit warns too.
_MOST_NAMED = 5


class Doubt(NamedTuple):
    """A grave one means that a lack of alarms says little."""

    text: str
    is_grave: bool = False


def of_input(test: Table, healthy: list[Table], model: Model) -> list[Doubt]:
    """Raises UserError if nothing of the test data can be scored."""
    sensors = model.detector.sensors
    sent = [
        name
        for name, own in zip(test.sensors, test.values.T, strict=True)
        if np.isfinite(own).any()
    ]
    spare = {plain(name): name for name in sent if name not in sensors}
    doubts = []
    for name in (name for name in sensors if name not in sent):
        starts = [other for other in spare if other.startswith(plain(name))]
        near = starts or difflib.get_close_matches(plain(name), spare, n=1)
        hint = (
            f'. If {spare[near[0]]} is the same, add --rename "{spare[near[0]]}={name}"'
            if near
            else ""
        )
        text = f"{name} is in the model but not in the test data, so it went unwatched{hint}"
        doubts.append(Doubt(text, is_grave=True))
    if len(doubts) == len(sensors):
        raise UserError(
            f"the test data holds none of the sensors of the training data: {doubts[0].text}"
        )
    if spare:
        doubts.append(
            Doubt(f"{_listed([*spare.values()])}: not in the training data, and so unwatched")
        )
    return [*doubts, *_of_times(test, healthy, model)]


def _of_times(test: Table, healthy: list[Table], model: Model) -> Iterator[Doubt]:
    waits = [np.diff(test.stamps[np.isfinite(own)]) for own in test.values.T]
    period = min((float(np.median(own)) for own in waits if len(own)), default=0)
    if period > (model.sampling.silence + 1) * model.sampling.period:
        sent, fitted = (f"{each / SECOND:g} s" for each in (period, model.sampling.period))
        yield Doubt(f"the test rows come every {sent}, and the model's every {fitted}", True)
    for table in healthy:
        shared, theirs, ours = np.intersect1d(table.stamps, test.stamps, return_indices=True)
        columns = [(k, test.column(name)) for k, name in enumerate(table.sensors)]
        same = [
            table.values[theirs, k] == test.values[ours, other]
            for k, other in columns
            if other is not None
        ]
        # A sibling's rows have the same times, but other values.
        repeated = shared[np.mean(same, axis=0) > 0.5] if same and len(shared) else shared[:0]
        if len(repeated) > _NOTABLE * len(shared):
            yield Doubt(
                f"training and test data overlap from {to_text(int(repeated[0]))} to "
                f"{to_text(int(repeated[-1]))}: the model has seen {len(repeated):,} of the rows "
                "that it scores",
                is_grave=len(repeated) > _MUCH * len(test.stamps),
            )


def of_run(run: Backtest) -> Iterator[Doubt]:
    model, running = run.release.model, run.sent & ~run.off
    detector, scored = model.detector, (run.ready & running).sum() / max(1, running.sum())
    if not scored:
        yield Doubt("no row could be scored, so this says nothing of the asset's health", True)
        return
    if scored < 0.9:
        yield Doubt(f"only {scored:.0%} of the rows could be scored", is_grave=scored < 0.5)
    for name, missing in zip(run.sensors, np.isnan(run.rows[run.ready]).mean(axis=0), strict=True):
        if _MUCH < missing < 1:
            yield Doubt(
                f"{name} had no value on {missing:.0%} of the rows, and went unwatched there"
            )
    yield from _outside_training(run)
    for found in run.calibration.far:
        yield Doubt(f"it differs from its siblings: {found}")
    trained_s, tested_s = (
        detector.report.rows * model.sampling.period / SECOND,
        np.ptp(run.stamps) / SECOND,
    )
    if not model.is_mature:
        yield Doubt("its model is still provisional, and alarms only on larger changes")
    elif trained_s < DAY_S or 3 * trained_s < tested_s:
        length = span(1, trained_s)
        yield Doubt(f"training covers only {length}, so other loads or seasons may raise alarms")
    if detector.report.in_alarm > _MANY_FALSE_ALARMS * detector.report.scored:
        share = detector.report.in_alarm / detector.report.scored
        yield Doubt(f"the model alarms on {share:.0%} of the healthy rows that were kept from it")


def _outside_training(run: Backtest) -> Iterator[Doubt]:
    detector = run.release.model.detector
    own = run.calibration.values_for(run.sensors)
    outside = detector.outside_training(run.rows[run.ready], own)
    shares = outside.mean(axis=0)
    if len(often := [k for k in np.argsort(-shares).tolist() if shares[k] > _NOTABLE]):
        names = _listed([f"{run.sensors[k]} ({shares[k]:.0%} of the rows)" for k in often])
        yield Doubt(f"outside what training covered, be it by a fault or a new condition: {names}")


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
