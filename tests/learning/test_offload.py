"""Learning gets its share of a busy machine."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.servers.support import wait_for
from tests.signals import pump, time_text
from worker.learning.offload import FIT_NICENESS, Offload


def test_no_learning_process_runs_only_on_idle_cores():
    for niceness in (0, FIT_NICENESS):
        offload = Offload(niceness)
        try:
            assert offload.call(os.nice, 0) == os.nice(0) + niceness
            assert offload.call(os.sched_getscheduler, 0) == os.sched_getscheduler(0)
        finally:
            offload.stop()


def test_two_processes_run_two_calls_at_once(tmp_path):
    offload, pipe = Offload(processes=2), tmp_path / "pipe"
    os.mkfifo(pipe)  # Neither end opens without the other.
    with ThreadPoolExecutor(2) as threads:
        try:
            read = threads.submit(offload.call, Path.read_text, pipe)
            threads.submit(offload.call, Path.write_text, pipe, "both")
            assert read.result(60) == "both"
        finally:
            offload.stop()


def test_a_verdict_does_not_wait_for_a_fit(light_site):
    site = light_site
    site.configure(commissioning={"rows": 400})
    site.fit(pump(2000, 0))
    worker = site.start().ready()
    site.send("pump-1", pump(900, 1, slice(300, None)))
    site.send("fan-1", pump(500, 2))
    tasks = Path(f"/proc/{worker.process.pid}/task")

    def children():
        return [int(pid) for task in tasks.glob("*/children") for pid in task.read_text().split()]

    os.kill(fitter := wait_for(children, "the fit to begin")[0], signal.SIGSTOP)
    try:
        span = {"asset": "pump-1", "start": time_text(300), "end": time_text(899)}
        assert site.feedback(id="a", verdict="normal", **span)["status"] == "applied"
        assert worker.metric("asset_status", asset="fan-1", status="learning") == 1
    finally:
        os.kill(fitter, signal.SIGCONT)
