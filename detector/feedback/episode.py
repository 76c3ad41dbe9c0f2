"""What a model makes of the rows that a verdict is about, and the excuses that would cover it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from detector.alarms.excuses import ABOUT
from detector.alarms.findings import LASTING_ROWS
from detector.memory.tables import EXCUSE
from detector.parameters import Parameters
from detector.scoring.tracker import Tracker
from detector.settings import MOST_SENSITIVITY
from detector.support.arrays import Floats, Records
from detector.support.numbers import rounded, span

MOST_EXCUSES = 256
FOR_GOOD = np.iinfo(np.int32).max

_LONGER = 3  # Times the length that was shown. Like events differ more in length than in size.
_KEENER = (1, 1.4)  # The second is about 1 over the score at which a finding closes.
_LONG_AGO = 10**9  # Rows. Limits are then no longer widened for the start.
_FADING_ROWS = 12  # A finding that has gone stops showing within ten.
_USUAL = 0.9  # Of a lasting finding's rows. That takes in its high loads, and no passing peak.
_NEARBY = 0.5  # In deviations of the expected value: conditions like those that were shown.
_LASTING_S, _LASTING_ROWS = 12 * 3_600, (12, 3_000)
"""What has gone on for half a day is a way of running, and no passing event. The rows bound that
for the slowest and the fastest feeds."""


@dataclass(frozen=True)
class Episode:
    """`excuses` cover each finding that held the alarm, in the order of their first rows.

    A finding's peak is excused for a while. If it has lasted and goes on, its usual size is excused
    for good. `is_regime` says that the dynamics or several sensors have changed and stayed so, and
    `goes_on` that a finding is open at the end. The first `lead` rows are only there to warm up on.
    """

    excuses: Records
    is_regime: bool
    goes_on: bool

    @classmethod
    def of(
        cls, model: Parameters, rows: Floats, lead: int = 0, has_ended: bool = False
    ) -> "Episode":
        """A person saw an alarm on these rows. If they raise none by themselves, the asset was
        surer of them for all that it had seen before, and the findings are those that come nearest.
        """
        if len((episode := cls.seen_by(model, rows, lead, has_ended)).excuses):
            return episode
        for factor in _KEENER:
            sensitivity = min(factor * model.settings.sensitivity, MOST_SENSITIVITY)
            keener = replace(model, settings=replace(model.settings, sensitivity=sensitivity))
            if len((episode := cls.seen_by(keener, rows, lead, has_ended, _LONG_AGO)).excuses):
                break
        return episode

    @classmethod
    def seen_by(
        cls,
        model: Parameters,
        rows: Floats,
        lead: int = 0,
        has_ended: bool = False,
        history: int = 1,
    ) -> "Episode":
        """They follow so many rows and no gap, so what they show is no cold start."""
        tracker, slots = Tracker(model), np.zeros(len(rows), np.int64)
        tracker.state(0).head["history"] = history
        out = tracker.advance(slots, slots, rows, traced=True)
        _without_leftovers(out.findings[:, :, 0], lead)
        shown = out.findings[lead:][out.ready[lead:]]
        sizes, ages = shown[:, :, 0], shown[:, :, 1]
        # An open finding may not show for a while, as in a stop.
        goes_on = bool(out.alarm[-1:].any()) and not has_ended
        lasting = _lasting_rows(model) - model.settings.on_delay
        for_good = lasting if goes_on else np.inf
        found = [
            pair
            for number in np.flatnonzero(sizes.any(axis=0)).tolist()
            for pair in _excuses_for(model, number, shown[:, number], for_good)
        ]
        excuses = np.array([excuse for _, excuse in sorted(found)], EXCUSE)
        long = np.unique(excuses["finding"][excuses["rows"] >= lasting])
        is_regime = len(long) > 1 and (excuses["rows"] == FOR_GOOD).any()
        is_regime |= ages[:, -1].max(initial=0) >= lasting
        return cls(excuses, bool(is_regime) and not np.isinf(excuses["size"]).any(), goes_on)

    def is_about_a_gauge(self, model: Parameters, known: bool | None) -> bool:
        """If that is not `known`, it is if a failed one was the first sensor to go wrong. A finding
        that turns out to be its gauge's counts as that."""
        of_sensors = self.excuses["finding"][self.excuses["finding"] < len(model.sensors)]
        return bool(self._gauges) and (of_sensors[0] in self._gauges if known is None else known)

    def of_gauges(self) -> "Episode":
        of_gauges = self.excuses[np.isin(self.excuses["finding"], self._gauges)]
        return replace(self, excuses=of_gauges, is_regime=False)

    def in_words(self, model: Parameters) -> list[str]:
        """What is excused for good says enough of its finding."""
        for_good = self.excuses["finding"][self.excuses["rows"] == FOR_GOOD]
        said = (e for e in self.excuses if e["rows"] == FOR_GOOD or e["finding"] not in for_good)
        return [_in_words(model, excuse) for excuse in said]

    def sensors(self, model: Parameters) -> tuple[str, ...]:
        numbers = dict.fromkeys(self.excuses["finding"].tolist())
        return tuple(model.sensors[k] for k in numbers if k < len(model.sensors))

    @property
    def _gauges(self) -> list[int]:
        gauges: list[int] = self.excuses["finding"][np.isinf(self.excuses["size"])].tolist()
        return gauges


def excusing(model: Parameters, episode: Episode) -> Parameters:
    """The oldest excuses make room."""
    return replace(model, excuses=np.r_[model.excuses, episode.excuses][-MOST_EXCUSES:])


def without_excuses_for(model: Parameters, rows: Floats) -> Parameters:
    """Without those that hide a finding of these rows, which a person has called a fault."""
    if not len(held := model.excuses):
        return model
    hiding = np.zeros(len(held), np.bool_)
    told = Episode.seen_by(model, rows).excuses["finding"]
    for number, _, size, *_ in Episode.seen_by(replace(model, excuses=held[:0]), rows).excuses:
        alike = (held["finding"] == number) & (np.sign(held["size"]) == np.sign(size))
        hiding |= alike & (np.isinf(held["size"]) == np.isinf(size)) & (number not in told)
    return replace(model, excuses=held[~hiding])


def excuses_on(new: Parameters, old: Parameters, gain: Floats, shift: Floats) -> Records:
    """The old model's, for a later fit whose sensors read so much more."""
    assert old.expected
    assert new.expected
    was, now, excuses = old.expected.regression, new.expected.regression, old.excuses.copy()
    ratio = np.r_[was.scale * gain / now.scale, 1][excuses["finding"]]
    moved = np.r_[(was.mean * gain + shift - now.mean) / now.scale, 0][excuses["finding"]]
    excuses["size"] *= ratio
    for end in ("low", "high"):
        excuses[end] = excuses[end] * ratio + moved
    return excuses


def _excuses_for(
    model: Parameters, number: int, trace: Floats, lasting: float
) -> Iterator[tuple[int, tuple[float, ...]]]:
    """Of one finding's trace: for a failed gauge and for each direction, with its first row. What
    has shown on `lasting` rows, and of late, is also excused for good."""
    sizes, ages, expected = trace.T
    failed = np.isinf(sizes)
    for shows in filter(np.any, (failed, ~failed & (sizes > 0), sizes < 0)):
        first, ranked = int(shows.argmax()), sorted(sizes[shows], key=abs)
        nearby = expected[shows].min() - _NEARBY, expected[shows].max() + _NEARBY
        longest = _LONGER * (int(ages[shows].max()) + model.settings.on_delay)
        if number == len(model.sensors):  # The dynamics' one score would hide any other change.
            yield first, (number, min(longest, LASTING_ROWS), ranked[-1], *nearby)
            continue
        yield first, (number, longest, ranked[-1], *nearby)
        if shows.sum() >= lasting and shows[-len(shows) // 4 :].any():
            yield first, (number, FOR_GOOD, ranked[int(_USUAL * len(ranked))], *nearby)


def _in_words(model: Parameters, excuse: Records) -> str:
    number, rows, size = int(excuse["finding"]), int(excuse["rows"]), float(excuse["size"])
    length = "" if rows == FOR_GOOD else f" for up to {span(rows, model.period_s)}"
    if number == len(model.sensors):
        return f"such a change in the dynamics{length}"
    if np.isinf(size) or model.expected is None:
        return f"a failed gauge of {model.sensors[number]}{length}"
    most = float(ABOUT * abs(size) * model.expected.regression.scale[number])
    side = "above" if size > 0 else "below"
    return f"{model.sensors[number]} up to about {rounded(most, most / 5)} {side} expected{length}"


def _without_leftovers(sizes: Floats, lead: int) -> None:
    """Blank what showed before the verdict's rows, and only took their first few to fade."""
    for own in sizes.T if 0 < lead < len(sizes) else ():
        stays = np.sign(own[lead:]) == np.sign(own[lead - 1])
        if not stays[:_FADING_ROWS].all():
            own[lead : lead + stays.argmin()] = 0


def _lasting_rows(model: Parameters) -> float:
    """With no period, it is what the evidence on the dynamics is averaged over."""
    if model.period_s is None:
        return model.settings.window / 2
    return float(np.clip(_LASTING_S / model.period_s, *_LASTING_ROWS))
