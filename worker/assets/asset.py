"""One asset: what is known of it, and what of that has yet to be stored."""

from dataclasses import dataclass, field

from msgspec import Struct

from worker.config.schema import AssetClass, Commissioning
from worker.intake.samples import Samples
from worker.rows.stretch import Stretch
from worker.scoring.episode import Episode
from worker.scoring.group import Group, Saved
from worker.scoring.unwatched import REASONS
from worker.training.calibration import NO_SERVICE, Part, Service
from worker.training.collection import Collection
from worker.training.first_day import FirstDay
from worker.training.history import History
from worker.training.maturing import MOST_MEMBERS
from worker.training.model import Model

_PIECE_READINGS = 50  # A slow feed would else store each reading apart, at twenty times its size.

KEPT_PARTS = 5
"""So the last four services can be retracted."""


class Learned(Struct, omit_defaults=True):
    """What an asset has learned of itself. `parts` has one for each service, the latest last."""

    service: Service = NO_SERVICE
    parts: list[Part] = []
    first_day: FirstDay | None = None
    history: History | None = None


class SavedAsset(Struct):
    model: str
    last_seen: float
    scoring: Saved | None
    collection: Collection | None
    learned: Learned
    idle_since: float = 0


@dataclass(slots=True, eq=False)
class Asset:
    """Either `attachment` is its group and slot, or it is learning and has a `collection`.

    Attributes:
        suspended: The state of an asset whose model cannot be had just now.
        adapting: The sensors of its model, while it collects rows for its own part.
        fresh: What it has collected since the last checkpoint.
        open_piece: Its last stored piece of samples, while that is short enough to be added to.
        pieces: What is new in its history, with None for a piece to remove.
        stored_rows: The rows that its stored history stands for.
        history_dropped: Its stored history is to be removed first.
    """

    name: str
    number: int
    kind: AssetClass
    model: str
    attachment: tuple[Group, int] | None = None
    suspended: Saved | None = None
    collection: Collection | None = None
    learned: Learned = field(default_factory=Learned)
    adapting: tuple[str, ...] = ()
    fresh: list[Samples] = field(default_factory=list)
    open_piece: Samples | None = None
    pieces: dict[str, Stretch | None] = field(default_factory=dict)
    stored_rows: int = 0
    history_dropped: bool = False

    @property
    def episode(self) -> Episode | None:
        attachment, suspended = self.attachment, self.suspended
        if attachment:
            return attachment[0].episodes.get(attachment[1])
        return suspended.episode if suspended else None

    @property
    def scoring(self) -> Saved | None:
        return self.attachment[0].save(self.attachment[1]) if self.attachment else self.suspended

    @property
    def scored_to(self) -> int:
        """The time of its last row."""
        if self.attachment:
            return self.attachment[0].grid.stamp(self.attachment[1])
        if self.suspended:
            return self.suspended.stamp
        return self.collection.scored_to if self.collection else 0

    @property
    def part(self) -> Part | None:
        """The own part that it has learned since its last service."""
        latest = self.learned.parts[-1:]
        return latest[0] if latest and latest[0].service.id == self.learned.service.id else None

    @part.setter
    def part(self, part: Part | None) -> None:
        earlier = [old for old in self.learned.parts if old.service.id != self.learned.service.id]
        self.learned.parts = [*earlier, part][-KEPT_PARTS:] if part else earlier

    def why_unwatched(self) -> tuple[str, str]:
        """If its messages are neither scored nor learned from: the reason, and a sentence on it."""
        attachment, collection = self.attachment, self.collection
        if attachment:
            return attachment[0].why_unscored(attachment[1])
        reason = (collection and collection.trouble) or "no_model"
        return reason, REASONS[reason]

    def collect_into(self, collection: Collection | None) -> None:
        self.collection, self.fresh, self.open_piece = collection, [], None

    def next_piece(self) -> tuple[Collection, Samples]:
        """The piece that stores its fresh samples, which is the last of the collection given."""
        assert self.collection
        earlier = [self.open_piece] if self.open_piece else []
        return self.collection.stored(added=not earlier), Samples.joined(earlier + self.fresh)

    def note_piece_stored(self, collection: Collection, piece: Samples) -> None:
        self.collect_into(collection)
        self.open_piece = piece if len(piece) < _PIECE_READINGS else None

    def follow_service(self, service: Service) -> None:
        """If it is an earlier one, those after it have been retracted."""
        learned = self.learned
        for place, part in enumerate(learned.parts):
            if part.service.id == service.id:
                learned.parts, service = learned.parts[: place + 1], part.service
        learned.service, learned.first_day = service, None
        self.drop_history()

    def keep_history_for(self, model: Model, config: Commissioning) -> None:
        """Begin, go on with or drop its history, as the model needs it."""
        members, learned = [name for name, _ in model.origin.members], self.learned
        wanted = config.enabled and not model.is_mature
        wanted &= len(members) < MOST_MEMBERS or self.name in members
        if learned.history and not (wanted and learned.history.progress.suits(model)):
            self.drop_history()
        if wanted and not learned.history:
            learned.history = History.begun(model, learned.service.id, config)
            self.history_dropped = True

    def drop_history(self) -> None:
        self.history_dropped |= self.learned.history is not None
        self.learned.history, self.pieces, self.stored_rows = None, {}, 0

    def mark_history_unsaved(self) -> None:
        """Have its progress written again, by way of a piece that does not exist."""
        if self.learned.history:
            self.pieces["none"] = None

    def note_history_stored(self) -> None:
        if self.pieces and self.learned.history:
            self.pieces, self.stored_rows = {}, self.learned.history.progress.rows
        self.history_dropped = False
