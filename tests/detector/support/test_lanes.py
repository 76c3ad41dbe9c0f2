"""Compiled code that takes a block at a time gives what NumPy does."""

import os
import subprocess
import sys
from typing import Any, NamedTuple

import numba
import numpy as np
import pytest

from detector.support import columns
from detector.support.blocks import blocks, padded, take, transpose
from detector.support.lanes import isnan, largest, total, where, zeros
from detector.support.slots import Slots, aligned, as_bytes, record_at, shared_at

COUNTS = pytest.mark.parametrize("count", [1, 7, 8, 9, 24])
GAUGE = np.dtype([("level", "f8"), ("age", "i4"), ("state", "i1")])


class Shared(NamedTuple):
    limit: float
    steps: Any


class Own(NamedTuple):
    gauges: Any


@numba.njit
def sum_up(values, count, marks):
    sums, most, high = zeros(), zeros(), 0
    for part in blocks(count):
        known = part[~isnan(values[part])]
        sums += where(known, min(values[part], 1), 0)
        most = max(most, where(part, values[part], 0))
        marks[known[values[part] > 0]] += 1
        for place in known[values[part] < 0]:
            marks[place] -= 1
        high += len(known[values[part] > 0])
    return total(sums), largest(most), high


@COUNTS
def test_only_a_blocks_members_count_and_are_written(count):
    values = np.random.default_rng(count).normal(size=32).astype(np.float32)
    values[2::5], values[count:], marks = np.nan, 99, np.zeros(32, np.int8)
    own = values[:count]
    wanted = np.nansum(np.minimum(own, 1)), np.nanmax([0, *own]), (own > 0).sum()
    assert sum_up(values, count, marks) == pytest.approx(wanted, abs=1e-5)
    assert marks.tolist() == [*np.sign(np.nan_to_num(own)), *[0] * (32 - count)]


@numba.njit
def rearrange(source, target, picks, picked):
    for rows in blocks(source.shape[0]):
        picked[rows] = take(source, picks[rows])
        for across in blocks(source.shape[1]):
            transpose(source, rows, across, target)


def test_a_table_is_transposed_and_picked_from():
    source, picks = np.arange(384, dtype="f4").reshape(16, 24), np.arange(16, dtype="i4") * 23
    target, picked = np.zeros((24, 16), "f4"), np.zeros(16, "f4")
    rearrange(source, target, picks, picked)
    assert np.array_equal(target, source.T)
    assert np.array_equal(picked, source.flat[picks])


@numba.njit(_nrt=False)
def rise(kind, address, slot):
    shared, own = shared_at(kind, address), record_at(kind, address, slot)
    for sensors in blocks(len(own.gauges)):
        gauge = own.gauges[sensors]
        gauge["level"] += shared.steps[sensors]
        own.gauges[sensors[gauge["level"] > shared.limit]]["state"] = -3
    own.gauges[len(own.gauges) - 1]["age"] += 1


@COUNTS
def test_python_and_compiled_code_see_the_same_fields_of_a_slot(count):
    steps = np.arange(count) + 0.1
    layout = aligned([("gauges", columns.by_field(GAUGE, count))])
    slots = Slots(Shared(4.0, padded(steps)), Own, layout, 2)
    rise(slots.kind, slots.address, 1)
    slots.resize(3)
    rise(slots.kind, slots.address, 1)
    gauges = columns.as_records(slots[1].gauges, GAUGE)
    assert np.array_equal(gauges["level"], 2 * steps)
    assert np.array_equal(gauges["state"], -3 * (2 * steps > 4))
    assert gauges["age"].tolist() == [0] * (count - 1) + [2]
    assert not as_bytes(slots.records)[::2].any()


HALVES = """
import numba, numpy as np
from detector.support.blocks import blocks
from detector.support.halves import halved, widened

@numba.njit
def widen(table, found):
    for part in blocks(len(table)):
        found[part] = widened(table[part])

values, found = np.array([0, -1e-9, 1e-3, -0.3, 1, 1234.5, 1e6, -1e6]), np.ones(8, "f4")
for side in (-1, 1):
    widen(halved(values, side * np.inf), found)
    assert np.allclose(found, values.clip(-65504, 65504), rtol=1e-3, atol=1e-7), found
    assert (side * (found - values)[:-2] >= 0).all(), found
"""


@pytest.mark.parametrize("processor", [{}, {"NUMBA_CPU_NAME": "generic"}])
def test_half_precision_is_read_on_any_processor(processor):
    done = subprocess.run(
        [sys.executable, "-c", HALVES], env=os.environ | processor, capture_output=True
    )
    assert done.returncode == 0, done.stderr
