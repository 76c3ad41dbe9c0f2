"""A cached kernel is used only while all that is compiled into it is unchanged."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

KERNEL = """
from detector.support.jit import compiled
from toy.steps.scaling import scaled

@compiled
def run(x):
    return scaled(x)
"""
STEP = """
from detector.support.jit import inlined
from toy.limits import factors

@inlined
def scaled(x):
    return x * factors.GAIN
"""
RUN = "from toy.loop.kernel import run; print(run(1), sum(run.stats.cache_hits.values()))"
NOBODY = 65534


@pytest.fixture
def root():
    files = {"loop/kernel": KERNEL, "steps/scaling": STEP, "limits/factors": "GAIN = 2"}
    with tempfile.TemporaryDirectory() as folder:  # Others may not enter pytest's own folders.
        for name, text in files.items():
            (path := Path(folder, "toy", f"{name}.py")).parent.mkdir(parents=True)
            path.write_text(text)
        Path(folder).chmod(0o755)
        yield Path(folder)


def result_and_cache_hits(root, script=RUN, **environment):
    command = [sys.executable, "-B", "-c", script]
    done = subprocess.run(command, cwd=root, capture_output=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return tuple(map(int, done.stdout.split()))


def test_an_edit_in_another_folder_is_compiled_and_an_unrelated_one_is_not(root):
    assert result_and_cache_hits(root) == (2, 0)
    (root / "toy/loop/unrelated.py").write_text("GAIN = 5")
    assert result_and_cache_hits(root) == (2, 1)
    (root / "toy/limits/factors.py").write_text("GAIN = 3")
    assert result_and_cache_hits(root) == (3, 0)


def test_a_read_only_installation_uses_what_was_compiled_in_it(root):
    result_and_cache_hits(root)
    (cache := root / "toy/loop/__pycache__").chmod(0o555)
    # Root may write anywhere, so it is another user while numba looks for a place.
    script = (
        "import os, toy.steps.scaling, numba.core.ccallback\n"
        f"user = os.geteuid(); os.seteuid(user or {NOBODY})\n"
        "import toy.loop.kernel\n"
        "os.seteuid(user)\n"
        "assert 'plantwatch-' in toy.loop.kernel.run.stats.cache_path\n"
    )
    assert result_and_cache_hits(root, script + RUN, XDG_CACHE_HOME=str(cache)) == (2, 1)
