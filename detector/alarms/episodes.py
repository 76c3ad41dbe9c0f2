"""From scores to alarm episodes: on-delay, off-delay, hysteresis and two severities."""

from typing import Any

from detector.support.jit import inlined

QUIET, WARNING, CRITICAL = 0, 1, 2

THRESHOLD = 1.0
CLEARING_SCORE = 0.7
CRITICAL_SCORE = 3.0
CRITICAL_DELAY = 3
"""Rows at the critical score that raise an alarm without waiting for the on-delay."""


@inlined
def step(
    head: Any, score: float, stamp: int, on_delay: int, critical_delay: int, off_delay: int
) -> None:
    """Advance one asset's alarm. Severity only rises within an episode, so it cannot chatter."""
    if score >= THRESHOLD:
        if head["above"] == 0 and head["alarm"] == QUIET:
            head["since"] = stamp
        head["above"] = min(head["above"] + 1, on_delay)
    elif head["above"] > 0:
        head["above"] -= 1
    head["critical"] = min(head["critical"] + 1, critical_delay) if score >= CRITICAL_SCORE else 0
    head["below"] = min(head["below"] + 1, off_delay) if score < CLEARING_SCORE else 0

    if head["critical"] == critical_delay:
        head["alarm"] = CRITICAL
    elif head["alarm"] == QUIET:
        if head["above"] == on_delay:
            head["alarm"] = WARNING
    elif head["below"] == off_delay:
        head["alarm"] = QUIET
        head["above"] = 0
