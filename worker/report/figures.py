"""Detection figures against a label column, counted on rows."""

from typing import NamedTuple

import numpy as np

from detector.support.arrays import Bools, Ints
from worker.backtest.run import Backtest


class Labels(NamedTuple):
    stamps: Ints
    faulty: Bools

    def at(self, stamps: Ints) -> Bools:
        return np.asarray(self.faulty[(np.searchsorted(self.stamps, stamps, "right") - 1).clip(0)])


def detection(run: Backtest, labels: Labels) -> dict[str, str]:
    alarm, faulty = run.alarm[run.sent] > 0, labels.at(run.stamps[run.sent])
    faults = np.cumsum(np.diff(faulty.astype(int), prepend=0) > 0)

    def share(part: Bools, whole: Bools) -> str:
        return f"{(part & whole).sum() / whole.sum():.1%}" if whole.any() else "none to count"

    return {
        "faults caught": f"{len(np.unique(faults[alarm & faulty]))} of {faults.max(initial=0)}",
        "faulty rows missed": share(~alarm, faulty),
        "healthy rows in alarm": share(alarm, ~faulty),
        "F1": f"{2 * (alarm & faulty).sum() / max(1, alarm.sum() + faulty.sum()):.2f}",
    }
