"""Scores a stream for any number of assets that share a model."""

from collections.abc import Callable

import numpy as np

from detector import alarm, kernel
from detector.arrays import Bools, Floats, Ints, Records
from detector.kernel import Output
from detector.parameters import Parameters
from detector.state import RESIDUALS, State

Snapshot = dict[str, Records]
"""One asset's part of each state array, by name."""


class Tracker:
    """Holds each asset's state in a numbered slot. The caller decides who has which."""

    def __init__(self, model: Parameters, slots: int = 1) -> None:
        self.model = model
        self.state = State.empty(slots, len(model.sensors), model.settings)
        self._vector = np.empty(model.normality.lower.shape[1], np.float32)

    def resize(self, slots: int) -> None:
        grown = State.empty(slots, len(self.model.sensors), self.model.settings)
        for new, old in zip(grown, self.state, strict=True):
            new[: len(old)] = old
        self.state = grown

    def reset(self, slot: int) -> None:
        for array in self.state:
            array[slot] = 0

    def advance(
        self,
        slots: Ints,
        stamps: Ints,
        rows: Floats,
        *,
        stopped: Bools | None = None,
        step: int = 0,
        on_change: Callable[[int, Output], None] | None = None,
        with_evidence: bool = False,
    ) -> Output:
        """Score rows in order, and report the residuals of every `step`-th one of each run.

        `stopped` marks the empty rows of a machine that is switched off: they end its alarm.
        `on_change` gets each row that changes an alarm while the state is still that row's, so
        what it reads does not depend on how the stream was cut into calls.
        """
        count, sensors = rows.shape
        evidence_shape = (count if with_evidence else 0, *self.state.evidence.shape[1:])
        out = Output(
            score=np.zeros(count),
            ready=np.zeros(count, np.bool_),
            alarm=np.zeros(count, np.int8),
            reported=np.zeros(count, np.bool_),
            by_sensor=np.zeros((count, sensors), np.float32),
            residuals=np.zeros((count if step else 0, sensors, len(RESIDUALS)), np.float32),
            evidence=np.zeros(evidence_shape, np.float32),
        )
        stream = slots, stamps, rows, np.zeros(count, np.bool_) if stopped is None else stopped
        tables, row = self.model.tables, -1
        while row < count:
            row = kernel.advance(tables, self.state, *stream, int(step), self._vector, out, row + 1)
            if row < count and on_change:
                on_change(row, out)
        return out

    def recent(self, slot: int) -> tuple[Ints, Floats]:
        """The stamps and rows that an asset's buffer holds, oldest first."""
        seen, ring = int(self.state.head["seen"][slot]), self.state.rows.shape[1]
        order = np.arange(max(0, seen - ring), seen) % ring
        return self.state.stamps[slot, order], self.state.rows[slot, order]

    def ready(self, slot: int) -> bool:
        return bool(self.state.head["run"][slot] > self.model.settings.warm_up)

    def score(self, slot: int) -> float:
        return float(self.state.head["score"][slot])

    def latest(self, slot: int) -> Floats:
        """The asset's last row."""
        row: Floats = self.state.rows[
            slot, (self.state.head["seen"][slot] - 1) % self.state.rows.shape[1]
        ]
        return row

    def parts(self, slot: int) -> Floats:
        """The asset's latest score, split by sensor and channel."""
        return np.asarray(self.state.evidence[slot] * self.model.tables.gain)

    def silence(self, slot: int) -> None:
        """End the asset's alarm, whatever its score."""
        head = self.state.head[slot]
        head["alarm"], head["above"], head["critical"] = alarm.QUIET, 0, 0

    def snapshot(self, slot: int) -> Snapshot:
        return {name: array[slot : slot + 1] for name, array in self.state._asdict().items()}

    def restore(self, slot: int, snapshot: Snapshot) -> None:
        """Go on exactly where a snapshot made with the same model left off."""
        for name, array in self.state._asdict().items():
            array[slot] = snapshot[name][0]

    def rescore(self, slot: int, snapshot: Snapshot) -> None:
        """Go on from a snapshot made with another model, by scoring its buffered rows again.

        The alarm stays as it was, unless this model finds the rows healthy.
        """
        old = snapshot["head"][0]
        ring = snapshot["rows"].shape[1]
        order = np.arange(max(0, old["seen"] - ring), old["seen"]) % ring
        rows = snapshot["rows"][0, order]
        self.reset(slot)
        self.advance(np.full(len(order), slot), snapshot["stamps"][0, order], rows)
        head = self.state.head[slot]
        for field in ("alarm", "since", "above", "critical", "below"):
            head[field] = old[field]
        if self.ready(slot) and head["score"] < alarm.CLEARING_SCORE:
            self.silence(slot)


def score_rows(
    model: Parameters, rows: Floats, *, step: int = 0, with_evidence: bool = False
) -> Output:
    """Score the rows of one asset from a fresh start."""
    slots, stamps = np.zeros(len(rows), np.int64), np.arange(len(rows))
    return Tracker(model).advance(slots, stamps, rows, step=step, with_evidence=with_evidence)
