"""The learning process runs out of memory before its container does."""

import pytest

from worker.learning import memory
from worker.learning.offload import Offload


def test_what_is_free_is_the_least_of_the_machine_and_its_control_group(tmp_path):
    files = {"proc/meminfo": "MemTotal: 900 kB\nMemAvailable:  800 kB\n"}
    group = {"max": "500000\n", "current": "450000\n", "stat": "anon 9\ninactive_file 100000\n"}
    for name, text in (files | {f"sys/fs/cgroup/memory.{n}": t for n, t in group.items()}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory.free_bytes(tmp_path) == 150_000
    (tmp_path / "sys/fs/cgroup/memory.max").write_text("max\n")
    assert memory.free_bytes(tmp_path) == 800 * 1_024


def test_a_job_that_wants_more_than_is_free_fails_and_the_next_one_runs():
    offload = Offload()
    try:
        with pytest.raises(MemoryError):
            offload.call(bytes, int(0.9 * memory.free_bytes()))  # Zeros, which are never touched.
        assert offload.call(len, "next") == 4
    finally:
        offload.stop()


def test_a_job_that_wants_more_than_its_share_is_run_alone():
    offload, size = Offload(processes=2), int(0.6 * memory.free_bytes())
    try:
        grow = f"len([bytes(10**7) for _ in range({size // 10**7})])"
        assert offload.call(eval, grow, {"rows": bytes(30_000_000)}) == size // 10**7
    finally:
        offload.stop()
