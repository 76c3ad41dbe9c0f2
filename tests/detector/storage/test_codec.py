"""Damaged models are refused, and none that loads can crash the kernel."""

import contextlib
import struct
import zlib
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from detector import Detector, ModelFormatError
from tests.signals import pump


@pytest.fixture(scope="module")
def small():
    model = Detector.fit(pump(200, 0)[:, :2])
    model = model.learn_normal(pump(60, 1, slice(None))[:, :2])
    return model.learn_anomaly(pump(60, 2, slice(None), -1)[:, :2])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "not a Plantwatch model"),
        (lambda data: b"\x80\x04pickled" + data, "not a Plantwatch model"),
        (lambda data: data[:-1], "checksum"),
        (lambda data: data[:4] + b"\x63\x00" + data[6:], "format version 99.*upgrade"),
    ],
)
def test_damage_is_named(small, damage, cause):
    with pytest.raises(ModelFormatError, match=cause):
        Detector.from_bytes(damage(small.to_bytes()))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=600)
@given(st.integers(0, 10**6))
def test_bytes_changed_behind_a_good_checksum_are_refused_or_harmless(small, seed):
    random, stored = Random(seed), small.to_bytes()
    body = bytearray(stored[10:])
    for _ in range(random.randint(1, 4)):
        body[random.randrange(len(body))] = random.randrange(256)
    with contextlib.suppress(ModelFormatError):
        model = Detector.from_bytes(stored[:6] + struct.pack("<I", zlib.crc32(body)) + body)
        assert len(model.score(pump(80, 1)[:, :2]).score) == 80
