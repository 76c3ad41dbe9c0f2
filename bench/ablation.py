"""What each mechanism of the detector is worth: all sets, with that one switched off."""

import argparse
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from bench import field, protocols, records
from bench.measures import Counts, print_table
from bench.monitors import Watched
from bench.protocols import Case
from detector import Detector
from detector.alarms import channels
from detector.memory.tables import Tables
from detector.scoring.flatten import flatten
from detector.scoring.tracker import score_rows
from detector.support.arrays import Floats
from tests.blower import BEARING, blower
from tests.signals import pump

Switch = Callable[[], AbstractContextManager[Any]]
COLUMNS = [
    "SKAB F1",
    "TE missed",
    "Lorenz F1",
    "Faint",
    "Told right",
    "Blower false",
    "Slow told",
    "Unclean",
    "One stop",
]


def constant(name: str, value: object) -> Switch:
    return partial(patch, f"detector.{name}", value)


def tables(change: Callable[[Tables], object]) -> Switch:
    """`change` alters a model's flat tables in place, or returns new ones."""

    def changed(model: Any) -> Tables:
        flat = flatten(model)
        result = change(flat)
        return result if isinstance(result, Tables) else flat

    return constant("scoring.tracker.flatten", changed)


def without_channels(*numbers: int) -> Switch:
    return tables(lambda flat: [flat.gains[:, number].fill(0) for number in numbers])


def of_expected(**fields: Callable[[Any], Any]) -> Switch:
    def change(flat: Tables) -> Tables:
        new = {name: make(getattr(flat.expected, name)) for name, make in fields.items()}
        return flat._replace(expected=flat.expected._replace(**new))

    return tables(change)


SCORING: dict[str, Switch] = {
    "nothing": nullcontext,
    "expected values": tables(lambda flat: flat.expected.limits.fill(1e9)),
    "`law`": without_channels(*range(channels.SPREAD, channels.AVERAGED)),
    "its slow averages": without_channels(channels.SLOW_SPREAD, channels.SLOW_SHIFT),
    "the paper's residuals": without_channels(channels.TRANS, channels.BOUND, channels.CONF),
    "stuck values": without_channels(channels.FROZEN),
    "drift of `law`": tables(lambda t: t._replace(drift_sensitivity=t.drift_sensitivity[:0])),
    "accepting the seasons": tables(lambda flat: flat.expected.sensors["drift"].fill(0)),
    "wider limits after a gap": of_expected(start_errors=np.zeros_like),
    "allowing for a cold start": tables(lambda flat: flat.expected.sensors["warming"].fill(0)),
    "readings out of scale": tables(lambda flat: flat.sensors["largest"].fill(np.inf)),
    "isolation by rare values": of_expected(log_density=np.zeros_like),
}
FITTING: dict[str, Switch] = {
    "running means as inputs": constant("expected.regression.LAGS_IN_TRAINING", 1e9),
    "robust regression": constant("expected.regression.OUTLYING", 1e9),
    "distrusting spans": constant("training.screening.MOST_SPANS", 0),
    "smallest limit, in deviations": constant("expected.limits.SMALLEST_LIMIT", 0),
    "smallest limit, of the reading": constant("expected.limits.ACCURACY", 0),
    "limits over recurring peaks": constant("expected.limits._BLOCK_QUANTILE", 0),
    "limits without rare conditions": constant("expected.limits._RARE", 0),
    "wider limits from few rows": constant("expected.limits._small_sample_factor", lambda *_: 1),
    "wider limits on a plant's dynamics": constant(
        "alarms.thresholds.for_long_records", lambda found, *_: found
    ),
    "dynamics' limits over their peaks": constant("alarms.thresholds.PEAK_MARGIN", 0),
    "a relation for each transition": constant("relations.law._local", lambda *_: None),
    "wandering sensors": constant("sensors.traits._WANDER_SHARE", 2),
}
BLOWERS = [(seed, 60) for seed in range(4)] + [(4, 10), (5, 10)]


class Fitted:
    """Scores without the residuals, which take half of the time."""

    def __init__(self, rows: Floats, period_s: float | None) -> None:
        self._model = Detector.fit(rows, period_s=period_s)._parameters

    def score(self, rows: Floats) -> Watched:
        out = score_rows(self._model, np.ascontiguousarray(rows))
        return Watched(out.ready, out.alarm > 0, out.raised, out.by_sensor)


class Trials:
    """Holds its models, so that a switch of the scoring alone needs no new fit."""

    def __init__(self, plants: Path, data: Path) -> None:
        self._sets = records.read_sets(plants)
        self._rigs = protocols.skab(data), protocols.tennessee(data), protocols.lorenz(data, 0.02)
        self.models: dict[object, Fitted] = {}

    def row(self) -> list[str]:
        by_set = [
            field.total(
                records.count(r, self._model(r.stem, r.train, r.period_s).score) for r in own
            )
            for own in self._sets.values()
        ]
        skab, tennessee, lorenz = (self._counts(*pair) for pair in enumerate(self._rigs))
        rigs = f"{skab.f1:.3f}", f"{tennessee.missed:.1%}", f"{lorenz.f1:.3f}"
        return [
            *records.cells(np.nanmean(by_set, axis=0))[1:],
            *rigs,
            self._faint(),
            self._told_right(),
            *self._blowers(),
            self._one_stop(),
        ]

    def _model(self, key: object, rows: Floats, period_s: float | None = None) -> Fitted:
        if key not in self.models:
            self.models[key] = Fitted(rows, period_s)
        return self.models[key]

    def _counts(self, number: int, cases: list[Case]) -> Counts:
        pairs = [
            (
                self._model((number, k), case.train).score(run.rows).alarm[run.first :],
                run.faulty[run.first :],
            )
            for k, case in enumerate(cases)
            for run in case.runs
        ]
        return Counts.of(*map(np.concatenate, zip(*pairs, strict=True)))

    def _faint(self) -> str:
        """Time in alarm of a quiet rig whose current is off by about the size of its noise."""
        model = self._model("rig", pump(10_000, 0))
        runs = (pump(3_000, k, slice(1_000, None), 0.014 + k / 10_000) for k in range(1, 61))
        return f"{np.mean([model.score(rows).alarm[1_300:].mean() for rows in runs]):.0%}"

    def _one_stop(self) -> str:
        """Time in alarm of a hot bearing, on blowers whose training held a single stop."""
        shares = []
        for seed in range(8):
            model = self._model(("one stop", seed), _blower(seed, 14, 60, stops=1 / 14), 60)
            shares.append(
                model.score(_blower(20, 1, 60, start_day=14, stops=0, heat=6)).alarm.mean()
            )
        return f"{np.mean(shares):.0%}"

    def _told_right(self) -> str:
        """Steps in one sensor of a blower that are told once, and at once by the right name."""
        train, right = _blower(0, 14, 60, start_day=0), []
        for seed, sensor, size in product(range(10, 20), range(train.shape[1]), (-1, 2)):
            rows = _blower(seed, 0.4, 60, start_day=14, stops=0).copy()
            rows[400:, sensor] += size * train[:, sensor].std()
            seen = self._model(("blower", 0), train, 60).score(rows)
            named = seen.by_sensor[seen.raised.argmax()].argmax() == sensor
            right.append(named and seen.raised.sum() == 1)
        return f"{np.mean(right):.0%}"

    def _blowers(self) -> Iterator[str]:
        """False alarms in all, the most that one slow fault is told, and the share of a fault that
        is in alarm although training held three spells of it."""
        false, told, found = 0, 0, []
        for seed, period_s in BLOWERS:
            run = partial(_blower, seed + 100, 30, period_s, start_day=60 * seed + 14)
            train = _blower(seed, 14, period_s, start_day=60 * seed)
            model = self._model(("blower", seed), train, period_s)
            false += model.score(run()).raised.sum()
            for fault in ({"heat": (0, 12)}, {"fouling": (0, 0.12)}):
                told = max(told, model.score(run(**fault)).raised.sum())
            if period_s == 60:
                unclean = train.copy()
                unclean[np.r_[3_000:3_300, 9_000:9_300, 16_000:16_300], BEARING] += 10
                faulty = run() + np.eye(7)[BEARING] * 6
                found.append(
                    self._model(("unclean", seed), unclean, 60).score(faulty[:3_000]).alarm.mean()
                )
        yield from (str(false), str(told), f"{np.mean(found):.0%}")


_blower = cache(blower)
_trials: Trials


def _without(name: str) -> list[str]:
    if name in FITTING:
        _trials.models.clear()
    with (SCORING | FITTING)[name]():
        return [name, *_trials.row()]


def main() -> None:
    global _trials
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", type=Path, help="the folder of plant records")
    protocols.data_argument(parser)
    parser.add_argument("names", nargs="*", help="the mechanisms to switch off (all)")
    options = parser.parse_args()
    threadpool_limits(1)
    _trials = Trials(options.records, options.data)
    _trials.row()
    with get_context("fork").Pool(maxtasksperchild=1) as pool:
        rows = pool.imap(_without, options.names or [*SCORING, *FITTING])
        print_table(["Without", *list(records.FIGURES)[1:], *COLUMNS], rows)


if __name__ == "__main__":
    main()
