"""What the servers' wrappers share."""

import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]


def wait_for(condition, what, seconds=60):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.03)
    return value


def certificate(folder):
    """A self-signed certificate for 127.0.0.1, and its key."""
    crt, key = folder / "server.crt", folder / "server.key"
    command = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=127.0.0.1"
    more = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", crt, "-keyout", key]
    subprocess.run([*command.split(), *more], check=True, capture_output=True)
    return crt, key
