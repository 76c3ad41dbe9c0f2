"""What a file holds, once it has been read."""

from dataclasses import dataclass

from detector.arrays import Floats, Ints
from worker.intake.samples import Samples


@dataclass(frozen=True)
class Table:
    """One asset's rows in time order. NaN is an empty or bad cell."""

    stamps: Ints
    sensors: list[str]
    values: Floats

    def samples(self) -> Samples:
        return Samples.of_table(self.stamps, self.sensors, self.values)
