"""What is packed comes back whole."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from detector.support.packing import layout_of, pack, unpack

DECIMALS = st.builds(lambda n, d: n / 10**d, st.integers(-(10**7), 10**7), st.integers(0, 4))


def back(array):
    return unpack(pack(array), layout_of(array.dtype, array.shape))["items"].reshape(array.shape)


@given(
    arrays("i8", 9),
    *[arrays(float, (9, 2), elements=e) for e in (DECIMALS | st.just(np.nan), st.floats())],
)
def test_any_numbers_come_back(times, readings, anything):
    mixed = np.c_[readings, anything]
    with np.errstate(over="ignore"):
        single = mixed.astype("f4")
    for array in (times, mixed, mixed.T, single, mixed[:, 0], mixed[:0], mixed.reshape(3, 3, 4)):
        np.testing.assert_array_equal(back(array), array)


def test_readings_with_few_decimals_take_under_two_bytes():
    rows = np.random.default_rng(0).normal(50, 2, (20_000, 8)).round(3)
    assert len(pack(rows)) < 2 * rows.size


def test_bytes_of_another_array_or_of_none_are_refused():
    rows = np.zeros((9, 2))
    with pytest.raises(ValueError, match="stated size"):
        unpack(pack(rows), layout_of(rows.dtype, (9, 3)))
    with pytest.raises(ValueError, match="decompress"):
        unpack(pack(rows)[:-3], layout_of(rows.dtype, rows.shape))


def test_packed_bytes_take_no_more_memory_than_their_length():
    tracemalloc.start()
    packed = pack(np.zeros((100_000, 2)))
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < len(packed) + 50_000
