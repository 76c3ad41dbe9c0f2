"""A model as the worker uses it: the detector, and the sampling that it was fitted at."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from msgspec import Struct

from detector import ModelFormatError
from detector.streaming import Lean, Parameters, dump, load
from detector.support.envelope import Format
from worker.config.schema import AssetClass, Config
from worker.rows.sampling import LONGEST_HOLD, Sampling
from worker.times import SECOND


class Origin(Struct, frozen=True):
    """What a model was fitted on.

    Attributes:
        members: For each of the detector's siblings, its asset and that asset's last service then.
        adapts: Its assets get own parts, unless the configuration says otherwise.
        rows: If it was commissioned, the most that one of its assets had sent.
    """

    members: tuple[tuple[str, str], ...] = ()
    adapts: bool = False
    rows: int = 0


def _from_version1(stored: list[Any]) -> list[Any]:
    return [*stored, Origin()]


FORMAT = Format("model", b"PWMD", tuple[bytes, Sampling, Origin], upgrades=(_from_version1,))


@dataclass(frozen=True)
class Model:
    detector: Parameters
    sampling: Sampling
    origin: Origin = field(default_factory=Origin)

    @property
    def fit(self) -> int:
        """A fingerprint of the typical machine, which own parts refer to."""
        return int(self.detector.expected_keys[0])

    @property
    def is_mature(self) -> bool:
        return self.detector.maturity >= 1

    def to_bytes(self) -> bytes:
        return FORMAT.pack((dump(self.detector), self.sampling, self.origin))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Model":
        packed, sampling, origin = FORMAT.unpack(data)
        detector = load(packed)
        spans = [*sampling.holds, sampling.silence]
        if not (
            len(sampling.holds) == len(detector.sensors)
            and 1 <= sampling.period < 1e15
            and all(0 <= span <= LONGEST_HOLD for span in spans)
        ):
            raise ModelFormatError("the model is damaged: its sampling does not fit its sensors")
        if len(origin.members) != len(detector.siblings):
            raise ModelFormatError("the model is damaged: its assets do not fit its own parts")
        return cls(detector, sampling, origin)

    def tuned(self, config: Config, kind: AssetClass) -> Parameters:
        """The detector, with the configured settings that need no new fit."""
        chosen, own = config.detector, self.detector.settings
        settings = replace(
            own,
            sensitivity=kind.sensitivity or chosen.sensitivity,
            step=chosen.step or own.step,
            on_delay=chosen.on_delay or own.on_delay,
            off_delay=chosen.off_delay or own.off_delay,
        )
        detector = self.detector
        context = detector.traits.context | np.isin(detector.sensors, kind.context or ())
        return replace(
            detector,
            settings=settings,
            traits=detector.traits if context.all() else replace(detector.traits, context=context),
            period_s=self.sampling.period / SECOND,
        )


@dataclass(frozen=True)
class Release:
    """One numbered version of a named model. `digest` identifies its bytes."""

    name: str
    version: int
    digest: str
    model: Model

    def for_scoring(self) -> "Release":
        """Without what only feedback needs, which is most of it."""
        return replace(self, model=replace(self.model, detector=Lean.of(self.model.detector)))


def own_model(model: str, asset: str) -> str:
    """The name of an asset's copy of a shared model, which holds the lessons kept to it."""
    return f"{model}@{asset}"
