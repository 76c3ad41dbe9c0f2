import os

import pytest

from worker.learning import cores


@pytest.mark.parametrize(
    ("files", "wanted"),
    [
        ({}, 16),
        ({"cpu.max": "max 100000"}, 16),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 16),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"memory.max": "2000000000", "memory.current": "300000000"}, 4),
        ({"memory.max": "400000000", "memory.current": "300000000"}, 1),
    ],
)
def test_fits_get_the_cores_that_a_container_has_time_and_memory_for(
    files, wanted, tmp_path, monkeypatch
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16))
    for name, text in files.items():
        (path := tmp_path / "sys/fs/cgroup" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert cores.for_fits(tmp_path) == wanted
