"""Reading JSON messages that differ only in their values, with no Python object for a number.

Compiled code checks that each message has the text of a known form around its values. It reads
plain decimals itself, and copies all other values into JSON arrays for msgspec.
"""

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from detector.support.arrays import Floats, Ints, Records
from detector.support.blocks import blocks, moved
from detector.support.jit import compiled, inlined
from detector.support.lanes import LANES

SENSOR, TIME, ASSET, OTHER, END = range(5)

_MOST_FORMS = 64  # Each message may be tried against all of them.
_WORTH_A_FORM = 200  # Messages. So a feed whose messages all differ loses little by the attempt.
_TOKEN = re.compile(rb'("(?:[^"\\]|\\.)*"|[\w.+-]+)(\s*:)?|[][{}]')
_ROLES = {"values": SENSOR, "asset": ASSET, "ts": TIME}
_PIECE = np.dtype([(name, "u4") for name in ("start", "length", "role", "code")])
"""Some text, and what comes after it: a value, with the code of its name if it is a sensor's."""
_POWERS = tuple(10.0**decimals for decimals in range(16))
"""Up to 15 digits and these powers are exact as floats, so their quotient is correctly rounded."""
_QUOTE, _BACKSLASH, _COMMA, _PLUS, _MINUS, _POINT, _ZERO, _A, _Z = b'"\\,+-.0az'
_LOWER_CASE = 32
_PADDING = bytes(LANES)  # Any value stops at a zero, and text is compared a block at a time.


class Found(NamedTuple):
    """As in `Samples`, with `times` as they came. A number is NaN if it is in its role's `copies`.
    Each of those has `used[role]` bytes."""

    times: Floats
    starts: Ints
    codes: Ints
    values: Floats
    copies: Ints
    used: Ints

    def array(self, role: int) -> bytes:
        return b"[%b]" % self.copies[role, : max(0, self.used[role] - 1)].tobytes()


class Templates:
    """The forms that a feed's messages have had.

    `examine` gives a valid message's sensors, and the fields whose values are to count as text. It
    raises at any other message.
    """

    def __init__(self, examine: Callable[[bytes], tuple[list[str], Collection[str]]]) -> None:
        self._examine = examine
        self._forget()

    def read(self, messages: Sequence[bytes], sizes: Ints) -> Found:
        """Raises what `examine` does, and ValueError if too many of the forms are new."""
        data, count = np.frombuffer(b"".join([*messages, _PADDING]), np.uint8), len(messages)
        most = len(data) // 4  # A sensor takes at least five bytes: "":0,
        found = Found(
            times=np.empty(count),
            starts=np.zeros(count + 1, np.int64),
            codes=np.empty(most, np.int64),
            values=np.empty(most),
            copies=np.empty((END, len(data)), np.uint8),
            used=np.zeros(END, np.int64),
        )
        if len(self._firsts) > _MOST_FORMS:
            self._forget()
        done = _read(*self._arrays, data, sizes, found, 0)
        for _ in range(1 + count // _WORTH_A_FORM):
            if done < count:
                self._learn(messages[done])
                done = _read(*self._arrays, data, sizes, found, done)
        if done < count:
            raise ValueError("a message has another form")
        end = found.starts[-1]
        return found._replace(codes=found.codes[:end], values=found.values[:end])

    def named(self, codes: Ints) -> tuple[list[str], Ints]:
        """The names of these codes in the order in which they first come, and the codes for that.
        So nothing depends on which forms it had met before."""
        names = list(self._names)
        if len(self._firsts) == 1:
            return names, codes
        firsts = np.full(len(names), len(codes))
        np.minimum.at(firsts, codes, np.arange(len(codes)))
        order = np.argsort(firsts)
        return [names[k] for k in order[firsts[order] < len(codes)]], np.argsort(order)[codes]

    def _forget(self) -> None:
        self._names: dict[str, int] = {}
        self._firsts: list[int] = []
        self._arrays = np.zeros(0, np.int64), np.zeros(0, _PIECE), np.zeros(LANES, np.uint8)

    def _learn(self, message: bytes) -> None:
        (sensors, fixed), (_, known, text) = self._examine(message), self._arrays
        pieces, field, depth, done, start = [], "", 0, 0, len(text) - LANES
        for token in _TOKEN.finditer(message):
            if not token[1]:
                depth += 1 if token[0] in b"[{" else -1
            elif token[2]:
                field = msgspec.json.decode(token[1]) if depth == 1 else field
            elif field not in fixed:
                pieces.append((start + done, token.start() - done, _ROLES.get(field, OTHER), 0))
                done = token.end()
        form = np.array([*pieces, (start + done, len(message) - done, END, 0)], _PIECE)
        if np.bincount(form["role"])[:OTHER].tolist() != [len(sensors), 1, 1]:
            raise ValueError("a message names something twice")
        codes = [self._names.setdefault(name, len(self._names)) for name in sensors]
        form["code"][form["role"] == SENSOR] = codes
        self._firsts.append(len(known))
        text = np.concatenate([text[:start], np.frombuffer(message + _PADDING, np.uint8)])
        self._arrays = np.array(self._firsts), np.concatenate([known, form]), text


@compiled
def _read(
    firsts: Ints, pieces: Records, text: Ints, data: Ints, sizes: Ints, found: Found, start: int
) -> int:
    """Returns the first message from `start` on that has none of the forms, or their count."""
    at = form = 0
    for n in range(len(sizes)):
        if n >= start:
            for _ in range(len(firsts)):
                if _read_one(pieces, firsts[form], text, data, at, at + sizes[n], found, n):
                    break
                form = form + 1 if form + 1 < len(firsts) else 0
            else:
                return n
        at += sizes[n]
    return len(sizes)


@inlined
def _read_one(
    pieces: Records, k: int, text: Ints, data: Ints, at: int, end: int, found: Found, n: int
) -> bool:
    count, used = found.starts[n], found.used
    before = used[SENSOR], used[TIME], used[ASSET], used[OTHER]
    while _is_same(data, at, end, text, pieces[k]["start"], pieces[k]["length"]):
        role = pieces[k]["role"]
        at = after = at + pieces[k]["length"]
        if role == END and at == end:
            found.starts[n + 1] = count
            return True
        if role == SENSOR:
            found.values[count], after = _decimal(data, at)
            found.codes[count], count = pieces[k]["code"], count + 1
        elif role == TIME:
            found.times[n], after = _decimal(data, at)
        if after == at:
            after = _end_of_value(data, at)
            if role == END or not at < after < end:
                break
            for byte in range(after - at):
                found.copies[role, np.uint64(used[role] + byte)] = data[np.uint64(at + byte)]
            found.copies[role, used[role] + after - at] = _COMMA
            used[role] += after - at + 1
        at, k = after, k + 1
    used[SENSOR], used[TIME], used[ASSET], used[OTHER] = before
    return False


@inlined
def _is_same(data: Ints, at: int, end: int, text: Ints, start: int, length: int) -> bool:
    if at + length > end:
        return False
    for part in blocks(length):
        if part[data[moved(part, at)] != text[moved(part, start)]]:
            return False
    return True


@inlined
def _decimal(data: Ints, start: int) -> tuple[float, int]:
    """The number and its end, or NaN and `start` if it is anything but a short, plain decimal."""
    first = start + (data[start] == _MINUS)
    digits, point = _digits(data, first, 0)
    end = point
    if data[point] == _POINT:
        digits, end = _digits(data, point + 1, digits)
    decimals = max(0, end - point - 1)
    is_json = point > first and end != point + 1 and (data[first] != _ZERO or point == first + 1)
    if not is_json or point - first + decimals >= len(_POWERS) or _is_letter(data[end]):
        return np.nan, start
    return (digits if first == start else -digits) / _POWERS[decimals], end


@inlined
def _digits(data: Ints, at: int, number: int) -> tuple[int, int]:
    while _is_digit(data[np.uint64(at)]):
        number, at = number * 10 + data[np.uint64(at)] - _ZERO, at + 1
    return number, at


@inlined
def _end_of_value(data: Ints, at: int) -> int:
    """Of a string, a number or a word."""
    if data[at] == _QUOTE:
        at += 1
        while at < len(data) and data[at] != _QUOTE:
            at += 2 if data[at] == _BACKSLASH else 1
        return at + 1
    while _is_letter(data[at]) or _is_digit(data[at]) or data[at] in (_PLUS, _MINUS, _POINT):
        at += 1
    return at


@inlined
def _is_letter(byte: int) -> bool:
    return _A <= (byte | _LOWER_CASE) <= _Z


@inlined
def _is_digit(byte: int) -> bool:
    return _ZERO <= byte <= _ZERO + 9
