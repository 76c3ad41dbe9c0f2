"""The compiled part of the grid: placing readings on ticks, and closing rows in order.

A row closes when it and the rows before it are complete, or when the asset's event time has
passed the grace period, or when a feed that sends on change tells of a stop or a death. No wall
clock is involved, so a replay closes the same rows.
"""

from typing import Any, NamedTuple

import numpy as np

from detector.support.arrays import Bools, Floats, Ints
from detector.support.jit import compiled, inlined, rare
from detector.support.slots import Kind, record_at, shared_at
from worker.intake.samples import KEEP_ALIVE
from worker.rows import on_change
from worker.rows.state import ABSENT, LONG_AGO, NEVER, Rules, State

COUNTED = ("late", "duplicate", "conflict", "stray", "held", "missing", "gap", "stored")
LATE, DUPLICATE, CONFLICT, STRAY, HELD, MISSING, GAP, STORED = range(len(COUNTED))
CONFLICT_CAUSE = (
    "share a time with another value of their sensor, and the first of each is kept; "
    "are the time stamps coarser than the sampling, such as whole seconds on 10 Hz data?"
)

FATES = ("no_full_rows", "unknown_sensors", "bad_values", "stale_times", "old_times", "too_slow")
"""What became of an asset's last reading. If its rows go unscored, that is the reason."""
PLACED, UNKNOWN, BAD, STALE, OLD, SLOW = range(len(FATES))

UNSTARTED, OPENING, RUNNING = range(3)

JUMP = 5
"""Ticks beyond the grace period that a time may run ahead before its neighbour must confirm it."""
JUMP_BURST = 2 * on_change.LONGEST_FILL
"""More rows that a reading after a silence can close: it confirms one jump, and may be another."""
_REWIND = 300
"""Ticks behind the grid at which a time is no longer late, but a clock set back or a replay."""
_PATIENCE, _MORE_PATIENCE = 2_000, 8
"""Once old and live times have come in turns, so many old ones in a row are needed to begin a
replay. It grows by the second number each time that even this was a pause in the live ones."""
_CALM = 1_000  # Live ticks with no old time, after which the flush is over.


class Readings(NamedTuple):
    """`Samples` with keys for names. `unknown` is set at each value that has no column."""

    stamps: Ints
    starts: Ints
    codes: Ints
    values: Floats
    keys: Ints
    source: int  # The key of SOURCE.
    unknown: Bools


class Picks(NamedTuple):
    """Readings to place, each in a slot of the grid at an address. `owners` label their rows."""

    readings: Ints
    addresses: Ints
    slots: Ints
    owners: Ints


class Rows(NamedTuple):
    owners: Ints
    stamps: Ints
    values: Floats
    sent: Bools  # False for a row that no reading fell on.
    written: Ints  # Rows written so far, and the owner of the next.
    counted: Ints  # (kind, 2): how many of each of COUNTED, and the owner of the last one.


@compiled
def assemble(
    kind: Kind, readings: Readings, picks: Picks, row: Floats, out: Rows, start: int
) -> int:
    """Place the picked readings from `start` on. If `out` fills up, returns how far it got."""
    for k in range(start, len(picks.readings)):
        rules, reading = shared_at(kind, picks.addresses[k]), picks.readings[k]
        state = record_at(kind, picks.addresses[k], picks.slots[k])
        head, stamp = state.head, readings.stamps[reading]
        is_jump = head["suspect"] != NEVER or stamp > _time(rules, head, head["newest"] + JUMP)
        if out.written[0] + rules.burst + is_jump * JUMP_BURST > len(out.owners):
            return k
        source = _fill(rules, readings, reading, row)
        if source != ABSENT:
            head["source"] = 0 if np.isnan(source) else np.int64(source)
        out.written[1] = picks.owners[k]
        if np.isnan(source):
            _die(rules, state, row, out)
            continue
        _receive(rules, state, stamp, row, out)
        if on_change.tells_of_stop(rules, state, row):
            _finish(rules, state, out)
    return len(picks.readings)


@inlined
def _fill(rules: Rules, readings: Readings, reading: int, row: Floats) -> float:
    """Put a reading's values in their columns. Returns what its source says of itself."""
    source, column = ABSENT, len(row)
    for sensor in range(len(row)):
        row[sensor] = ABSENT
    for v in range(readings.starts[reading], readings.starts[reading + 1]):
        key, value = readings.keys[readings.codes[v]], readings.values[v]
        for _ in range(len(row)):  # From the column after the last, which is nearly always it.
            column = column + 1 if column + 1 < len(row) else 0
            if rules.sensors[column] == key:
                row[column] = value
                break
        else:
            source = value if key == readings.source else source
            readings.unknown[v] = key != readings.source and not np.isnan(value)
    for code in rules.codes:
        for sensor in range(len(row)):
            row[sensor] = np.nan if row[sensor] == code else row[sensor]
    return source


@compiled
def finish(kind: Kind, address: int, slot: int, out: Rows) -> None:
    """Close an asset's open rows, as at the end of a file."""
    _finish(shared_at(kind, address), record_at(kind, address, slot), out)


@rare
def _finish(rules: Rules, state: State, out: Rows) -> None:
    head = state.head
    if head["suspect"] != NEVER and _tick(rules, head, head["suspect"]) > head["newest"]:
        _confirm(rules, state, out)
    if head["phase"] != UNSTARTED:
        _close_before(rules, state, head["newest"] + 1, out)


@rare
def _die(rules: Rules, state: State, row: Floats, out: Rows) -> None:
    """A death's time is often by another clock than the readings', so only its turn counts."""
    _finish(rules, state, out)
    state.head["suspect"], state.head["fate"] = NEVER, BAD
    for sensor in range(len(row)):
        if row[sensor] != ABSENT:
            state.held[sensor]["value"] = np.nan


@inlined
def _receive(rules: Rules, state: State, stamp: int, row: Floats, out: Rows) -> None:
    """Judge a reading's time against its neighbours, then place it or hold it back."""
    head = state.head
    if head["phase"] == UNSTARTED:
        _begin(rules, state, stamp)
    if _is_stored(rules, head, stamp):
        head["fate"] = OLD
        _count(out, STORED)
        return
    _note_fate(rules, head, stamp, row)
    if head["suspect"] != NEVER:
        apart = (stamp - head["suspect"]) / rules.period
        ahead = _tick(rules, head, head["suspect"]) > head["newest"]
        if abs(apart) < 0.5:
            for sensor in range(len(row)):
                if state.suspect[sensor] == ABSENT or (apart > 0 and row[sensor] != ABSENT):
                    state.suspect[sensor] = row[sensor]
            return
        if apart >= -rules.grace - 1 and (ahead or apart <= rules.grace + rules.silence + JUMP):
            _confirm(rules, state, out)
        elif ahead and _is_live_among_stored(rules, state):
            _confirm(rules, state, out)
            _count(out, STORED)
            return
        else:
            head["suspect"] = NEVER
            _count(out, STRAY)
            if ahead and on_change.which_stand(rules, state) != on_change.NONE:
                for sensor in range(len(row)):  # Its time is in doubt, but it will not come again.
                    if state.suspect[sensor] != ABSENT:
                        held = state.held[sensor]
                        held["value"], held["tick"] = state.suspect[sensor], head["next"]
    tick = _tick(rules, head, stamp)
    if tick > head["newest"] + rules.grace + JUMP or tick < head["next"] - rules.grace - _REWIND:
        head["suspect"] = stamp
        for sensor in range(len(row)):
            state.suspect[sensor] = row[sensor]
    else:
        _place(rules, state, stamp, row, out)


@inlined
def _note_fate(rules: Rules, head: Any, stamp: int, row: Floats) -> None:
    known = good = False
    for value in row:
        known |= value != ABSENT
        good |= np.isfinite(value)
    wait, head["received"] = stamp - head["received"], stamp
    if wait:
        head["wait"], head["repeats"] = wait, 0
    else:
        head["repeats"] += 1
    if not good and (known or head["source"] != KEEP_ALIVE):  # A keep-alive has no values.
        head["fate"] = BAD if known else UNKNOWN
    elif head["repeats"] > len(row):  # More readings than one for each sensor.
        head["fate"] = STALE
    elif _tick(rules, head, stamp) < head["next"] - 1:
        head["fate"] = OLD
    else:
        head["fate"] = SLOW if head["wait"] > (rules.silence + 1.5) * rules.period else PLACED


@inlined
def _is_stored(rules: Rules, head: Any, stamp: int) -> bool:
    """True of an old time while a gateway flushes what it has stored in between its live data."""
    if head["patience"] <= 0:
        return False
    tick = _tick(rules, head, stamp)
    if tick >= head["next"] - rules.grace - _REWIND:
        head["old_times"] *= tick < head["newest"]
        head["patience"] *= stamp < head["calm_from"]
        return False
    head["old_times"] += stamp != head["last_old"]
    head["last_old"] = stamp
    head["calm_from"] = _time(rules, head, head["newest"] + _CALM)
    return head["old_times"] <= head["patience"]  # type: ignore[no-any-return]


@inlined
def _is_live_among_stored(rules: Rules, state: State) -> bool:
    """A lone time far ahead is a glitch, unless it goes on from one that was set aside before, or
    from a run that old times cut short. One sensor's clock cannot decide that."""
    head, given = state.head, 0
    for value in state.suspect:
        given += value != ABSENT
    if 2 * given <= len(state.suspect):
        return False
    follows = 0 < head["suspect"] - head["stray"] <= JUMP * rules.period
    head["stray"] = head["suspect"]
    if follows:
        head["left"] = head["suspect"]
    return 0 < head["left"] <= head["suspect"]  # type: ignore[no-any-return]


@rare
def _confirm(rules: Rules, state: State, out: Rows) -> None:
    """The clock did jump. Unless it is a short step forward, a new run begins."""
    head = state.head
    stamp, head["suspect"] = head["suspect"], NEVER
    if _tick(rules, head, stamp) < head["newest"]:
        head["left"] = _time(rules, head, head["newest"])
        head["patience"] = -abs(head["patience"])
    elif 0 < head["left"] <= stamp:
        head["patience"] = min(max(_PATIENCE, -_MORE_PATIENCE * head["patience"]), 10**8)
        head["left"] = head["old_times"] = 0
        head["calm_from"] = stamp + np.int64(_CALM * rules.period)
    jump, filled = (
        _tick(rules, head, stamp) - head["newest"],
        on_change.longest_silence(rules, state),
    )
    if not 0 < jump <= filled + rules.grace + 1:
        if head["phase"] == OPENING and head["next"] == head["newest"]:
            _count(out, STRAY)  # The run's only time was the odd one. Its values may yet stand.
            position = head["next"] % len(state.filled)
            for sensor in range(len(state.held)):
                cell, held = state.open[position, sensor], state.held[sensor]
                if cell["stamp"] != NEVER:
                    held["value"], held["stamp"] = cell["value"], cell["stamp"]
            _discard(state, position)
        else:
            _close_before(rules, state, head["newest"] + 1, out)
            _end_run(rules, state, out)
        _begin(rules, state, stamp)
    _place(rules, state, stamp, state.suspect, out)


@rare
def _begin(rules: Rules, state: State, stamp: int) -> None:
    """Ticks fall on multiples of the period if the time is near one, and else on the time."""
    head = state.head
    whole = np.int64(np.floor(stamp / rules.period + 0.5) * rules.period)
    head["origin"] = whole if abs(whole - stamp) < 0.3 * rules.period else stamp
    head["phase"], head["next"], head["newest"] = OPENING, 0, 0
    head["empty"], head["alive"] = 1, LONG_AGO
    for held in state.held:  # From an earlier run, a value counts only if it is sent on change.
        held["tick"] = LONG_AGO
        if held["stamp"] > stamp:
            held["value"], held["stamp"] = np.nan, NEVER


@inlined
def _place(rules: Rules, state: State, stamp: int, row: Floats, out: Rows) -> None:
    head, depth = state.head, len(state.filled)
    tick = _tick(rules, head, stamp)
    if tick < head["next"]:
        if head["phase"] != OPENING or head["newest"] - tick > rules.grace:
            _take_late(state, stamp, tick, row, out)
            return
        head["next"] = tick
    if tick - rules.grace > head["next"]:
        _close_before(rules, state, tick - rules.grace, out)
    position = tick % depth
    for sensor in range(len(row)):
        cell = state.open[position, sensor]
        if row[sensor] == ABSENT:
            continue
        if cell["stamp"] == NEVER:
            state.filled[position] += 1
        else:
            differs = cell["stamp"] == stamp and abs(cell["value"] - row[sensor]) > 0
            _count(out, CONFLICT if differs else DUPLICATE)
        if stamp > cell["stamp"]:
            cell["value"], cell["stamp"] = row[sensor], stamp
    head["newest"] = max(head["newest"], tick)
    if head["source"] == KEEP_ALIVE and not state.filled[position]:
        head["alive"] = max(head["alive"], tick)
    if stamp > head["left"]:  # A replay has come as far as the run that it cut short.
        head["left"] = 0
    if head["phase"] == RUNNING or head["newest"] - head["next"] >= rules.opening:
        while head["next"] <= head["newest"] and state.filled[head["next"] % depth] == len(row):
            _close(rules, state, out)


@rare
def _take_late(state: State, stamp: int, tick: int, row: Floats, out: Rows) -> None:
    """Its row is closed, but a tag that is sent on change must still go on from its new value."""
    for sensor in range(len(row)):
        held = state.held[sensor]
        if row[sensor] == ABSENT:
            continue
        if stamp == held["stamp"]:
            _count(out, CONFLICT if abs(held["value"] - row[sensor]) > 0 else DUPLICATE)
            held["tick"] = state.head["next"]  # Sent again, so it has not changed since.
            held["value"] = row[sensor] if np.isnan(held["value"]) else held["value"]
        else:
            _count(out, LATE)
        if stamp > held["stamp"]:
            held["value"], held["stamp"], held["tick"] = row[sensor], stamp, tick


@rare
def _close_before(rules: Rules, state: State, tick: int, out: Rows) -> None:
    while state.head["next"] < tick:
        _close(rules, state, out)


@inlined
def _close(rules: Rules, state: State, out: Rows) -> None:
    head, sensors = state.head, len(state.held)
    tick = head["next"]
    head["next"], head["phase"] = tick + 1, RUNNING
    position = tick % len(state.filled)
    filled = state.filled[position]
    is_heard, silence = filled > 0 or tick <= head["alive"], head["empty"]
    head["empty"] = 0 if is_heard else head["empty"] + 1
    longest = 0 if is_heard else on_change.longest_silence(rules, state)
    if head["empty"] > longest:
        if head["empty"] == longest + 1:
            _end_run(rules, state, out)
        return
    standing = on_change.NONE if filled == sensors else on_change.which_stand(rules, state)
    n, earliest, latest = out.written[0], np.int64(2**62), np.int64(NEVER)
    for sensor in range(sensors):
        cell, held = state.open[position, sensor], state.held[sensor]
        if cell["stamp"] != NEVER:
            wait = tick - held["tick"]
            on_change.note_sent(held, cell["value"], wait, silence, rules.holds[sensor])
            held["value"], held["stamp"], held["tick"] = cell["value"], cell["stamp"], tick
            earliest, latest = min(earliest, cell["stamp"]), max(latest, cell["stamp"])
        elif tick - held["tick"] > rules.holds[sensor] and not on_change.stands(
            rules, state, sensor, standing
        ):
            held["value"] = np.nan
        if np.isnan(held["value"]):
            out.values[n, sensor] = np.nan
            _count(out, MISSING)
        else:
            out.values[n, sensor] = held["value"]
            if held["tick"] != tick:
                _count(out, HELD)
    if filled == sensors:  # Follow a clock that runs a little fast or slow.
        error = (earliest + latest) // 2 - head["origin"] - tick * rules.period
        head["origin"] += np.int64(error / 8)
    unsent = _time(rules, head, tick) if is_heard else head["stamp"] + np.int64(rules.period)
    head["stamp"] = latest if filled else unsent
    _discard(state, position)
    _emit(out, head["stamp"], is_heard)


@rare
def _end_run(rules: Rules, state: State, out: Rows) -> None:
    for sensor in range(out.values.shape[1]):
        out.values[out.written[0], sensor] = np.nan
    _count(out, GAP)
    _emit(out, state.head["stamp"] + np.int64(rules.period), False)


@inlined
def _discard(state: State, position: int) -> None:
    state.filled[position] = 0
    for sensor in range(state.open.shape[1]):
        cell = state.open[position, sensor]
        cell["value"], cell["stamp"] = 0, NEVER  # A value left here would go into each checkpoint.


@inlined
def _emit(out: Rows, stamp: int, sent: bool) -> None:
    n = out.written[0]
    out.owners[n], out.stamps[n], out.sent[n] = out.written[1], stamp, sent
    out.written[0] = n + 1


@inlined
def _count(out: Rows, kind: int) -> None:
    out.counted[kind, 0] += 1
    out.counted[kind, 1] = out.written[1]


@inlined
def _time(rules: Rules, head: Any, tick: int) -> int:
    return head["origin"] + np.int64(tick * rules.period)  # type: ignore[no-any-return]


@inlined
def _tick(rules: Rules, head: Any, stamp: int) -> int:
    return int(np.floor((stamp - head["origin"]) / rules.period + 0.5))
