"""Whatever an earlier release stored opens whole, and still works."""

import re

import msgspec
import pytest

from detector import Detector
from detector.storage import codec
from tests.assets.watch import Watch
from tests.formats.write import FORMATS, path_of, rows, samples
from tests.servers.support import ROOT
from worker.config.schema import Config
from worker.store import archive
from worker.store.checkpoints import ASSET
from worker.store.generations import GENERATION
from worker.training.model import Model, Release


def versions(stored):
    return [path_of(stored, version).read_bytes() for version in range(1, stored.version + 1)]


def plain(array):
    """How it is compressed may differ between releases of the library."""
    return array.shape, array.tobytes()


def test_every_format_is_listed():
    sources = [*(ROOT / "detector").rglob("*.py"), *(ROOT / "worker").rglob("*.py")]
    kinds = {
        kind for path in sources for kind in re.findall(rb'b"(PW[A-Z]{2})"', path.read_bytes())
    }
    assert kinds == {stored.kind for stored in FORMATS}


@pytest.mark.parametrize("stored", FORMATS, ids=lambda stored: stored.kind.decode())
def test_each_version_opens_and_the_present_one_loses_nothing(stored):
    *_, value = [stored.unpack(data) for data in versions(stored)]
    assert msgspec.msgpack.encode(
        stored.unpack(stored.pack(value)), enc_hook=plain
    ) == msgspec.msgpack.encode(value, enc_hook=plain)
    assert stored.packed or stored.pack(value) == versions(stored)[-1]


def test_a_stored_detector_knows_what_it_was_taught():
    for data in versions(codec.FORMAT):
        model = Detector.from_bytes(data)
        alarms = [model.score(rows(100, 9, size)).alarm[-1] for size in (0, 0.4, -0.4)]
        assert alarms == [False, False, True]


def test_a_stored_asset_goes_on_with_its_episode_under_an_exported_model():
    for exported in versions(archive.FORMAT):
        version, blobs = archive.read(exported)
        release = Release("pump", 1, version.digest, Model.from_bytes(blobs[version.digest]))
        for data in versions(ASSET):
            saved = ASSET.unpack(data)
            alarm_id = saved.window.episode.last.alarm_id
            watch = Watch(release, "pump-1", Config(), saved)
            watch.feed(samples(rows(200, 5), 60))
            results = watch.results
            assert [(e.event, e.alarm_id, e.resembles) for e, _ in results.events] == [
                ("cleared", alarm_id, "T-2")
            ]
            assert "warming" not in {record.status for record in results.residuals}


def test_a_new_format_version_is_a_new_generation():
    """Workers of two releases go by the generation to tell who can read what."""
    assert max(stored.version for stored in FORMATS) <= GENERATION
