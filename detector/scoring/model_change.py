"""Carrying an asset's state over to another model, by scoring its buffered rows again."""

import numpy as np

from detector.alarms.channels import SLOW_SHIFT, SLOW_SPREAD
from detector.alarms.episodes import QUIET
from detector.alarms.findings import CLEARING_SCORE, THRESHOLD
from detector.expected.features import INPUT
from detector.memory.state import (
    INSTRUMENT,
    MACHINE,
    MOST_REGIMES,
    NORMAL,
    SETTLING,
    STANDING,
    STUCK,
)
from detector.relations.drift import ALLOWANCE
from detector.scoring.snapshot import Snapshot, recent
from detector.scoring.tracker import Tracker
from detector.sensors.calibrations import to_typical
from detector.support import columns
from detector.support.arrays import Floats
from detector.support.medians import medians

_OF_THE_EPISODE = (
    *("alarm", "since", "rows_in_alarm", "above", "critical"),
    *("finding", "named", "since_told"),
)


def rescore(tracker: Tracker, slot: int, snapshot: Snapshot, drift: Floats | None = None) -> None:
    """Go on from a snapshot that was made with another model of the same sensors.

    The alarm stays as it was, unless this model finds the rows healthy. If it is a later fit with
    the same levels, it starts from the `drift` that the other had accepted.
    """
    was, model = snapshot.records[0], tracker.model
    old = was["head"]
    related, levels = snapshot.keys[0] == model.keys[0], was["signals"]["level"]
    _replay(tracker, slot, snapshot, levels if related else 0, drift)
    if related and tracker.score(slot) >= CLEARING_SCORE and old["alarm"]:
        # A lesson is learned from rows as they came, so it may have taken in their drift.
        drifted = tracker.score(slot)
        _replay(tracker, slot, snapshot, 0)
        if tracker.score(slot) >= min(drifted, THRESHOLD):
            _replay(tracker, slot, snapshot, levels)
    held = False
    if related and tracker.state(slot).head["transitions"]:
        _keep_slow_evidence(tracker, slot, snapshot)
        held = _keep_findings(tracker, slot, snapshot)
    head, findings = tracker.state(slot).head, tracker.state(slot).findings
    for field in (*_OF_THE_EPISODE, "rows", "look_in"):
        head[field] = old[field]
    findings["ended"] = was["findings"]["ended"]
    findings["told"] = was["findings"]["told"]
    # These rows may be those of a stop, in which no gauge shows that it has failed.
    failed = was["findings"]["state"] >= STUCK
    columns.fill(findings, was["findings"], failed)
    held = held or failed.any()
    is_open = (findings["state"] != NORMAL) & (findings["excused"] == 0)
    if not held and (not old["alarm"] or (tracker.ready(slot) and head["score"] < CLEARING_SCORE)):
        head["alarm"] = QUIET
        deviations, measured = tracker.state(slot).deviations, (is_open * findings["size"])[:-1] > 0
        deviations["level"][measured] = deviations["accepted"][measured]
        for field in ("state", "size", "told", "ended"):
            findings[field][is_open | (findings["state"] == NORMAL)] = 0
    elif old["alarm"] and not is_open.any():
        findings["state"][-1] = SETTLING
        findings["idle"][-1] = findings["quiet"][-1] = findings["excused"][-1] = 0
    if old["machine"]:  # The alarm is that one, whatever it rests on.
        findings["told"][(findings["state"] != NORMAL) & (findings["state"] < STUCK)] = MACHINE
    findings["told"][findings["state"] >= STUCK] = INSTRUMENT
    findings["told"][findings["excused"] != 0] = 0
    head["machine"] = old["machine"] if head["alarm"] else 0
    tracker.review(slot)


def _replay(
    tracker: Tracker,
    slot: int,
    snapshot: Snapshot,
    levels: Floats | float,
    drift: Floats | None = None,
) -> None:
    was, state, ring = snapshot.records[0], tracker.state(slot), snapshot.layout.ring
    old, (stamps, rows) = was["head"], recent(was)
    stopped = np.arange(old["seen"] - len(rows), old["seen"]) + 1 == old["stopped"]
    tracker.reset(slot)
    state.signals["level"] = levels
    state.head["history"] = 1  # These rows follow no gap, so a fault in them is no cold start.
    if _same_regression(tracker, snapshot) and old["seen"] > ring:
        deviations, findings = was["deviations"], was["findings"]
        state.means[:] = was["means"]
        state.head["rows"], state.head["history"] = 1, max(1, old["history"] - ring)
        state.deviations["accepted"] = deviations["accepted"]
        state.deviations["level"] = np.where(
            findings["size"][:-1] > 0, deviations["accepted"], deviations["level"]
        )
        # The others read a standing sensor without its level, which a lesson may have accepted.
        is_standing = findings["state"][:-1] == STANDING
        taken_off = (deviations["level"] - deviations["accepted"]) * is_standing
        values, squares = np.split(state.means[INPUT, :, : len(taken_off)], 2)
        squares += taken_off * (values + taken_off / 2).clip(-3, 3)
        values += taken_off
    elif drift is not None and (expected := tracker.model.expected):
        drift = drift * (was["findings"]["state"][:-1] < STUCK)  # Its scale may be new.
        # This fit may read other sensors, whose drift gives it other errors.
        typical = to_typical(rows, tracker.calibration(slot), tracker.model.traits.kinds)
        errors = medians(expected.regression.errors(tracker.model.watched(typical)))
        is_quiet = (was["findings"]["state"] == NORMAL).all()
        most, deviations = expected.limits.drift, state.deviations
        level = errors if is_quiet else drift[0] / expected.regression.scale
        deviations["level"] = level.clip(-most, most)
        allowed = ALLOWANCE * tracker.model.scales
        state.signals["level"] = (
            drift[1].clip(-allowed, allowed) / tracker.model.quantizer.deviation
        )
        deviations["accepted"] = deviations["level"]
    tracker.advance(np.full(len(rows), slot), stamps, rows, stopped=stopped)


def _same_regression(tracker: Tracker, snapshot: Snapshot) -> bool:
    return bool(0 != snapshot.expected_keys[0] == tracker.model.expected_keys[0])


def _keep_slow_evidence(tracker: Tracker, slot: int, snapshot: Snapshot) -> None:
    """Faint evidence took longer to gather than the buffer holds."""
    state, keys, old_keys = tracker.state(slot), tracker.model.keys.tolist(), snapshot.keys.tolist()
    was = snapshot.records[0]
    for name in ("same", "age", "coded"):
        state.signals[name] = was["signals"][name]
    if keys[1 + tracker.regime(slot)] != old_keys[1 + was["head"]["regime"]]:
        return
    slow = [SLOW_SPREAD, SLOW_SHIFT]
    state.evidence[slow] = was["evidence"][slow]
    for k, key in enumerate(keys[1 + MOST_REGIMES :]):
        if key in (known := old_keys[1 + MOST_REGIMES :]):
            state.matches[k] = was["matches"][known.index(key)]
    if not was["head"]["muted"]:
        kept = max(tracker.parts(slot)[slow].max(), state.matches.max())
        state.head["score"] = max(tracker.score(slot), kept)


def _keep_findings(tracker: Tracker, slot: int, snapshot: Snapshot) -> bool:
    """If the asset's expected values and their limits are as before, so are its sensors' findings,
    even those that wait for a machine to start again. True if one of them is open."""
    state, was = tracker.state(slot), snapshot.records[0]
    old = was["head"]
    if not _same_regression(tracker, snapshot):
        return False
    now, before = tracker.model.expected_keys, snapshot.expected_keys
    if now[1 + tracker.regime(slot)] != before[1 + old["regime"]]:
        state.deviations["level"] = state.deviations["accepted"]
        return False
    for name in ("means", "deviations", "averages", "suspects", "findings"):
        tracker.records[slot][name] = was[name]
    is_open = bool(was["findings"]["state"][:-1].any())
    # The dynamics have just read these rows with no finding taken off.
    state.head["muted"] = max(old["muted"], tracker.tables.settling * is_open)
    return is_open
