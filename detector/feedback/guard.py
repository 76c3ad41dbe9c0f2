"""The check that every update must pass: no new false alarms, and no confirmed fault hidden.
It also says which other faults an update would hide."""

from functools import cached_property
from itertools import compress

from detector.feedback import probes
from detector.feedback.probes import STILL_FOUND, Probe
from detector.parameters import Parameters
from detector.scoring.tracker import score_rows
from detector.support.arrays import Floats

ADDED_FALSE_ALARMS = 0.005
"""The share of the healthy reference that an update may newly put in alarm."""

STILL_DETECTED = 0.75
"""A confirmed fault must keep this share of the time in alarm that it had."""


def in_alarm(model: Parameters, rows: Floats) -> float:
    """The share of the scored rows that are in alarm."""
    out = score_rows(model, rows)
    return float((out.alarm[out.ready] > 0).sum() / max(1, out.ready.sum()))


class Guard:
    """Compares candidates with the model that they were made from."""

    def __init__(self, model: Parameters) -> None:
        self._model = model

    def objection(self, candidate: Parameters) -> str | None:
        """Why the candidate will not do, with figures."""
        for known, before in zip(self._model.signatures, self._detected, strict=True):
            if before and (after := in_alarm(candidate, known.rows)) < STILL_DETECTED * before:
                return (
                    f"it would hide the confirmed fault {known.name or '(no name)'}: "
                    f"in alarm {after:.0%} of the time, down from {before:.0%}"
                )
        for regime in candidate.regimes:
            after = in_alarm(candidate, regime.rows)
            if after > ADDED_FALSE_ALARMS:
                before = in_alarm(self._model, regime.rows)
                if after > before + ADDED_FALSE_ALARMS:
                    return (
                        f"false alarms on healthy rows would rise from {before:.1%} to {after:.1%}"
                    )
        return None

    def hidden(self, candidate: Parameters) -> list[Probe]:
        """The faults of our own making that the model finds, and the candidate does not."""
        found = probes.found(candidate, self._model.healthy_rows(0), self._found)
        return list(compress(self._found, ~found))

    @property
    def chance(self) -> float:
        """So many may be hidden by no more than a longer on-delay."""
        return (1 - STILL_FOUND) * len(self._found)

    @cached_property
    def _found(self) -> list[Probe]:
        made = probes.made_for(self._model, rows := self._model.healthy_rows(0))
        return list(compress(made, probes.found(self._model, rows, made)))

    @cached_property
    def _detected(self) -> list[float]:
        return [in_alarm(self._model, known.rows) for known in self._model.signatures]
