"""Trying a later fit against the one in force."""

from dataclasses import replace

import numpy as np

from detector.expected.limits import NEVER, UNEXPLAINED
from detector.feedback import levels, probes
from detector.feedback.guard import in_alarm
from detector.parameters import Parameters
from detector.support.arrays import Bools, Floats

_MOVED = 0.5  # In limits. A slow fault would have to be absorbed twice to go unseen once.
_SLOWER = 1.5  # Times the size at which a slow fault is told now.
_SHARPER = 0.8  # Of the last limit: so a sensor that others explain gets sharper, over a few fits.
_WIDEST = 10  # In deviations. A wider limit only says that training was too short.
_MORE_ALARMS = 0.01  # Of the healthy rows.


def limits_of(model: Parameters) -> Floats:
    """The most drift and then each span's limit, by sensor and in its own units. They are infinite
    for one that is not judged."""
    assert model.expected
    limits = model.expected.limits
    sizes = np.vstack([limits.drift, limits.averages]) * model.expected.regression.scale
    return np.where(limits.averages[-1] < NEVER, sizes, np.inf)


def with_limits_like(model: Parameters, last: Floats, first: Floats) -> Parameters:
    """Hardly narrower than the `last` fit's, or what that one let pass would now be news. And near
    the `first` fit's, for a sensor that others explain: each fit may hold faults that the one
    before it missed, so small steps would add up."""
    assert model.expected
    limits, scale = model.expected.limits, model.expected.regression.scale
    is_explained = limits.noise < UNEXPLAINED
    most = np.where(is_explained, _SLOWER * first / scale, np.inf)
    least = np.where(np.isinf(last), 0, np.minimum(last / scale, _WIDEST))
    least *= np.where(is_explained, _SHARPER, 1)
    own = np.vstack([limits.drift, limits.averages])
    kept = np.where(limits.averages[-1] < NEVER, np.maximum(np.minimum(own, most), least), own)
    limits = replace(limits, drift=kept[0].astype(np.float32), averages=kept[1:].astype(np.float32))
    return replace(model, expected=replace(model.expected, limits=limits))


def objection(
    old: Parameters, new: Parameters, rows: Floats, moves: levels.Moves, answered: Bools
) -> str | None:
    """Why the new fit will not do. `rows` are healthy ones as the old would have them, and `moves`
    what the new one has learned since.

    The old fit has been wrong about the `answered` sensors, so it is no measure for them, as long
    as the new one still finds their plain faults. Nor is it for a sensor that more rows have shown
    the others not to explain.
    """
    assert old.expected
    assert new.expected
    known, moved = old.healthy_rows(0), moves.done(rows)
    scale, limits = old.expected.regression.scale * moves.gain, old.expected.limits.averages[-1]
    is_explained = (limits < NEVER) & (new.expected.limits.noise < UNEXPLAINED)
    is_measure = is_explained & ~old.traits.context & ~answered
    before = levels.known_errors(old, known, answered) * scale
    after = levels.known_errors(new, moves.done(known), answered) * new.expected.regression.scale
    shifts = np.abs(after - before) / (limits * scale) * is_measure
    if shifts.max() > _MOVED:
        return f"it moves what is expected of {old.sensors[shifts.argmax()]} in known conditions"
    growth = (_slowest_fault(new) / (_slowest_fault(old) * moves.gain))[is_measure]
    if len(growth) and np.median(growth) > _SLOWER:
        return f"a slow fault would be told at {np.median(growth):.1f} times the size"
    made = [
        probe._replace(size=probe.size * (1 + answered[probe.sensor]))
        for probe in probes.made_for(old, rows)
        if is_explained[probe.sensor]
    ]
    scaled = [probe._replace(size=probe.size * moves.gain[probe.sensor]) for probe in made]
    had, has = probes.found(old, rows, made).sum(), probes.found(new, moved, scaled).sum()
    if has < probes.STILL_FOUND * had - 1 and in_alarm(old, rows) < 0.5:
        return f"it finds {has} of {len(made)} faults of our own making, down from {had}"
    if (share := in_alarm(new, moved)) > in_alarm(old, rows) + _MORE_ALARMS:
        return f"it is in alarm on {share:.0%} of the new rows"
    return None


def _slowest_fault(model: Parameters) -> Floats:
    """In each sensor's own units: what may pass for the seasons, and a limit on top."""
    assert model.expected
    limits = model.expected.limits
    return np.asarray((limits.drift + limits.averages[-1]) * model.expected.regression.scale)
