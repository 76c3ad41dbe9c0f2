"""Remembering a fault as a matched filter on the law's residuals, and recognising it again.

A changed constant of a machine shows as a residual that moves with the terms of its relation. So
the filter reads each residual's size, the residual, and its product with each term, and weighs
them by Fisher's discriminant between the fault and the model's healthy reference.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from detector.alarms import thresholds
from detector.alarms.channels import CODE, SHIFT
from detector.alarms.dynamics import FEATURES, LARGEST_TERM
from detector.parameters import Parameters, Signature
from detector.relations import drift
from detector.scoring.tracker import Tracker, score_rows
from detector.settings import Chosen
from detector.support.arrays import Floats, Ints
from detector.support.averages import running_mean
from detector.training import reference

_MOST_ROWS = 2_000  # With the next, what a fault keeps for the guard: 160 kB at most.
_MOST_VALUES = 20_000
_MOST_LEARNED_VALUES = 400_000  # Each has FEATURES numbers, which bounds the memory.
_SPANS = (0.5, 1.5, 5.0)  # In windows.
_BLOCKS = 8  # Alternate ones are learned from and tested on.
_CLEARLY_ABNORMAL = 3.5  # In deviations: healthy rows seldom reach it.
_ALIKE = 0.7  # A cosine: half of the pattern is shared.


class _Features(NamedTuple):
    values: Floats  # (row, sensor, feature)
    codes: Ints  # (row, sensor)

    @classmethod
    def of(cls, model: Parameters, rows: Floats) -> "_Features":
        rows = reference.sample(rows, _MOST_LEARNED_VALUES // rows.shape[1])
        design, law = model.design(rows), model.regimes[0].law
        trace = score_rows(model, rows, traced=True).inputs[design.positions]
        shifts = np.nan_to_num(trace[:, SHIFT, :, None])
        used = np.arange(law.sources.shape[1]) < law.sizes[:, None]
        terms = design.terms[:, law.sources].clip(-LARGEST_TERM, LARGEST_TERM) * used
        values = np.concatenate([np.abs(shifts), shifts, shifts * terms], axis=2)
        scored = shifts.any(axis=(1, 2))
        return cls(values[scored], trace[scored, CODE].astype(np.int64))

    def halves(self) -> list[Floats]:
        half = np.arange(len(self.values)) * _BLOCKS // max(1, len(self.values)) % 2
        return [self.values[half == k] for k in (0, 1)]


def learn(
    model: Parameters, rows: Floats, abnormal: Floats, name: str, *, missed: bool, force: bool
) -> Signature:
    """The signature of the fault in `abnormal`, a part of `rows`.

    A filter from half of the blocks is judged on the other half. If that does not tell the fault
    from the healthy reference, the limit is infinite: it can name an alarm, but raise none.
    """
    still, sensors = model.without_drift(), rows.shape[1]
    fault = _Features.of(still, abnormal)
    kept = rows[: max(min(_MOST_ROWS, _MOST_VALUES // sensors), 3 * model.settings.warm_up)]
    pattern = _pattern(fault, model.regimes[0].law.index.shape[1])
    nothing = np.zeros((sensors, FEATURES), np.float32)
    inactive = Signature(
        name, kept, pattern, nothing, nothing[:, 0], nothing[:, 0], 1.0, np.inf, False
    )
    healthy = reference.joined([regime.rows for regime in model.regimes])
    tracking_error = drift.tracking_error(
        model.drift_basis, model.scales, len(healthy), model.settings.window
    )
    # First a filter that needs nothing of what following the drift takes away or adds.
    followed, unsteady = (
        _Features.of(model, abnormal),
        _Features.of(still, healthy + tracking_error),
    )
    if found := _filtered(inactive, followed, unsteady, model.settings, force=False):
        return found
    if not missed:
        return inactive
    drift_like, steady = replace(inactive, like_drift=True), _Features.of(still, healthy)
    return _filtered(drift_like, fault, steady, model.settings, force) or inactive


def _filtered(
    inactive: Signature, fault: _Features, healthy: _Features, settings: Chosen, force: bool
) -> Signature | None:
    if min(len(fault.values), len(healthy.values)) < 2 * _BLOCKS:
        return None
    usual = healthy.values.mean(axis=0)
    faults, healths = fault.halves(), healthy.halves()
    filters = [_discriminant(*pair, settings.window) for pair in zip(faults, healths, strict=True)]
    found, noise = (
        np.concatenate(
            [_output(f, usual, part) for f, part in zip(filters, parts[::-1], strict=True)]
        )
        for parts in (faults, healths)
    )
    weights = np.asarray(sum(filters) / 2, np.float32)
    shares = (weights * (fault.values.mean(axis=0) - usual)).sum(axis=1).clip(1e-12)
    baselines = (weights * usual).sum(axis=1)
    signature = replace(
        inactive, weights=weights, baselines=baselines, shares=shares / shares.max()
    )
    strength = float(found.mean())
    for windows in _SPANS:
        span = max(1.0, windows * settings.window)
        if windows > _SPANS[0] and len(noise) < _BLOCKS * span:
            break  # The healthy reference is too short to show what chance does over this span.
        chance = noise.std() / np.sqrt(2 * span)
        limit = float(thresholds.healthy_limit(np.abs(running_mean(noise, span)), chance))
        limit = limit * (1 + 10 * span / len(noise)) + 1e-9
        if strength >= (1.1 if windows == _SPANS[-1] else 2.5) * limit:
            # Halfway to the fault, and farther if few rows show what health looks like.
            between = strength / 2 * thresholds.small_sample_factor(len(noise))
            return replace(signature, span=span, limit=max(limit, min(between, 0.9 * strength)))
    own = float(_output(weights, usual, fault.values).mean())
    return replace(signature, span=span, limit=own / 2) if force and own > 0 else None


def recalibrated(model: Parameters, rows: Floats) -> tuple[Signature, ...]:
    """The model's signatures, with limits that these healthy rows stay below too."""
    if not model.signatures:
        return ()
    healthy, result = _Features.of(model, rows).values, []
    for known in model.signatures:
        output = np.einsum("nsf,sf->n", healthy, known.weights) - known.baselines.sum()
        peak = float(running_mean(output, known.span).max(initial=0))
        result.append(replace(known, limit=max(known.limit, 1.5 * peak)))
    return tuple(result)


def resembles(tracker: Tracker, slot: int) -> str | None:
    """The name of the confirmed fault that the asset's present behaviour is most like."""
    known = tracker.model.signatures
    if not known:
        return None
    law, codes = tracker.window(slot)
    sizes = np.abs(law)
    abnormal = sizes.max(axis=1) >= min(sizes.max() / 4, _CLEARLY_ABNORMAL)
    seen, codes = _rooted(law[abnormal]), codes[abnormal]
    similarity = []
    for signature, match in zip(known, tracker.state(slot).matches, strict=False):
        expected = _rooted(signature.pattern[np.arange(codes.shape[1]), codes], 0.75)
        cosine = (seen * expected).sum() / (np.linalg.norm(seen) * np.linalg.norm(expected) + 1e-9)
        alone = match >= 1 > tracker.parts(slot).max()
        similarity.append(cosine + alone if match > 0 or np.isinf(signature.limit) else 0)
    best = len(known) - 1 - int(np.argmax(similarity[::-1]))
    return (known[best].name or None) if similarity[best] >= _ALIKE else None


def _rooted(values: Floats, power: float = 0.5) -> Floats:
    return np.asarray(np.copysign(np.abs(values) ** power, values))


def _pattern(fault: _Features, codes: int) -> Floats:
    """The fault's mean residual for each sensor and transition, drawn to the sensor's mean."""
    shifts, sensors = fault.values[:, :, 1], fault.codes.shape[1]
    cells = (fault.codes % codes + np.arange(sensors) * codes).ravel()
    count = np.bincount(cells, minlength=sensors * codes).reshape(sensors, codes)
    total = np.bincount(cells, shifts.ravel(), sensors * codes).reshape(sensors, codes)
    overall = shifts.sum(axis=0)[:, None] / max(1, len(shifts))
    return np.asarray((total + 3 * overall) / (count + 3), np.float32)


def _discriminant(fault: Floats, healthy: Floats, window: int) -> Floats:
    """Within each sensor and then between sensors. It gives the fault a mean output of 1."""
    length = int(np.clip(len(healthy) // 200, 1, max(1, window // 4)))
    blocks = healthy[: len(healthy) // length * length].reshape(-1, length, *healthy.shape[1:])
    blocks = blocks.mean(axis=1, dtype=np.float64)
    shift, blocks = fault.mean(axis=0) - blocks.mean(axis=0), blocks - blocks.mean(axis=0)
    within = np.array([_whitened(blocks[:, s], shift[s]) for s in range(len(shift))])
    gains = (within * shift).sum(axis=1)
    # By chance alone, each feature adds the variance of the two means to a sensor's gain.
    chance = (within != 0).sum(axis=1) * (length / len(fault) + 1 / len(blocks))
    within *= (1 - 2 * chance / np.maximum(gains, 1e-12)).clip(0.02, 1)[:, None] ** 2
    if len(shift) <= len(blocks) / 20:
        outputs = np.einsum("nsf,sf->ns", blocks, within)
        within *= _whitened(outputs, (within * shift).sum(axis=1))[:, None]
    return np.asarray(within / max((within * shift).sum(), 1e-12))


def _whitened(blocks: Floats, shift: Floats) -> Floats:
    covariance = blocks.T @ blocks / len(blocks)
    ridge = (0.01 + 5 * len(shift) / len(blocks)) * covariance.diagonal() + 1e-6
    return np.linalg.solve(covariance + np.diag(ridge), shift)


def _output(weights: Floats, usual: Floats, values: Floats) -> Floats:
    return np.asarray(np.einsum("nsf,sf->n", values - usual, weights))
