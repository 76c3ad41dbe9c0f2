"""Carrying an asset's state over to another model, by scoring its buffered rows again."""

import numpy as np

from detector.alarms.channels import FROZEN, SLOW_SHIFT, SLOW_SPREAD
from detector.alarms.episodes import QUIET
from detector.alarms.findings import CLEARING_SCORE, THRESHOLD
from detector.memory.state import MOST_REGIMES
from detector.scoring.tracker import Snapshot, Tracker
from detector.support.arrays import Floats

_OF_THE_EPISODE = (
    "alarm",
    "since",
    "rows_since_told",
    "finding",
    "rows_in_alarm",
    "above",
    "critical",
)


def rescore(tracker: Tracker, slot: int, snapshot: Snapshot) -> None:
    """Go on from a snapshot that was made with another model of the same sensors.

    The alarm stays as it was, unless this model finds the rows healthy.
    """
    old, model = snapshot["head"][0], tracker.model
    related, levels = snapshot["keys"][0] == model.keys[0], snapshot["signals"]["level"][0]
    _replay(tracker, slot, snapshot, levels if related else 0)
    if related and tracker.score(slot) >= CLEARING_SCORE and old["alarm"]:
        # A lesson is learned from rows as they came, so it may have taken in their drift.
        drifted = tracker.score(slot)
        _replay(tracker, slot, snapshot, 0)
        if tracker.score(slot) >= min(drifted, THRESHOLD):
            _replay(tracker, slot, snapshot, levels)
    held = False
    if related and tracker.state.head["transitions"][slot]:
        _keep_slow_evidence(tracker, slot, snapshot)
        held = _keep_findings(tracker, slot, snapshot)
    head, findings = tracker.state.head[slot], tracker.state.findings[slot]
    for field in (*_OF_THE_EPISODE, "rows"):
        head[field] = old[field]
    findings["ended"] = snapshot["findings"]["ended"][0]
    findings["told"] = snapshot["findings"]["told"][0]
    if not held and (not old["alarm"] or (tracker.ready(slot) and head["score"] < CLEARING_SCORE)):
        head["alarm"] = QUIET
        for field in ("age", "replaced", "creeping", "told", "ended"):
            findings[field] = 0
    elif not findings["age"].any():
        findings["age"][-1], findings["normal"][-1] = 1, 0


def _replay(tracker: Tracker, slot: int, snapshot: Snapshot, levels: Floats | float) -> None:
    old, state, ring = snapshot["head"][0], tracker.state, snapshot["rows"].shape[1]
    numbers = np.arange(max(0, old["seen"] - ring), old["seen"])
    order, stopped = numbers % ring, numbers + 1 == old["stopped"]
    tracker.reset(slot)
    state.signals["level"][slot] = levels
    if _same_regression(tracker, snapshot) and old["seen"] > ring:
        state.means[slot] = snapshot["means"][0]
        state.head["rows"][slot], state.head["history"][slot] = 1, max(0, old["history"] - ring)
        for field in ("baseline", "drift"):
            state.deviations[field][slot] = snapshot["deviations"][field][0]
    stamps, rows = snapshot["stamps"][0, order], snapshot["rows"][0, order]
    tracker.advance(np.full(len(order), slot), stamps, rows, stopped=stopped)


def _same_regression(tracker: Tracker, snapshot: Snapshot) -> bool:
    return bool(0 != snapshot["expected_keys"][0] == tracker.model.expected_keys[0])


def _keep_slow_evidence(tracker: Tracker, slot: int, snapshot: Snapshot) -> None:
    """Faint evidence took longer to gather than the buffer holds."""
    state, keys, old_keys = tracker.state, tracker.model.keys.tolist(), snapshot["keys"].tolist()
    for name in ("same", "age"):
        state.signals[name][slot] = snapshot["signals"][name][0]
    if keys[1 + tracker.regime(slot)] != old_keys[1 + snapshot["head"]["regime"][0]]:
        return
    slow = [SLOW_SPREAD, SLOW_SHIFT]
    state.evidence[slot, slow] = snapshot["evidence"][0, slow]
    for k, key in enumerate(keys[1 + MOST_REGIMES :]):
        if key in (known := old_keys[1 + MOST_REGIMES :]):
            state.matches[slot, k] = snapshot["matches"][0, known.index(key)]
    if not snapshot["head"]["explained"][0]:
        kept = max(tracker.parts(slot)[slow].max(), state.matches[slot].max())
        state.head["score"][slot] = max(tracker.score(slot), kept)


def _keep_findings(tracker: Tracker, slot: int, snapshot: Snapshot) -> bool:
    """If the asset's expected values and their limits are as before, so are its sensors' findings,
    even those that wait for a machine to start again. True if one of them is open."""
    state, old = tracker.state, snapshot["head"][0]
    if not _same_regression(tracker, snapshot):
        return False
    now, before = tracker.model.expected_keys, snapshot["expected_keys"]
    if now[1 + tracker.regime(slot)] != before[1 + old["regime"]]:
        state.deviations["baseline"][slot] = state.deviations["drift"][slot]
        return False
    off_expected = (snapshot["findings"]["age"][0, :-1] > 0) & (
        snapshot["evidence"][0, FROZEN] < THRESHOLD
    )
    for name in ("means", "deviations", "averages", "findings"):
        getattr(state, name)[slot] = snapshot[name][0]
    for field in ("correcting", "explained"):
        state.head[field][slot] = old[field]
    return bool(off_expected.any())
