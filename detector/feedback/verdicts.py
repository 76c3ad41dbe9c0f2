"""Learning from an operator's verdict. Every update passes the guard, unless it is forced."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from detector.feedback import regimes, signatures
from detector.feedback.episode import Episode, excuses_on, excusing, without_excuses_for
from detector.feedback.guard import Guard, in_alarm
from detector.feedback.levels import Moves
from detector.feedback.stretches import abnormal_rows
from detector.feedback.unlearning import unlearned
from detector.memory.state import MOST_SIGNATURES
from detector.paper.transitions import run_lengths
from detector.parameters import Parameters, Signature
from detector.support.arrays import Floats

_STILL_IN_ALARM = 0.1  # Of the rows. More is a finding in its own right.
_MOST_SAID = 4  # Of the things that an answer lists.


@dataclass(frozen=True)
class Outcome:
    """`sensors` are those that a `normal` has accepted, or that an `anomaly` has taken that back
    for. With `gauges_only` the machine's findings were left, and `goes_on` is as in `Episode`."""

    model: Parameters
    status: Literal["applied", "limited", "refused"]
    reason: str
    sensors: tuple[str, ...] = ()
    gauges_only: bool = False
    goes_on: bool = False


def learn_normal(
    model: Parameters,
    rows: Floats,
    *,
    force: bool = False,
    lead: int = 0,
    of_gauge: bool | None = None,
    has_ended: bool = False,
) -> Outcome:
    """Rows of any length, with or without gaps. Their findings get an excuse, and a new way of
    running a regime. The first `lead` rows are no part of the verdict. `of_gauge` says whether
    it is about a failed gauge, if that is known, and `has_ended` that it has cleared."""
    if model.settings.published:
        grown = model.normality.grown(model.series(rows), model.settings)
        return Outcome(replace(model, normality=grown), "applied", "took the paper's step")
    seen, guard, objection = Episode.of(model, rows, lead, has_ended), Guard(model), None
    if not len(seen.excuses):
        reason = "these rows raise no alarm now"
        return Outcome(model, "applied", reason, gauges_only=bool(of_gauge))
    gauges_only = seen.is_about_a_gauge(model, of_gauge)
    episode = seen.of_gauges() if gauges_only else seen
    sensors = episode.sensors(model)
    for candidate, done in _taught(model, rows, lead, episode):
        if not force and (found := guard.objection(candidate)):
            objection = objection or found
            continue
        # The dynamics have no excuse for good to fall back on.
        if done and len(model.sensors) not in episode.excuses["finding"]:
            strays = [p for p in guard.hidden(candidate) if model.sensors[p.sensor] not in sensors]
            if len(strays) > guard.chance:
                continue
        said = _listed(sensors or ["the dynamics"] if done else episode.in_words(model))
        left = _left(candidate, rows, lead) if gauges_only else ""
        reason = (f"{done}, for {said}" if done else f"accepted {said}") + (left and f"; {left}")
        status: Literal["limited", "applied"] = "limited" if left else "applied"
        return Outcome(candidate, status, reason, sensors, gauges_only, seen.goes_on)
    return Outcome(model, "refused", f"{objection}; retract that ticket, or force this one")


def also_hidden(model: Parameters, taught: Parameters) -> str:
    """The faults of our own making that a lesson has hidden, in words."""
    hidden = [] if taught is model else Guard(model).hidden(taught)
    return _listed(list(dict.fromkeys(probe.in_words(model) for probe in hidden)))


def learn_anomaly(
    model: Parameters, rows: Floats, *, name: str = "", force: bool = False
) -> Outcome:
    """`name` is what a later alarm that resembles these rows will say."""
    if model.settings.published:
        left = model.normality.reduced(model.series(rows), model.settings)
        return Outcome(replace(model, normality=left), "applied", "took the paper's step")
    guard, before = Guard(model), in_alarm(model, rows)
    cleaned, forgotten = unlearned(without_excuses_for(model, rows), rows)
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
    if dropped := len(model.excuses) - len(cleaned.excuses):
        done += f", and dropped {dropped} excuse(s) of earlier verdicts that hid it"
    effect = f"{done}; these rows are in alarm {after:.0%} of the time, from {before:.0%}"
    gone = model.excuses[~np.isin(model.excuses, cleaned.excuses)]
    return Outcome(candidate, "applied", effect, Episode(gone, False, False).sensors(model))


def _taught(
    model: Parameters, rows: Floats, lead: int, episode: Episode
) -> Iterator[tuple[Parameters, str]]:
    """With a regime, if the episode calls for one, and then with excuses alone. Excuses for good
    would hide too much of several sensors, or of the dynamics, which have one score for all."""
    if episode.is_regime:
        own = rows[lead:]
        full, done = regimes.with_regime(regimes.grown(model, own), abnormal_rows(model, own))
        if done:
            full = replace(full, signatures=signatures.recalibrated(full, own))
            full = regimes.widened(full, own)
            yield excusing(full, Episode.seen_by(full, rows, lead)), done
    yield excusing(model, episode), ""


def _left(model: Parameters, rows: Floats, lead: int) -> str:
    """What a verdict on a gauge has left of its alarm. The machine's sensors are put off for a few
    rows as a gauge fails, which is no more than that."""
    left = Episode.seen_by(model, rows, lead)
    if not (left.goes_on or (len(left.excuses) and in_alarm(model, rows) > _STILL_IN_ALARM)):
        return ""
    return f"{_listed(left.sensors(model) or ['the machine'])} needs a verdict of its own"


def inherited(new: Parameters, old: Parameters, moves: Moves) -> Parameters:
    """A later fit, with what the one before it had been taught."""
    new = replace(new, excuses=excuses_on(new, old, *moves))
    for regime in old.regimes[1:]:
        new = learn_normal(new, moves.done(regime.rows)).model
    for known in old.signatures:
        new = learn_anomaly(new, moves.done(known.rows), name=known.name).model
    return new


def _listed(things: Sequence[str]) -> str:
    more = f" and {len(things) - _MOST_SAID} more" if len(things) > _MOST_SAID else ""
    return ", ".join(things[:_MOST_SAID]) + more


def _remembering(model: Parameters, signature: Signature) -> Parameters:
    return replace(model, signatures=(*model.signatures, signature)[-MOST_SIGNATURES:])


def too_short(model: Parameters, rows: Floats) -> bool:
    """For the paper's steps, which need a whole transition."""
    longest = int(run_lengths(rows).max(initial=0))
    return model.settings.published and longest < 2 * model.settings.delta
