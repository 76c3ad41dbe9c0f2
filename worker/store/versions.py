"""One numbered version of a model: a base, and the lessons that it was taught since."""

from datetime import UTC, datetime
from hashlib import blake2b
from typing import Literal

from msgspec import Struct, field

from detector.support.envelope import Format, unchanged
from worker.training.model import Answer, Tuning


class Lesson(Struct, frozen=True):
    """One piece of applied feedback. `digest` names the blob with its rows, and `tuning` is what
    its asset was scored with. Its rows end at the time `at`, and the first `lead` are only there
    to warm up on. The rows that follow a verdict are one more lesson with its id."""

    id: str
    verdict: Literal["normal", "anomaly"]
    name: str
    digest: str
    force: bool
    tuning: Tuning | None = None
    answer: Answer | None = None
    at: int = 0
    lead: int = 0


class Version(Struct, kw_only=True):
    """The model `digest` is what `lessons`, in order, make of the model `base`.

    An asset's own copy of a shared model says in `parent` which version it was built on.
    """

    cause: str
    author: str
    effect: str
    digest: str
    base: str
    lessons: list[Lesson] = []
    parent: tuple[str, int] | None = None
    number: int = 0
    created: datetime = field(default_factory=lambda: datetime.now(UTC))

    @property
    def blobs(self) -> set[str]:
        return {self.digest, self.base, *(lesson.digest for lesson in self.lessons)}


VERSION = Format("model version", b"PWVR", Version, upgrades=(unchanged,))


def digest_of(blob: bytes) -> str:
    return blake2b(blob, digest_size=12).hexdigest()
