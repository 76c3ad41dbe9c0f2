"""Publishing a model's later fits: as it matures, and after each spell of new rows."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from detector import DataError
from worker.config.schema import Config
from worker.learning.ledger import ROWS, Ledger, LessonRows, Shelf
from worker.rows.stretch import Stretch
from worker.store.models import Outdated
from worker.training import maturing
from worker.training.fitting import summary
from worker.training.history import HistoryProgress
from worker.training.model import Answer, Model, copy_name
from worker.training.refitting import Spell, Unfit

Pieces = Callable[[str], dict[str, Stretch]]


class Refit(NamedTuple):
    """`effect` is that of the version, if a fit was published. Else `kept` may say why not."""

    effect: str = ""
    kept: str = ""
    lost: int = 0
    was_due: bool = True


def fit_again(
    asset: str,
    recorded: Mapping[str, HistoryProgress],
    pieces: Pieces,
    config: Config,
    shelf: Shelf,
) -> Refit:
    """For the asset whose history calls for it. `recorded` has those of all its model's assets."""
    name, asset_class = config.model_of(asset), config.class_of(asset)
    if not (current := shelf.current(name)):
        return Refit(was_due=False)
    base = Model.from_bytes(shelf.blob(name, current.base))
    if not base.is_mature:
        fresh = maturing.next_fit(base, recorded, pieces, config, asset_class)
        return _publish(name, base, fresh, "commission", shelf) if fresh else Refit(was_due=False)
    progress = recorded.get(asset)
    if not (progress and progress.spell and progress.suits(base)):
        return Refit()
    if not progress.is_complete(config.commissioning):
        return Refit(was_due=False)
    return _after_spell(asset, base, progress, pieces(asset), config, shelf)


def _after_spell(
    asset: str,
    base: Model,
    progress: HistoryProgress,
    pieces: dict[str, Stretch],
    config: Config,
    shelf: Shelf,
) -> Refit:
    name, asset_class = config.model_of(asset), config.class_of(asset)
    copy = copy_name(name, asset)
    versions = {holder: v for holder in (name, copy) if (v := shelf.current(holder))}
    holder = copy if copy in versions else name
    given = Model.from_bytes(shelf.blob(holder, versions[holder].digest)).answers_to(asset)
    answers = _unlearned(given, pieces)
    # What is kept to one asset, or said of one among very many, is no reason to fit them all anew.
    shared = versions[name].lessons if base.learns_from(asset, asset_class.is_shared) else []
    fitted = [answer for answer in answers if answer.id in {lesson.id for lesson in shared}]
    passing = {answer.id for answer in fitted if not (answer.was_open or answer.gauges_only)}
    taught = [
        base.as_now(ROWS.unpack(shelf.blob(name, e.digest)).columns(base.detector.sensors), e.at)
        for e in shared
        if e.id in passing
    ]
    spell, done = Spell(base, progress, pieces, fitted, taught), Refit()
    if fitted or (not answers and spell.novel):
        ids, novel = ", ".join(answer.id for answer in fitted), ", ".join(spell.novel[:3])
        answered = {sensor for answer in given for sensor in answer.sensors}
        try:
            fresh = spell.fitted(config, asset_class, answered)
            cause = f"refit: rows after {ids}" if fitted else f"refit: new {novel}"
            done = _publish(name, base, fresh, cause, shelf)
        except (Unfit, DataError) as error:
            done = Refit(kept=str(error))
    if answers:
        rows = (
            spell if fitted == answers else Spell(base, progress, pieces, answers, [])
        ).lesson_rows
        for each in versions:
            _complete_lessons(each, answers, LessonRows(base.detector.sensors, rows), shelf)
    return done


def _unlearned(answers: list[Answer], pieces: dict[str, Stretch]) -> list[Answer]:
    """Those that at least the second half of these rows follow."""
    stamps = [int(stamp) for piece in pieces.values() for stamp in piece.stamps[[0, -1]]]
    middle = (min(stamps) + max(stamps)) // 2 if stamps else 0
    return [answer for answer in answers if not answer.is_learned and answer.at < middle]


def _publish(name: str, base: Model, fresh: Model, cause: str, shelf: Shelf) -> Refit:
    """With the lessons that the model has by then, unless it has got another fit meanwhile."""
    while current := shelf.current(name):
        before = Ledger.of(shelf, name, current)
        held = before.model
        if (held.fit, held.origin) != (base.fit, base.origin):
            break
        ledger = Ledger.fitted(shelf, name, fresh)
        ledger.carry_over(before)
        if base.is_mature and ledger.lost:
            return Refit(kept=f"it could not learn {', '.join(ledger.lost)} again")
        version, blobs = ledger.version(cause, "worker", summary(fresh))
        try:
            shelf.publish(name, version, blobs, after=current.number)
        except Outdated:
            continue
        return Refit(version.effect, lost=len(ledger.lost))
    return Refit()


def _complete_lessons(name: str, answers: list[Answer], rows: LessonRows, shelf: Shelf) -> None:
    """The rows that followed a verdict become a lesson under its id, to be retracted with it."""
    while current := shelf.current(name):
        ledger = Ledger.of(shelf, name, current)
        wanting = {answer.id for answer in ledger.model.answers if not answer.is_learned}
        if not (held := [answer for answer in answers if answer.id in wanting]):
            return
        effect = ledger.complete(held, rows)
        cause = f"rows after {', '.join(answer.id for answer in held)}"
        try:
            shelf.publish(name, *ledger.version(cause, "worker", effect), after=current.number)
        except Outdated:
            continue
        return
