"""Sensors that are likely to be context: the weather, a set-point or a demand."""

import re

import numpy as np

from detector.expected.limits import UNEXPLAINED
from detector.parameters import Parameters

_WORDS = frozenset(
    (
        *("ambient", "amb", "outdoor", "outside", "oat", "weather", "wind", "irradiance", "rain"),
        *("setpoint", "set", "sp", "ref", "reference", "target", "demand", "command", "cmd"),
    )
)
_FOLLOWED = 0.3  # In deviations: the part that it has in another sensor's expected value.


def suggested(model: Parameters) -> list[str]:
    """Those that others follow and nothing explains. The data cannot tell a cause from its effect,
    so one that its effects explain is known by its name. So is a set-point that never moved."""
    if model.expected is None:
        return []
    fitted, traits = model.expected.regression, model.traits
    followed = np.isin(np.arange(len(model.sensors)), fitted.partners[fitted.influence > _FOLLOWED])
    named = np.array([not _WORDS.isdisjoint(_words(name)) for name in model.sensors])
    unexplained = (model.expected.limits.noise > UNEXPLAINED) & ~traits.kinds.stepped
    found = np.where(
        named, followed | unexplained | (traits.resolution == 0), followed & unexplained
    )
    if (found | traits.context).all():
        return []
    return [model.sensors[k] for k in np.flatnonzero(found & ~traits.context)]


def _words(name: str) -> list[str]:
    """Of names such as head_sp, AmbientTemp or AHU1.OAT."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
