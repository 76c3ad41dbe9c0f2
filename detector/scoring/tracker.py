"""The state of the assets that share a model, and scoring their rows."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from detector.alarms.channels import RESIDUALS, SHIFT, SLOW_SHIFT, TRACED
from detector.memory.state import CALIBRATION, NEW, NORMAL, STUCK, WATCH, State
from detector.paper.quantizer import MISSING
from detector.parameters import Parameters
from detector.relations.law import POOLED
from detector.scoring import kernel
from detector.scoring.allocation import Layout, record_of, scratch_for
from detector.scoring.flatten import flatten
from detector.scoring.kernel import Output, Stream
from detector.scoring.review import review
from detector.scoring.snapshot import Snapshot, recent
from detector.support import columns
from detector.support.arrays import Bools, Floats, Ints, Records
from detector.support.slots import Kind, Slots, as_bytes

Severity = Literal["warning", "critical"]
FindingKind = Literal["machine", "instrument"]
SEVERITIES: tuple[Severity | None, ...] = None, "warning", "critical"
"""By the level of an alarm."""


class Tracker:
    """Holds each asset's state in a numbered slot. The caller decides who has which."""

    def __init__(self, model: Parameters, slots: int = 1) -> None:
        self.model, self.tables = model, flatten(model)
        self._layout = Layout.of(model)
        self.slots = Slots(self.tables, State, record_of(self._layout), slots)
        if model.own is not None:
            columns.fill(self.records["own"], model.own)

    @property
    def records(self) -> Records:
        """The state of all slots, by the names in `State`."""
        return self.slots.records

    def state(self, slot: int) -> State:
        state: State = self.slots[slot]
        return state

    def reset(self, slot: int) -> None:
        """Forget all but the asset's calibration, and what is watched of it."""
        self._overwrite(slot, 0)

    def adopt(self, slot: int, part: Records) -> None:
        """Give an asset a calibration. What it had taken off as drift went with the one before,
        and its findings are measured anew."""
        record = self.records[slot]
        columns.fill(record["own"], part)
        deviations = record["deviations"]
        record["signals"]["level"] = deviations["level"] = deviations["accepted"] = 0
        findings = record["findings"]
        measured = findings["size"] > 0
        findings["state"][measured] = NEW
        findings["size"][measured] = findings["steady"][measured] = 0

    def calibration(self, slot: int) -> Records:
        return columns.as_records(self.records[slot]["own"], CALIBRATION)

    def watch(self, slot: int, watch: list[tuple[float, float, int, float]]) -> None:
        """For each sensor, as in `WATCH`. The limits count only while a look is asked for."""
        columns.fill(self.records[slot]["watch"], np.array(watch, WATCH))

    def rows_to_look(self, slot: int) -> int:
        return int(self.records[slot]["head"]["look_in"])

    def ask(self, slot: int, look_in: int, held: Severity | None) -> None:
        """Have `advance` stop so many rows on, and give an alarm of at least this severity."""
        head = self.records[slot]["head"]
        head["look_in"], head["held"] = look_in, SEVERITIES.index(held)

    def accept(self, slot: int, *, gauges_only: bool) -> None:
        """A person has called the open findings normal, at the size that they have now."""
        record = self.records[slot]
        head, findings, deviations = record["head"], record["findings"], record["deviations"]
        errors = np.stack([deviations[name] for name in ("level", "mean", "quick")])
        largest = np.take_along_axis(errors, np.abs(errors).argmax(axis=0)[None], axis=0)[0]
        failed = findings["state"] >= STUCK
        sizes = np.where(failed, np.inf, np.r_[largest, max(1, head["dynamics"])])
        chosen = failed if gauges_only else findings["state"] != NORMAL
        findings["answered"][chosen], findings["told"][chosen] = sizes[chosen], 0
        self.review(slot)

    def review(self, slot: int) -> None:
        """End the alarm if all its findings are excused."""
        review(self.slots.kind, self.slots.address, slot)

    def revoke(self, slot: int) -> None:
        """What was accepted is told again on the next row, unless the model excuses it."""
        self.records[slot]["findings"]["answered"] = 0

    def drift(self, slot: int) -> Floats:
        """What the expected values and `law` each put down to the seasons, as (2, sensor), in the
        units of the typical machine."""
        record, model = self.records[slot], self.model
        scales = model.expected.regression.scale if model.expected else 0
        accepted, level = record["deviations"]["accepted"], record["signals"]["level"]
        return np.array([accepted * scales, level * model.quantizer.deviation], np.float32)

    def advance(
        self,
        slots: Ints,
        stamps: Ints,
        rows: Floats,
        *,
        stopped: Bools | None = None,
        step: int = 0,
        on_change: Callable[[int, Output], None] | None = None,
        traced: bool = False,
    ) -> Output:
        """`advance` for this tracker's assets alone."""
        stopped = np.zeros(len(rows), np.bool_) if stopped is None else stopped
        stream = Stream(np.full(len(rows), self.slots.address), slots, stamps, rows, stopped)
        return advance(self.slots.kind, stream, step, on_change, traced)

    def recent(self, slot: int) -> tuple[Ints, Floats]:
        """The stamps and rows that an asset's buffer holds, oldest first."""
        return recent(self.records[slot])

    def window(self, slot: int) -> tuple[Floats, Ints]:
        """The law's residuals in the window, oldest first, and the transition that chose the
        relation of each. That is the one a stride before it."""
        record, stride = self.records[slot], self.model.settings.stride
        done = record["head"]["transitions"]
        law, kept = (
            np.roll(record["cells"][name][:done], -done, axis=0) for name in ("law", "code")
        )
        codes = np.full(kept.shape, MISSING)
        codes[stride:] = kept[:-stride]
        return law, np.where(codes == MISSING, POOLED, codes)

    def ready(self, slot: int) -> bool:
        return bool(self.records[slot]["head"]["ready"])

    def is_stopped(self, slot: int) -> bool:
        """True if the asset's last row was that of a machine which is switched off."""
        head = self.records[slot]["head"]
        return bool(0 < head["stopped"] == head["seen"])

    def is_warming_up(self, slots: Ints) -> Bools:
        """True of assets that have had too few rows to be sure of a score."""
        return np.asarray(self.records["head"]["rows"][slots] <= 4 * self.model.settings.delta)

    def quiet_rows(self, slot: int) -> int:
        """How many with a value the asset has had since its last finding, if none is open."""
        record = self.records[slot]
        return int(record["head"]["rows"] - record["findings"]["ended"].max())

    def score(self, slot: int) -> float:
        return float(self.records[slot]["head"]["score"])

    def severity(self, slot: int) -> Severity | None:
        """Of the asset's open alarm, if it has one."""
        return SEVERITIES[int(self.records[slot]["head"]["alarm"])]

    def kind(self, slot: int, *, of_news: bool = False) -> FindingKind:
        """Of the asset's open alarm, or of the finding that it last told."""
        record = self.records[slot]
        head = record["head"]
        failed = record["findings"]["state"][head["finding"]] >= STUCK
        return "instrument" if (failed if of_news else not head["machine"]) else "machine"

    def is_worse(self, slot: int) -> bool:
        """True if the last news was that a finding had grown."""
        return bool(self.records[slot]["head"]["worse"])

    def since(self, slot: int) -> int:
        """The stamp of the row at which the open alarm's score crossed the threshold."""
        return int(self.records[slot]["head"]["since"])

    def latest(self, slot: int) -> Floats:
        """The asset's last row."""
        row: Floats = self.records[slot]["latest"]
        return row

    def parts(self, slot: int) -> Floats:
        """The asset's latest evidence over its limits, as (channel, sensor)."""
        parts: Floats = self.records[slot]["evidence"] * self.tables.gains[self.regime(slot)]
        parts[[SHIFT, SLOW_SHIFT]] = np.abs(parts[[SHIFT, SLOW_SHIFT]])
        return np.maximum(parts, 0)[:, : len(self.model.sensors)]

    def by_sensor(self, slot: int) -> Floats:
        """Each sensor's part in the asset's latest score."""
        parts: Floats = self.records[slot]["signals"]["part"]
        return parts

    def expected(self, slot: int) -> Floats:
        """What each sensor was expected to read on the asset's last row, or NaN."""
        values: Floats = self.records[slot]["deviations"]["expected_value"]
        return values if self.model.expected else np.full_like(values, np.nan)

    def deviations(self, slot: int) -> Floats:
        """As (3, sensor), in the sensors' units: how far each has lately read from its expected
        value, the load that this stands for, and the deviation that raises an alarm."""
        record, expected = self.records[slot], self.model.expected
        if not expected:
            return np.outer([0, 0, np.inf], np.ones(len(self.model.sensors)))
        scales = expected.regression.scale / (1 + record["own"]["slope"])
        deviations = record["deviations"]
        limits = self.tables.expected.limits[self.regime(slot), -1, : len(scales)]
        sizes: Floats = np.array([deviations["mean"], deviations["load"], limits]) * scales
        return sizes

    def failed(self, slot: int) -> Bools:
        """Which sensors' gauges have failed."""
        record = self.records[slot]
        return np.asarray(
            (record["findings"]["state"][:-1] >= STUCK) | (record["signals"]["wild"] > 0)
        )

    def regime(self, slot: int) -> int:
        return int(self.records[slot]["head"]["regime"])

    def snapshot(self, slot: int) -> Snapshot:
        """A view of the asset's state."""
        model = self.model
        return Snapshot(
            self._layout, self.records[slot : slot + 1], model.keys, model.expected_keys
        )

    def restore(self, slot: int, snapshot: Snapshot) -> None:
        """Go on where a snapshot made with the same model left off."""
        self._overwrite(slot, as_bytes(snapshot.laid_out(self._layout))[0])

    def _overwrite(self, slot: int, content: Ints | int) -> None:
        record = self.records[slot]
        own, watch = self.calibration(slot), columns.as_records(record["watch"], WATCH)
        as_bytes(self.records)[slot] = content
        columns.fill(record["own"], own)
        columns.fill(record["watch"], watch)


def advance(
    kind: Kind,
    stream: Stream,
    step: int,
    on_change: Callable[[int, Output], None] | None = None,
    traced: bool = False,
) -> Output:
    """Score rows in order, and report the residuals of every `step`-th one of each run. Their
    trackers must all be of this `kind`, and have as many sensors as the rows.

    `stream.stopped` marks the empty rows of a machine that is switched off: they end its alarm.
    `on_change` gets each row that `kernel.advance` stops at, while the state is still that row's,
    so what it reads does not depend on how the stream was cut into calls.
    """
    count, sensors = stream.rows.shape
    reported = count if step else 0
    out = Output(
        score=np.zeros(count),
        ready=np.zeros(count, np.bool_),
        alarm=np.zeros(count, np.int8),
        raised=np.zeros(count, np.bool_),
        reported=np.zeros(count, np.bool_),
        by_sensor=np.zeros((count, sensors), np.float32),
        residuals=np.zeros((reported, sensors, len(RESIDUALS)), np.float32),
        expected=np.zeros((reported, sensors)),
        margin=np.zeros((reported, sensors), np.float32),
        outside_training=np.zeros((reported, sensors), np.bool_),
        novel=np.zeros(count, np.bool_),
        inputs=np.zeros((count if traced else 0, TRACED, sensors), np.float32),
        findings=np.zeros((count if traced else 0, sensors + 1, 3), np.float32),
    )
    scratch, row = scratch_for(sensors), -1
    while row < count:
        row = kernel.advance(kind, scratch.kind, scratch.address, stream, int(step), out, row + 1)
        if row < count and on_change:
            on_change(row, out)
    return out


def score_rows(model: Parameters, rows: Floats, *, step: int = 0, traced: bool = False) -> Output:
    """Score the rows of one asset from a fresh start."""
    slots, stamps = np.zeros(len(rows), np.int64), np.arange(len(rows))
    return Tracker(model).advance(slots, stamps, rows, step=step, traced=traced)
