"""How many fits a worker may run side by side (Linux)."""

import contextlib
import math
import os
from pathlib import Path

from worker.learning import memory

_BYTES_A_FIT = 400_000_000  # Twice what a process takes for a usual one.
_QUOTAS = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))


def for_fits(root: Path = Path("/")) -> int:
    """One for each core that it may run on, within its container's quota and the free memory."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, memory.free_bytes(root) / _BYTES_A_FIT]
    for names in _QUOTAS:  # Control groups of either version.
        with contextlib.suppress(OSError, ValueError):  # No such file, or no limit.
            text = " ".join((root / "sys/fs/cgroup" / name).read_text() for name in names)
            quota, period = map(int, text.split())
            limits += [math.ceil(quota / period)] * (quota > 0)
    return max(1, int(min(limits)))
