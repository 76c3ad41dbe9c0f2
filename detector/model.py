"""The public face of the package: fit, score, learn, store."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from detector.alarms.channels import RESIDUALS
from detector.errors import DataError
from detector.feedback import verdicts
from detector.parameters import Parameters
from detector.scoring.tracker import score_rows
from detector.sensors import calibrations
from detector.settings import Settings
from detector.storage import codec
from detector.support.arrays import Bools, Floats
from detector.training import fitting, fleet, siblings


@dataclass(frozen=True)
class Scores:
    """One entry for each row, from that row and earlier ones only.

    Attributes:
        score: 1 is the alarm threshold. It is 0 while warming up, so read it with `ready`.
        alarm: The alarm as the worker would hold it. An open alarm outlasts a gap.
        ready: False while warming up.
        by_sensor: (rows, sensors), each sensor's part in the score.
        residuals: The raw residuals by name, each (rows, sensors).
        expected: (rows, sensors), in each sensor's own units. NaN where there is none.
        raised: True where an alarm is raised, or an open one has a finding that is new or worse.
    """

    score: Floats
    alarm: Bools
    ready: Bools
    by_sensor: Floats
    residuals: dict[str, Floats]
    expected: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    raised: Bools = field(default_factory=lambda: np.zeros(0, np.bool_))


class Detector:
    """An immutable model of healthy behaviour. Make one with `fit`, `fit_fleet` or `from_bytes`.

    Rows are arrays of rows by sensors, evenly spaced in time. NaN is a missing value, and a row
    that is all NaN ends a run.
    """

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters

    @classmethod
    def fit(
        cls,
        healthy: ArrayLike,
        sensors: Sequence[str] | None = None,
        settings: Settings | None = None,
        *,
        period_s: float | None = None,
        context: Sequence[str] | None = None,
    ) -> "Detector":
        """Learn from healthy rows. Raises DataError, with the cause, if they will not do.

        Args:
            period_s: Seconds between two rows. Give it for a long record: without it, a slow fault
                cannot be told from the drift of a short trial, and is noticed later.
            context: Sensors that explain others and never alarm: weather, set-points, load.
        """
        rows = _as_rows(healthy, None if sensors is None else len(sensors))
        names = tuple(map(str, range(rows.shape[1]) if sensors is None else sensors))
        model = fitting.fit(rows, names, settings or Settings(), period_s, _names(context))
        for span in model.report.distrusted:
            if span.treatment == "kept":
                warnings.warn(
                    f"{span.sensor} is far from expected from row {span.start} to the end, which "
                    "is taken for how the machine runs now: if it was a fault, leave it out",
                    stacklevel=2,
                )
        return cls(model)

    @classmethod
    def fit_fleet(
        cls,
        machines: Sequence[ArrayLike],
        sensors: Sequence[str] | None = None,
        settings: Settings | None = None,
        *,
        period_s: float | None = None,
        context: Sequence[str] | None = None,
    ) -> "Detector":
        """As `fit`, from the healthy rows of each of several machines of one kind.

        The model is that of a typical one. Use `adapted` to watch a particular machine with it.
        """
        if not len(machines):
            raise DataError("there is no machine to fit on")
        count = _as_rows(machines[0], None).shape[1] if sensors is None else len(sensors)
        names = tuple(map(str, range(count) if sensors is None else sensors))
        rows = [_as_rows(machine, count) for machine in machines]
        return cls(fleet.fit(rows, names, settings or Settings(), period_s, _names(context)))

    def adapted(self, healthy: ArrayLike) -> "Detector":
        """This model for one machine, whose calibration is learned from some of its healthy rows.

        Warns if the machine is far outside its siblings' spread. Raises DataError.
        """
        own = siblings.calibrate(self._parameters, _as_rows(healthy, len(self.sensors)))
        for found in siblings.differences(self._parameters, own):
            if found.far:
                warnings.warn(f"this machine differs from its siblings: {found}", stacklevel=2)
        return Detector(replace(self._parameters, own=own))

    @property
    def sensors(self) -> tuple[str, ...]:
        return self._parameters.sensors

    @property
    def settings(self) -> Settings:
        """The settings in use, those chosen from the data included."""
        return self._parameters.settings

    @property
    def transition_counts(self) -> dict[str, int]:
        """The size of NP1 for each sensor."""
        counts = (self._parameters.normality.index >= 0).sum(axis=1)
        return dict(zip(self.sensors, counts.tolist(), strict=True))

    def score(self, rows: ArrayLike) -> Scores:
        out = score_rows(self._parameters, _as_rows(rows, len(self.sensors)), step=1)
        residuals = {name: out.residuals[:, :, k] for k, name in enumerate(RESIDUALS)}
        return Scores(
            out.score, out.alarm > 0, out.ready, out.by_sensor, residuals, out.expected, out.raised
        )

    def learn_normal(self, rows: ArrayLike) -> "Detector":
        """A model that takes these rows as healthy, or this one if the guard refuses."""
        return self._taught(verdicts.learn_normal, rows)

    def learn_anomaly(self, rows: ArrayLike) -> "Detector":
        """A model that alarms on rows like these, or this one if the guard refuses."""
        return self._taught(verdicts.learn_anomaly, rows)

    def to_bytes(self) -> bytes:
        return codec.dump(self._parameters)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Detector":
        """Raises ModelFormatError if the bytes are damaged or from a newer release."""
        return cls(codec.load(data))

    def _taught(
        self, learn: Callable[[Parameters, Floats], verdicts.Outcome], values: ArrayLike
    ) -> "Detector":
        """Lessons are those of the typical machine."""
        model, rows = self._parameters, _as_rows(values, len(self.sensors))
        if model.own is not None:
            rows = calibrations.to_typical(rows, model.own, model.traits.kinds)
        if verdicts.too_short(model, rows):
            return self
        outcome = learn(replace(model, own=None), rows)
        refused = outcome.status == "refused"
        return self if refused else Detector(replace(outcome.model, own=model.own))


def _names(names: Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [*map(str, () if names is None else names)]


def _as_rows(values: ArrayLike, sensors: int | None) -> Floats:
    try:
        rows = np.array(values, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise DataError(f"rows must be numbers: {error}") from error
    if rows.ndim == 1 and sensors in (None, 1):
        rows = rows[:, None]
    if rows.ndim != 2 or rows.shape[1] != (sensors or max(1, rows.shape[1])):
        raise DataError(f"expected rows by {sensors or 'some'} sensors, not shape {rows.shape}")
    rows[np.isinf(rows)] = np.nan
    return rows
