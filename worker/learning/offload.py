"""Running fits or feedback in processes apart, so that they never hold up scoring.

A thread would share the interpreter's lock with the scoring loop. A process starts when there
is work, and ends when it has been idle for a while or the worker is gone.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from queue import LifoQueue
from typing import Any, TypeVar

from worker import logs
from worker.learning import memory

T = TypeVar("T")

_IDLE_S = 120.0

FIT_NICENESS = 5
"""Beside a busy process a fit gets a quarter of a core. With less, a full machine would starve it.
A person waits for a verdict, so that runs as the worker does."""


class Stopped(ChildProcessError):
    """The worker is stopping, so the call was cut short through no fault of its own."""


class Offload:
    """Takes calls from any thread, and runs so many at a time as it has `processes`."""

    def __init__(self, niceness: int = 0, processes: int = 1) -> None:
        self.processes = processes
        self._all = [_Process(niceness) for _ in range(processes)]
        self._free: LifoQueue[_Process] = LifoQueue()  # The last that was used is still running.
        self._queueing = threading.Lock()
        for process in self._all:
            self._free.put(process)

    def call(self, function: Callable[..., T], *arguments: object) -> T:
        """Blocks. Raises what the function raises, or ChildProcessError if the process dies.

        A call gets its share of the free memory. If that is too little, it is run again alone.
        """
        if self.processes > 1:
            with contextlib.suppress(MemoryError), self._taken(1) as process:
                return process.call(function, arguments, 1 / self.processes)
        with self._taken(self.processes) as process:
            return process.call(function, arguments, 1)

    def close_if_idle(self) -> None:
        for process in self._all:
            process.close_if_idle()

    def stop(self) -> None:
        """End the calls that are running, and take no more."""
        for process in self._all:
            process.stopped = True
            process.close()

    @contextlib.contextmanager
    def _taken(self, count: int) -> Iterator["_Process"]:
        with self._queueing:
            taken = [self._free.get() for _ in range(count)]
        try:
            yield taken[0]
        finally:
            for process in reversed(taken):
                self._free.put(process)


class _Process:
    def __init__(self, niceness: int) -> None:
        self.stopped = False
        self._niceness = niceness
        self._process: subprocess.Popen[bytes] | None = None
        self._lock, self._used = threading.Lock(), 0.0

    def call(self, function: Callable[..., T], arguments: object, share: float) -> T:
        with self._lock:
            if self.stopped:
                raise Stopped("the worker is stopping")
            if self._process is None or self._process.poll() is not None:
                self._process = _start(self._niceness)
            process = self._process
            assert process.stdin
            assert process.stdout
            try:
                pickle.dump((logs.secrets(), function, arguments, share), process.stdin)
                process.stdin.flush()
                result: T
                result, error = pickle.load(process.stdout)
                if isinstance(error, MemoryError):  # It may not even have room for the next call.
                    self.close()
            except (OSError, EOFError, pickle.UnpicklingError):
                self.close()
                if self.stopped:
                    raise Stopped("the worker is stopping") from None
                raise ChildProcessError("the learning process died: is memory short?") from None
            finally:
                self._used = time.monotonic()
        if error:
            raise error
        return result

    def close_if_idle(self) -> None:
        if time.monotonic() - self._used > _IDLE_S and self._lock.acquire(blocking=False):
            self.close()
            self._lock.release()

    def close(self) -> None:
        if process := self._process:
            process.kill()
            process.wait()


def _start(niceness: int) -> subprocess.Popen[bytes]:
    places = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")]
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(niceness)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, places))},
    )


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.nice(int(sys.argv[1]))
    logs.setup(timestamps=True)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not end up among the answers.
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            secrets, function, arguments, share = pickle.load(sys.stdin.buffer)
            logs.hide(secrets)
            answer: tuple[Any, Exception | None]
            try:
                memory.limit(share * memory.free_bytes())
                answer = function(*arguments), None
            except Exception as error:
                error.add_note(traceback.format_exc())
                answer = None, error
            pickle.dump(answer, answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
