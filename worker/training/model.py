"""A model as the worker uses it: the detector, and the sampling that it was fitted at."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import msgspec
import numpy as np
from msgspec import Struct

from detector import ModelFormatError
from detector.streaming import Lean, Moves, Parameters, dump, load
from detector.support.arrays import Floats
from detector.support.envelope import Format
from worker.config.schema import AssetClass, Config, Input
from worker.rows.sampling import LONGEST_HOLD, Sampling
from worker.rows.stops import Standstill
from worker.times import SECOND


class Moved(Struct, frozen=True):
    """From the time `at` on, sensors have read `shift` more than `gain` times what they did."""

    at: int
    gain: tuple[float, ...]
    shift: tuple[float, ...]


class Origin(Struct, frozen=True):
    """What a model was fitted on.

    Attributes:
        members: For each of the detector's siblings, its asset and that asset's last service then.
        calibrates: Its assets get calibrations, unless the configuration says otherwise.
        rows: If it was commissioned, the most that one of its assets had sent.
        lineage: For a later fit of a mature model, the fingerprint of the first. All have the same
            typical machine.
        learned: The verdicts whose following rows are a part of it.
        moves: What it has taken on of them, the oldest first.
        limits: Those of the first fit, in the sensors' units, which later fits must keep near.
        states: The words of `input.states`, with the numbers that its rows have for them.
        timezone: The one that it was told for times that name none.
    """

    members: tuple[tuple[str, str], ...] = ()
    calibrates: bool = msgspec.field(default=False, name="adapts")
    rows: int = 0
    lineage: int = 0
    learned: tuple[str, ...] = ()
    moves: tuple[Moved, ...] = ()
    limits: tuple[tuple[float, ...], ...] = ()
    states: dict[str, float] = {}
    timezone: str | None = None

    def misread_under(self, given: Input) -> str:
        """Words become numbers before any model is known, so they cannot be read by its own."""
        words = given.vocabulary
        other = [f"{word}: {n:g}" for word, n in self.states.items() if words.state(word) != n]
        return f"was fitted with {', '.join(other)}: put that in input.states" if other else ""

    def place_of(self, asset: str, service: str, is_shared: bool) -> int | None:
        """Among the members. An asset's own model is of that asset, whatever its file was named."""
        if not (is_shared or self.calibrates) and len(self.members) == 1:
            asset = self.members[0][0]
        return self.members.index((asset, service)) if (asset, service) in self.members else None


class Tuning(Struct, frozen=True):
    """The configured settings of a class that need no new fit."""

    sensitivity: float
    step: int | None
    on_delay: int | None
    off_delay: int | None
    context: tuple[str, ...]

    @classmethod
    def of(cls, config: Config, asset_class: AssetClass) -> "Tuning":
        chosen = config.detector
        sensitivity, context = asset_class.sensitivity or chosen.sensitivity, asset_class.context
        return cls(sensitivity, chosen.step, chosen.on_delay, chosen.off_delay, context or ())


class Answer(Struct, frozen=True):
    """A verdict of `normal`, as its asset follows it.

    Attributes:
        at: The time of its last reading. It ends an open alarm that has had no news since.
        gauges_only: It leaves the machine's findings as they are. None while that is undecided.
        was_open: Its alarm had not cleared, so what it accepted may go on.
        sensors: Those that it accepted.
        is_learned: No rows that follow it are wanted any more.
    """

    id: str
    asset: str
    at: int
    gauges_only: bool | None = False
    was_open: bool = True
    sensors: tuple[str, ...] = ()
    is_learned: bool = False


class Kept(Struct):
    """Healthy rows for a later fit, one in `every`, where the detector's own are too few."""

    rows: Floats
    every: int


FORMAT = Format(
    "model",
    b"PWMD",
    tuple[bytes, Sampling, Origin, tuple[Answer, ...], Kept | None],
    upgrades=(lambda stored: [*stored, Origin()], lambda stored: [*stored, (), None]),
    packed=True,
)


@dataclass(frozen=True)
class Model:
    detector: Parameters
    sampling: Sampling
    origin: Origin = field(default_factory=Origin)
    answers: tuple[Answer, ...] = ()
    kept: Kept | None = None

    @property
    def fit(self) -> int:
        """A fingerprint of the typical machine, which calibrations refer to."""
        return int(self.detector.expected_keys[0])

    @property
    def lineage(self) -> int:
        return self.origin.lineage or self.fit

    @property
    def rows_kept(self) -> int:
        """For a later fit."""
        return len(self.kept.rows if self.kept else self.detector.healthy_rows(0))

    def learns_from(self, asset: str, is_shared: bool) -> bool:
        """Of a shared model's assets, only those that it was fitted on give it later fits. They
        meet the same seasons as the rest, and their number is bounded."""
        return not is_shared or asset in dict(self.origin.members)

    def as_now(self, rows: Floats, at: int) -> Floats:
        """Rows of that time, as they would read after the moves that it has taken on since."""
        for moved in self.origin.moves:
            if at < moved.at:
                rows = Moves(np.array(moved.gain), np.array(moved.shift)).done(rows)
        return rows

    def answers_to(self, asset: str) -> list[Answer]:
        return [answer for answer in self.answers if answer.asset == asset]

    @property
    def is_mature(self) -> bool:
        return self.detector.maturity >= 1

    @cached_property
    def standstill(self) -> Standstill:
        detector, kinds = self.detector, self.detector.traits.kinds
        levels = np.where(kinds.counter | (kinds.turn > 0), np.nan, detector.healthy_rows(0))
        return Standstill.of(detector.sensors, levels)

    @cached_property
    def usual_range(self) -> Floats:
        """As (2, sensor). A twentieth of its healthy rows lies beyond each end."""
        columns = (column[np.isfinite(column)] for column in self.detector.healthy_rows(0).T)
        return np.array([np.quantile(c, [0.05, 0.95]) if len(c) else [0, 0] for c in columns]).T

    def to_bytes(self) -> bytes:
        return FORMAT.pack(
            (dump(self.detector), self.sampling, self.origin, self.answers, self.kept)
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> "Model":
        packed, sampling, origin, answers, kept = FORMAT.unpack(data)
        detector = load(packed)
        spans = [*sampling.holds, sampling.silence, sampling.quiet]
        if not (
            len(sampling.holds) == len(detector.sensors)
            and len(sampling.steady) in (0, len(detector.sensors))
            and 1 <= sampling.period < 1e15
            and all(0 <= span <= LONGEST_HOLD for span in spans)
        ):
            raise ModelFormatError("the model is damaged: its sampling does not fit its sensors")
        if len(origin.members) != len(detector.siblings):
            raise ModelFormatError("the model is damaged: its assets do not fit its calibrations")
        if kept and (kept.rows.shape[1:] != (len(detector.sensors),) or kept.every < 1):
            raise ModelFormatError("the model is damaged: its rows do not fit its sensors")
        return cls(detector, sampling, origin, answers, kept)

    def tuned(self, chosen: Tuning) -> Parameters:
        own = self.detector.settings
        settings = replace(
            own,
            sensitivity=chosen.sensitivity,
            step=chosen.step or own.step,
            on_delay=chosen.on_delay or own.on_delay,
            off_delay=chosen.off_delay or own.off_delay,
        )
        detector = self.detector
        context = detector.traits.context | np.isin(detector.sensors, chosen.context)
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

    def for_scoring(self, recall: Callable[[int], Floats] | None = None) -> "Release":
        """Without what only feedback needs, which is most of it. `recall` is as in `Lean`. It may
        fail, so what scoring needs of the healthy rows is then worked out now."""
        whole = self.model
        lean = replace(whole, detector=Lean.of(whole.detector, recall), kept=None)
        if recall:
            vars(lean).update(standstill=whole.standstill, usual_range=whole.usual_range)
        return replace(self, model=lean)


def copy_name(model: str, asset: str) -> str:
    """The name of an asset's copy of a shared model, which holds the lessons kept to it."""
    return f"{model}@{asset}"
