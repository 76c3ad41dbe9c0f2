"""Learning from an operator's verdict. Every update passes the guard, unless it is forced."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from detector.feedback import regimes, signatures
from detector.feedback.guard import Guard, in_alarm
from detector.feedback.stretches import abnormal_rows
from detector.feedback.unlearning import unlearned
from detector.memory.state import MOST_SIGNATURES
from detector.paper.transitions import run_lengths
from detector.parameters import Parameters, Signature
from detector.support.arrays import Floats

_STILL_IN_ALARM = 0.25  # If more of the taught rows still alarm, the answer says "limited".


@dataclass(frozen=True)
class Outcome:
    model: Parameters
    status: Literal["applied", "limited", "refused"]
    reason: str


def learn_normal(model: Parameters, rows: Floats, *, force: bool = False) -> Outcome:
    if model.settings.published:
        grown = model.normality.grown(model.series(rows), model.settings)
        return Outcome(replace(model, normality=grown), "applied", "took the paper's step")
    guard, before, objection = Guard(model), in_alarm(model, rows), None
    for candidate, done in _taught(model, rows):
        after = in_alarm(candidate, rows)
        effect = f"{done}; these rows are in alarm {after:.0%} of the time, from {before:.0%}"
        if objection and after >= before:
            break
        if found := None if force else guard.objection(candidate):
            objection = objection or found
        elif objection:
            return Outcome(candidate, "limited", f"in full, {objection}; so only {effect}")
        else:
            return Outcome(candidate, "limited" if after > _STILL_IN_ALARM else "applied", effect)
    return Outcome(model, "refused", f"{objection}; retract that ticket, or force this one")


def learn_anomaly(
    model: Parameters, rows: Floats, *, name: str = "", force: bool = False
) -> Outcome:
    """`name` is what a later alarm that resembles these rows will say."""
    if model.settings.published:
        left = model.normality.reduced(model.series(rows), model.settings)
        return Outcome(replace(model, normality=left), "applied", "took the paper's step")
    guard, before = Guard(model), in_alarm(model, rows)
    cleaned, forgotten = unlearned(model, rows)
    abnormal, missed = abnormal_rows(cleaned, rows), before < 0.5
    signature = signatures.learn(cleaned, rows, abnormal, name, missed=missed, force=force)
    candidate = _remembering(cleaned, signature)
    after = in_alarm(candidate, rows)
    if not (after or force):
        reason = "these rows cannot be told from healthy ones: learning them would add false alarms"
        return Outcome(model, "refused", f"{reason} (they are in alarm 0% of the time)")
    if objection := None if force else guard.objection(candidate):
        if not before:
            return Outcome(model, "refused", objection)
        noted = _remembering(model, replace(signature, limit=np.inf))
        return Outcome(noted, "limited", f"in full, {objection}; so only noted the fault")
    done = "learned the fault's signature" if missed else "confirmed the fault"
    done += ", which is like drift, so drift is now followed more slowly" * signature.like_drift
    done += f" and unlearned {forgotten:,} rows taken as healthy" if forgotten else ""
    effect = f"{done}; these rows are in alarm {after:.0%} of the time, from {before:.0%}"
    return Outcome(candidate, "applied", effect)


def _taught(model: Parameters, rows: Floats) -> Iterator[tuple[Parameters, str]]:
    """The full update, then smaller ones."""
    grown = regimes.grown(model, rows)
    full, done = regimes.with_regime(
        regimes.allowing_constant_runs(grown, rows), abnormal_rows(model, rows)
    )
    full = replace(full, signatures=signatures.recalibrated(full, rows))
    yield regimes.widened(full, rows), done or "widened what is normal"
    if done:
        yield full, done
    yield grown, "widened the bounds"


def _remembering(model: Parameters, signature: Signature) -> Parameters:
    return replace(model, signatures=(*model.signatures, signature)[-MOST_SIGNATURES:])


def too_short(model: Parameters, rows: Floats) -> str | None:
    """Why a new verdict on these rows is refused. A lesson that was taught once needs no more."""
    settings, longest = model.settings, int(run_lengths(rows).max(initial=0))
    needed = 2 * settings.delta if settings.published else settings.warm_up + settings.on_delay
    reason = f"the range is too short: {longest:,} rows without a gap, and {needed:,} are needed"
    return reason if longest < needed else None
