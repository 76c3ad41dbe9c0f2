"""A batch of alike native messages is read as its messages are, one by one."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from worker.config.schema import Config
from worker.intake.decoder import Decoder
from worker.intake.samples import Samples
from worker.intake.template import ASSET, OTHER, SENSOR, Templates

DECODER = Decoder(Config(), note=lambda *_: None)
HEAD = b'{"asset": "p1", "seq": [4], "ts": 1767225600, "quality": "good", '
USUAL = HEAD + b'"values": {"a": -1.5, "b": 20}}'
NUMBERS = st.from_regex(r"-?[0-9]{0,19}(\.[0-9]{0,19})?([eE][+-]?[0-9]{1,3})?", fullmatch=True)


def assert_read_alike(odd):
    payloads = [USUAL] * 30 + [odd] + [USUAL] * 30
    batch = DECODER.decode(payloads, lambda _: None)
    usual, alone = (DECODER.decode([each, b"{"], lambda _: None) for each in (USUAL, odd))
    parts = [usual] * 30 + [alone] + [usual] * 30
    joined = Samples.joined([part.samples for part in parts])
    assert (30 in batch.refused) == (0 in alone.refused)
    assert batch.assets == [asset for part in parts for asset in part.assets]
    assert batch.samples.names == joined.names
    for field in ("stamps", "starts", "codes", "values"):
        np.testing.assert_array_equal(getattr(batch.samples, field), getattr(joined, field))


@settings(max_examples=300)
@given(
    NUMBERS | st.floats().map(json.dumps) | st.sampled_from(["null", "true", '"7"', "1,2", "[1"])
)
def test_a_number_is_read_to_the_last_bit_and_no_malformed_one_is(text):
    assert_read_alike(USUAL.replace(b"-1.5", text.encode()))


@settings(max_examples=500)
@given(st.integers(0, len(USUAL)), st.integers(0, 3), st.text('"\\,:{}[] .e-01aé\0', max_size=3))
def test_damage_anywhere_changes_nothing_else(place, removed, added):
    assert_read_alike(USUAL[:place] + added.encode() + USUAL[place + removed :])


def read(templates, messages):
    return templates.read(messages, np.array([*map(len, messages)]))


def examine(message):
    return list(json.loads(message)["values"]), ["quality"]


def test_values_may_differ_and_all_else_may_not():
    templates = Templates(examine)
    other = USUAL.replace(b'"p1"', rb'"p\"2"').replace(b"20}", b"2e1}").replace(b"[4]", b"[5]")
    found = read(templates, [USUAL, other])
    np.testing.assert_array_equal(found.values, [-1.5, 20, -1.5, np.nan])
    arrays = [json.loads(found.array(role)) for role in (SENSOR, ASSET, OTHER)]
    assert arrays == [[20], ["p1", 'p"2'], [4, 5]]
    with pytest.raises(ValueError, match="another form"):
        read(Templates(examine), [USUAL, USUAL.replace(b"good", b"poor")])


def kind_of_machine(k):
    values = {"a": k, f"b{k}": None} | ({"c": 0.5} if k % 2 else {})
    time = "2026-01-01T00:00:00Z" if k % 3 else 1767225600 + k
    return json.dumps({"asset": f"p{k}", "ts": time, "values": values}).encode()


@pytest.mark.parametrize("kinds", [20, 200])
def test_a_fleet_of_many_kinds_is_read_alike_before_and_after_their_forms_are_known(kinds):
    decoder, random = Decoder(Config()), np.random.default_rng(0)
    for _ in range(80):
        payloads = [kind_of_machine(k) for k in random.integers(kinds, size=60).tolist()]
        batch, one_by_one = (
            decoder.decode(each, lambda _: None) for each in (payloads, [*payloads, None])
        )
        assert batch.assets == one_by_one.assets
        assert batch.samples.names == one_by_one.samples.names
        np.testing.assert_array_equal(batch.samples.stamps, one_by_one.samples.stamps)
        for name in batch.samples.names:
            np.testing.assert_array_equal(*(d.samples.column(name) for d in (batch, one_by_one)))


def test_each_form_is_examined_once():
    seen, payloads = [], [kind_of_machine(k % 5) for k in range(1_000)]
    templates = Templates(lambda message: seen.append(message) or examine(message))
    assert len(read(templates, payloads).times) == len(read(templates, payloads[::-1]).times)
    assert seen == payloads[:5]
