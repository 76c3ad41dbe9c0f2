"""A model as the worker uses it: the detector, and the sampling that it was fitted at."""

from dataclasses import dataclass, replace

import numpy as np

from detector import ModelFormatError
from detector.streaming import Parameters, dump, load
from detector.support.envelope import Format
from worker.config.schema import AssetClass, Config
from worker.pipeline.sampling import LONGEST_HOLD, Sampling
from worker.times import SECOND

FORMAT = Format("model", b"PWMD", tuple[bytes, Sampling])


@dataclass(frozen=True)
class Model:
    detector: Parameters
    sampling: Sampling

    def to_bytes(self) -> bytes:
        return FORMAT.pack((dump(self.detector), self.sampling))

    @classmethod
    def from_bytes(cls, data: bytes) -> "Model":
        packed, sampling = FORMAT.unpack(data)
        detector = load(packed)
        spans = [*sampling.holds, sampling.silence]
        if not (
            len(sampling.holds) == len(detector.sensors)
            and 1 <= sampling.period < 1e15
            and all(0 <= span <= LONGEST_HOLD for span in spans)
        ):
            raise ModelFormatError("the model is damaged: its sampling does not fit its sensors")
        return cls(detector, sampling)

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


def own_model(model: str, asset: str) -> str:
    """The name of an asset's copy of a shared model, which holds the lessons kept to it."""
    return f"{model}@{asset}"
