from pathlib import Path

import pytest

from tests.servers.support import ROOT


@pytest.fixture(params=Path(__file__).with_name("releases.txt").read_text().split())
def released(request):
    """The Python of an earlier release's installation, which cannot see today's code."""
    folder = ROOT / ".cache" / "releases" / request.param
    if not (folder / ".installed").exists():
        pytest.skip("the release is installed from the repository's history: run `make releases`")
    return folder / "bin" / "python", "-I"
