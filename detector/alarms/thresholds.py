"""Thresholds, from blocks of healthy rows that were left out of the fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from detector.alarms import channels
from detector.alarms.channels import (
    AVERAGED,
    CHANNELS,
    CONF,
    SHIFT,
    SLOW_SHIFT,
    SLOW_SPREAD,
    SPREAD,
    TRANS,
)
from detector.settings import Chosen
from detector.support.arrays import Floats
from detector.support.averages import slow_share
from detector.support.jit import compiled

PEAK_MARGIN = 1.5
"""Over the highest evidence on left-out rows, which starts and stops often set."""

_RARE_TRANSIENTS = 2
"""No training span holds every kind of start and stop. They show in the size of `law` alone."""

_LASTING_ROWS, _LASTING_BY_CHANCE, _LASTING_WEIGHT = 250, 0.03, 20
"""The limits double if 8% of the errors' variance lasts for 250 rows. A rig stays under 3%."""

_DEVIATIONS = 6  # Chance all but never gets this far.
_FEW_ROWS = 200  # With so many, limits are doubled.
_REACHABLE = 8  # Inputs are compressed to 12 at most.
_NORMAL_SIZE = 0.8  # The mean size of a standard normal value.
_ROW_DEVIATIONS = np.array([0.3, 0.2, 0.1, 0.6, 1, 0.6, 1])[:, None]
"""What chance alone gives each channel's input, however quiet it was in training."""
_PAPER_MARGIN = 3
"""The paper's terms come in rare, long bursts, which left-out rows understate."""


class Thresholds(NamedTuple):
    centres: Floats
    limits: Floats

    @classmethod
    def unset(cls, sensors: int) -> "Thresholds":
        return cls(np.zeros((AVERAGED, sensors)), np.full((CHANNELS, sensors), np.inf))


def small_sample_factor(rows: int) -> float:
    """The factor by which a limit that rests on few rows is raised."""
    return float(1 + np.sqrt(_FEW_ROWS / max(1, rows)))


def healthy_limit(evidence: Floats, chance: Floats | float) -> Floats:
    """Six deviations of the evidence along its last axis, kept within 1.2 to 2 times its peak,
    and at least six times what chance would give."""
    peak = np.quantile(evidence, 0.995, axis=-1)
    seen = np.clip(_DEVIATIONS * np.sqrt((evidence**2).mean(axis=-1)), 1.2 * peak, 2 * peak)
    return np.asarray(np.maximum(seen, _DEVIATIONS * chance))


def calibrate(
    blocks: Sequence[Floats], settings: Chosen, *, allow_for_few_rows: bool = True
) -> Thresholds:
    """Each block is the kernel's trace of left-out rows, as (row, channel, sensor)."""
    trace = np.concatenate(blocks)
    if settings.published:
        return _as_published(trace)
    count = np.maximum(1, np.isfinite(trace[:, :AVERAGED]).sum(axis=0))
    centres = np.nansum(trace[:, :AVERAGED], axis=0, dtype=np.float64) / count
    centres[[SHIFT, SLOW_SHIFT]] = 0
    seen = evidence(trace, centres, settings)
    factor = small_sample_factor(len(trace)) if allow_for_few_rows else 1.0
    spans = np.array(channels.spans(settings.window))[:, None]
    chance = _ROW_DEVIATIONS * np.sqrt(settings.stride / (2 * spans))
    limits = healthy_limit(seen, factor * chance)
    limits[: CONF + 1] *= _PAPER_MARGIN
    limits[SLOW_SPREAD:] *= factor**3  # Few rows say even less about slow change.
    limits = np.minimum(limits, _REACHABLE)
    for share in (TRANS, CONF):  # Their inputs are 1 at most.
        reachable = np.maximum(0.9 * (1 - centres[share]), 1.2 * seen[share].max(axis=1))
        limits[share] = np.minimum(limits[share], np.maximum(reachable, 0.1))
    peaks = seen.max(axis=2)
    limits = np.maximum(limits, PEAK_MARGIN * peaks)
    centres[[SPREAD, SLOW_SPREAD]] = np.maximum(centres[SPREAD], _NORMAL_SIZE)
    return Thresholds(centres, np.vstack([limits, np.ones(trace.shape[2])]))


def for_long_records(limits: Floats, errors: Floats, settings: Chosen) -> Floats:
    """Limits for a record of days or more. `errors` (row, sensor) are those of the expected values.

    These channels find faint faults where a machine's dynamics stay as they were. Over months,
    those of most plants do not. There are two signs of that in training: `law` strays farther than
    chance would take it, and the errors of the expected values last. The limits rise with both,
    and those for a shift on a quiet rig stay as they are.
    """
    by_chance = _DEVIATIONS * np.sqrt(settings.stride / settings.window)
    by_chance *= small_sample_factor(len(errors))
    unsteady = max(1, np.median(limits[SHIFT]) / by_chance) ** 2
    blocks = max(10, len(errors) // _LASTING_ROWS)
    lasting = np.median([slow_share(column, blocks) for column in errors.T])
    factor = unsteady * (1 + _LASTING_WEIGHT * max(0, lasting - _LASTING_BY_CHANCE))
    raised = limits.copy()
    raised[:AVERAGED] *= factor
    raised[[SLOW_SPREAD, SLOW_SHIFT]] *= factor  # Slow evidence suffers the most from slow change.
    raised[SPREAD] *= _RARE_TRANSIENTS
    return raised


def evidence(trace: Floats, centres: Floats, settings: Chosen) -> Floats:
    """What the averaged channels would hold, as (channel, sensor, time), 20 times a window."""
    every = max(1, settings.window // 20)
    found = np.zeros((AVERAGED, trace.shape[2], len(trace) // every + 1))
    _averages(trace, centres, 1 / np.array(channels.spans(settings.window)), every, found)
    found[[SHIFT, SLOW_SHIFT]] = np.abs(found[[SHIFT, SLOW_SHIFT]])
    return found


def _as_published(trace: Floats) -> Thresholds:
    """The count of unseen transitions, and r_bound and r_conf each over its healthy level."""
    evidence = np.nan_to_num(trace[:, : CONF + 1])
    levels = np.maximum(np.quantile(evidence, 0.95, axis=0), 1e-3)
    levels[TRANS] = 1
    thresholds = Thresholds.unset(trace.shape[2])
    threshold = max(1.0, 1.5 * np.quantile((evidence / levels).max(axis=(1, 2)), 0.95))
    thresholds.limits[: CONF + 1] = levels * threshold
    return thresholds


@compiled
def _averages(trace: Floats, centres: Floats, rates: Floats, every: int, out: Floats) -> None:
    for n in range(len(trace)):
        here, there = max(0, n - 1) // every, n // every
        for channel in range(AVERAGED):
            for sensor in range(trace.shape[2]):
                excess = trace[n, channel, sensor] - centres[channel, sensor]
                mean = out[channel, sensor, here]
                mean += rates[channel] * ((0 if np.isnan(excess) else excess) - mean)
                out[channel, sensor, there] = mean
