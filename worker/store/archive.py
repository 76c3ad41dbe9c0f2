"""A model as a file: its current version, with the lessons that can still be retracted."""

from detector import ModelFormatError
from detector.support.envelope import Format, unchanged
from worker.store.versions import Version, digest_of
from worker.training.model import Model

FORMAT = Format("model file", b"PWEX", tuple[Version, dict[str, bytes]], upgrades=(unchanged,))


def read(data: bytes) -> tuple[Version, dict[str, bytes]]:
    """Raises ModelFormatError unless the file is whole and its model can be used."""
    version, blobs = FORMAT.unpack(data)
    if any(digest not in blobs or digest_of(blobs[digest]) != digest for digest in version.blobs):
        raise ModelFormatError("the model file is damaged: a part is missing")
    Model.from_bytes(blobs[version.digest])
    return version, blobs
