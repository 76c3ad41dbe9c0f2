"""From the body of a ticket event to a feedback message, or to the reason that it is none."""

import json
import re
from hashlib import blake2b
from typing import Any

from msgspec import structs

from worker.config.paths import ABSENT, find
from worker.config.schema import Tickets
from worker.messages import Feedback
from worker.tickets.presets import PRESETS

_ALARM_ID = re.compile(r"(?<![0-9a-f])[0-9a-f]{20}(?![0-9a-f])")


class Ignored(Exception):
    """An event that teaches nothing. The text says why."""


class Mapping:
    def __init__(self, config: Tickets) -> None:
        given = {k: v for k, v in structs.asdict(config.fields).items() if v is not None}
        self._fields = structs.replace(PRESETS[config.preset], **given)
        self._verdicts = {_plain(name): verdict for name, verdict in config.verdicts.items()}

    def feedback(self, body: Any) -> Feedback:
        """The same event always gives the same id. Raises Ignored."""
        fields = self._fields
        if not (ticket := _text(body, fields.ticket)):
            raise Ignored("the event names no ticket")
        if _holds(body, fields.ignored):
            raise Ignored("the event is automatic, or of a kind that is ignored")
        for place, entry in (fields.changed or {}).items():
            if (changes := find(body, place)) not in (ABSENT, None) and find(
                changes, entry
            ) is ABSENT:
                raise Ignored("the resolution did not change")
        when = (
            _text(body, fields.time)
            or blake2b(json.dumps(body).encode(), digest_size=6).hexdigest()
        )
        author, resolution = _text(body, fields.author), _text(body, fields.resolution)
        cleared = any(find(body, path) in (None, "") for path in fields.resolution or [])
        if _holds(body, fields.reopened) or (cleared and not resolution):
            return Feedback(f"{ticket}/reopened/{when}", "retract", ticket=ticket, author=author)
        if resolution is None or _plain(resolution) not in self._verdicts:
            raise Ignored(
                f"{resolution!r} is not in tickets.verdicts" if resolution else "no resolution"
            )
        verdict = self._verdicts[_plain(resolution)]
        for path in fields.alarm_id or []:
            value = find(body, path)
            if value is not ABSENT and (found := _ALARM_ID.search(str(value).replace("\\n", " "))):
                label = _text(body, fields.label)
                name = f"{ticket}/{verdict}/{when}"
                return Feedback(name, verdict, found[0], label=label, author=author, ticket=ticket)
        raise Ignored("the ticket holds no alarm id")


def _text(body: Any, paths: list[str] | None) -> str | None:
    for path in paths or []:
        if isinstance(value := find(body, path), str | int) and value != "":
            return str(value)[:200].encode(errors="replace").decode()
    return None


def _holds(body: Any, conditions: dict[str, list[str]] | None) -> bool:
    return any(
        _plain(_text(body, [path]) or "") in map(_plain, values)
        for path, values in (conditions or {}).items()
    )


def _plain(text: str) -> str:
    return " ".join(re.split(r"[\s_-]+", text.strip().casefold()))
