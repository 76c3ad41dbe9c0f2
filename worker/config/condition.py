"""Conditions on sensors, such as `speed < 50 or "Valve 2" == 0`. They are parsed, never run."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from detector.support.arrays import Floats

_OPERATORS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}
_WORDS = {"true": "1", "false": "0"}
_COMPARISON = re.compile(
    rf"""\s*(?:"([^"]+)"|'([^']+)'|([^\s"'<>=!()]+))\s*({"|".join(_OPERATORS)})\s*"""
    r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|true|false)\s*(?:(and|or)\s+(?=\S)|$)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Condition:
    """True if all comparisons of one of its alternatives are."""

    alternatives: list[list[tuple[str, str, float]]]

    @property
    def sensors(self) -> set[str]:
        return {name for comparisons in self.alternatives for name, _, _ in comparisons}

    def truth(self, column: Callable[[str], Floats]) -> Floats:
        """1 or 0 for each row, and 0.5 where missing values leave it open."""

        def compared(name: str, symbol: str, limit: float) -> Floats:
            values = column(name)
            return np.where(np.isnan(values), 0.5, _OPERATORS[symbol](values, limit))

        each = (reduce(np.minimum, (compared(*c) for c in every)) for every in self.alternatives)
        return reduce(np.maximum, each)


@cache
def parse(text: str) -> Condition:
    """Raises ValueError."""
    alternatives: list[list[tuple[str, str, float]]] = [[]]
    position = 0
    while found := _COMPARISON.match(text, position):
        limit = float(_WORDS.get(found[5].lower(), found[5]))
        alternatives[-1].append((found[1] or found[2] or found[3], found[4], limit))
        if not found[6]:
            return Condition(alternatives)
        if found[6].lower() == "or":
            alternatives.append([])
        position = found.end()
    raise ValueError(
        f"cannot read {text[position:]!r}: write comparisons such as speed < 50, joined by and/or"
    )
