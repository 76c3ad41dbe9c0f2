"""Finding the programs that check and run what is in deploy/."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.servers.support import ROOT

DEPLOY = ROOT / "deploy"


def program(*names):
    for name in names:
        if found := shutil.which(name, path=Path(sys.executable).parent) or shutil.which(name):
            return found
    return pytest.skip(f"{names[0]} is not installed")


def passes(name, *arguments):
    done = subprocess.run([program(name), *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
