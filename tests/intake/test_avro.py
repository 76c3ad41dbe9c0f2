from decimal import Decimal

import fastavro
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.binary_feeds import PUMP_SCHEMA, ms
from tests.servers.support import wait_for
from worker.intake.reading import Unavailable

RECORD = {"device_id": "p", "timestamp": ms(0), "flow": 1.5, "current": None, "pressure": 2.0}
READING = "p", ms(0) * 1000, {"flow": 1.5, "current": None, "pressure": 2}


def record(name, /, **fields):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": n, "type": t} for n, t in fields.items()],
    }


def test_keys_references_decimals_and_json_beside_avro(feed, registry):
    size = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}
    tag = record("Tag", name="string", value=size, quality="string")
    registry.register(tag, "tag")
    batch = record("Batch", ts="long", tags={"type": "array", "items": "Tag"})
    value = registry.register(batch, references=[{"name": "Tag", "subject": "tag", "version": 1}])
    named = {}
    *_, parsed = (fastavro.parse_schema(schema, named) for schema in (tag, batch))
    tags = [{"name": n, "value": Decimal("4.25"), "quality": n} for n in ("good", "bad")]
    key, read = registry.register("string", "sensors-key"), feed(schema_registry=registry.config)
    [reading] = read(value({"ts": ms(0), "tags": tags}, parsed), key("p"))
    assert (reading.asset, reading.values) == ("p", {"good": 4.25, "bad": None})
    registry.register({}, schemaType="JSON")
    assert read(b'\0\0\0\0\4{"ts": 1, "x": 2}', "p")[0].values == {"x": 2}


def test_what_can_never_be_read_is_refused(feed, registry):
    message = registry.register(PUMP_SCHEMA)(RECORD)
    registry.register("", schemaType="PROTOBUF")
    registry.register(record("Tree", next=["null", "Tree"]))
    registry.register({"type": "array", "items": "null"})
    read = feed(schema_registry=registry.config)
    for value, cause in (
        (message[:-3], "not Avro"),
        (message + b"\0", "left over"),
        *(
            (bytes([0, 0, 0, 0, n, 2]), c)
            for n, c in enumerate(("Protobuf", "recurs", "nothing"), 2)
        ),
        (b"\0\0\0\0\x09\2", "no schema 9"),
    ):
        with pytest.raises(ValueError, match=cause):
            read(value)


@pytest.mark.parametrize(("wrong", "cause"), [("password", "denied"), ("url", "down")])
def test_a_wrong_login_or_path_is_no_reason_to_give_a_message_up(feed, registry, wrong, cause):
    message = registry.register(PUMP_SCHEMA)(RECORD)
    with pytest.raises(Unavailable) as raised:
        feed(schema_registry=registry.config | {wrong: f"{registry.url}/x"})(message)
    assert raised.value.cause == cause


def test_it_asks_again_and_then_needs_the_registry_no_more(feed, registry):
    message, read = registry.register(PUMP_SCHEMA)(RECORD), feed(schema_registry=registry.config)

    def attempt():
        try:
            return read(message)
        except Unavailable:
            return None

    registry.stop()
    assert attempt() is None
    registry.start()
    assert wait_for(attempt, "the registry") == [READING]
    registry.password = "changed"
    assert read(message) == [READING]


def test_damaged_records_give_readings_a_refusal_or_a_note(feed, registry):
    nested = record(
        "N", device="string", ts="long", m={"type": "map", "values": ["double", "bytes"]}
    )
    messages = [registry.register(PUMP_SCHEMA)(RECORD)]
    messages.append(
        registry.register(nested)({"device": "p", "ts": ms(0), "m": {"a": 1.0, "b": b"x"}})
    )
    read = feed(schema_registry=registry.config)

    @settings(max_examples=1500)
    @given(st.sampled_from(messages), st.integers(5, 50), st.binary(max_size=9), st.integers(0, 9))
    def check(message, place, patch, length):
        read.notes.clear()
        decoded = read.decoder.decode(
            [message[:place] + patch + message[place + length :]], lambda k: None
        )
        assert decoded.assets or decoded.refused or read.notes

    check()


def test_a_schema_whose_reference_is_deleted_blocks_nothing(feed, registry):
    gone = [{"name": "Tag", "subject": "gone", "version": 1}]
    message = registry.register(PUMP_SCHEMA, references=gone)(RECORD)
    with pytest.raises(ValueError, match="refers to one that is deleted"):
        feed(schema_registry=registry.config)(message)
