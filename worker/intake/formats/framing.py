"""What is wrapped around a message's content, and the encodings that cannot be read."""

from typing import Any

from worker.intake.reading import Unreadable, parse_json

_REGISTRY_HEADER = 5
_BOM = b"\xef\xbb\xbf"


def unframed(payload: bytes) -> bytes:
    """The text inside Schema Registry's framing, if there is any. Raises Unreadable."""
    if payload[0] == 0 and len(payload) > _REGISTRY_HEADER:
        content = payload[_REGISTRY_HEADER:].strip()
        if content[:1] + content[-1:] not in (b"{}", b"[]"):
            schema = int.from_bytes(payload[1:_REGISTRY_HEADER])
            raise Unreadable(
                f"Avro or Protobuf (Schema Registry id {schema}) is not supported: send JSON"
            )
        return content
    if payload.startswith(b"Obj\x01"):
        raise Unreadable("Avro is not supported: send JSON")
    content = payload.removeprefix(_BOM).strip()
    if content[:1] not in b"{[" and any(byte < 9 or 13 < byte < 32 for byte in content[:200]):
        raise Unreadable("a binary encoding, such as Avro or Protobuf, is not supported: send JSON")
    return content


def documents(content: bytes, nesting: int) -> list[Any]:
    """The JSON documents of a list or of lines, out of Kafka Connect's wrap."""
    try:
        found = [parse_json(content, nesting)]
    except Unreadable:
        lines = [line for line in map(bytes.strip, content.splitlines()) if line]
        if len(lines) < 2 or not all(line[:1] + line[-1:] == b"{}" for line in lines):
            raise
        found = [parse_json(line, nesting) for line in lines]
    return [each for document in found for each in _unwrapped(document, nesting)]


def _unwrapped(document: Any, nesting: int) -> list[Any]:
    if isinstance(document, dict) and document.keys() == {"schema", "payload"}:
        document = document["payload"]
        if isinstance(document, str):
            document = parse_json(document.encode(), nesting)
    return document if isinstance(document, list) else [document]
