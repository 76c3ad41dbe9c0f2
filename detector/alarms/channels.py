"""The kinds of evidence that make the score. Each sensor has all of them.

The averaged channels are exponential means of compressed values, less their healthy mean:

    TRANS, BOUND, CONF   the paper's three terms
    SPREAD, SHIFT        the size and the sign of the law's residual
    SLOW_*               the same two, over a longer span, for faint faults

FROZEN is how long a value has stood still.
"""

from detector.support.jit import inlined
from detector.support.lanes import Lanes, sqrt, where

TRANS, BOUND, CONF, SPREAD, SHIFT, SLOW_SPREAD, SLOW_SHIFT, FROZEN = range(8)
AVERAGED, CHANNELS = 7, 8

CODE, REGIME, ERROR, VARIANCE, TRACED = range(AVERAGED, AVERAGED + 5)
"""A trace holds each averaged channel's input, then the law's transition, the regime, and the
error of the expected value, with the square of what its limit is widened by."""

RESIDUALS = ("trans", "bound", "conf", "law")
LAW = 3

_KNEE = 3  # Healthy residuals stay under it.
_CEILING = 12  # A gross fault still reaches any limit within a few rows.


def spans(window: int) -> list[float]:
    """The time constant of each averaged channel, in rows."""
    return [max(1, window / 2)] * SLOW_SPREAD + [3.0 * window] * 2


@inlined
def compressed(size: Lanes) -> Lanes:
    """As it is up to 3, then by its root, so that a rare burst cannot outweigh a lasting change."""
    return where(size > _KNEE, min(_CEILING, 2 * sqrt(_KNEE * size) - _KNEE), size)
