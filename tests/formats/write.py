"""Adds a fixture for each stored format whose present version has none."""

from pathlib import Path

import numpy as np

from detector.feedback import verdicts
from detector.storage import codec
from tests.assets.watch import Watch
from tests.signals import START, pump
from worker.assets.record import Record
from worker.assets.states import State
from worker.config.schema import Config
from worker.intake.births import Birth, Declared
from worker.intake.samples import Samples
from worker.learning.ledger import ROWS, LessonRows
from worker.messages import FeedbackResult
from worker.rows.stretch import Stretch
from worker.store import alarms, archive, births, checkpoints, histories, records, services, tickets
from worker.store.models import RESULT, fitted
from worker.store.versions import VERSION, Lesson, digest_of
from worker.training import model as models
from worker.training.calibration import Service, learned
from worker.training.fitting import train
from worker.training.history import HistoryProgress

FOLDER = Path(__file__).parent
FORMATS = [
    *(codec.FORMAT, models.FORMAT, archive.FORMAT, ROWS, VERSION, RESULT),
    *(alarms.EVENT, alarms.EVIDENCE),
    *(checkpoints.POSITION, checkpoints.ASSET, checkpoints.SAMPLES),
    *(checkpoints.ANNOUNCED, checkpoints.SEGMENT),
    *(histories.PROGRESS, histories.PIECE, records.RECORD, services.SERVICES, births.BIRTHS),
    *(tickets.STATE, records.SUMMARY),
]


def path_of(stored, version):
    return FOLDER / f"{stored.name.replace(' ', '-')}.{stored.kind.decode()}.v{version}"


def rows(count, seed, size=0.0):
    return np.ascontiguousarray(pump(count, seed, slice(None), size)[:, :2])


def samples(values, first=0):
    stamps = (START + first + np.arange(len(values))) * 10**6
    return Samples.of_table(stamps, ["flow", "current"], values)


def examples():
    """A model that knows a regime (+0.4) and a fault (-0.4), and an asset that has the fault."""
    config = Config()
    base = train({"pump-1": samples(rows(200, 0))}, config, config.class_of(""))
    detector = verdicts.learn_normal(base.detector, rows(60, 1, 0.4)).model
    model = models.Model(
        verdicts.learn_anomaly(detector, rows(60, 2, -0.4), name="T-2").model,
        base.sampling,
        base.origin,
    )
    version, blobs = fitted(model, "anomaly T-2", "operator", "confirmed the fault")
    lesson = LessonRows(detector.sensors, rows(60, 2, -0.4))
    blobs[digest := digest_of(ROWS.pack(lesson))] = ROWS.pack(lesson)
    version.lessons = [
        Lesson("T-2", "anomaly", "T-2", digest, False, models.Tuning(2.0, None, 5, None, ()))
    ]
    release = models.Release("pump", 1, version.digest, model)
    watch, service = Watch(release, "pump-1", config), Service("T-3", START * 10**6, 1, 2.0)
    watch.feed(samples(rows(60, 3, -0.4)))
    results, kept = watch.results, models.Kept(rows(40, 5), 2)
    answers = (models.Answer("T-1", "pump-1", START * 10**6, sensors=("current",)),)
    return [
        *(
            model.detector,
            (codec.dump(model.detector), model.sampling, model.origin, answers, kept),
            (version, blobs),
            lesson,
        ),
        *(version, FeedbackResult("T-2", "applied", "confirmed the fault", "pump", 3)),
        *(results.events[0], results.evidence[0]),
        *(
            checkpoints.Position(60, 1),
            watch.roster.save(watch.asset),
            samples(rows(200, 4).round(2)),
        ),
        *(checkpoints.Announced(*results.events[0], 60), checkpoints.Segment(0, 60, 1, 2)),
        HistoryProgress("T-3", ("flow", "current"), 1e6, 57, 4_000, 3_900.0, [(1, 2)]),
        Stretch(samples(rows(40, 4)).stamps, rows(40, 4)),
        Record(service, (learned(rows(200, 5) * 1.05, 3, service, release),)),
        [service],
        [Birth(START * 10**6, (Declared("flow", 1, 10),), 3)],
        tickets.TicketState(START * 10**6, "normal", "0" * 20, "T-2/normal/1"),
        records.Summary("sensors", 0, State.MONITORED, "ok", "", 1.0, 60.0, 1, None, None),
    ]


if __name__ == "__main__":
    for stored, example in zip(FORMATS, examples(), strict=True):
        if not (path := path_of(stored, stored.version)).exists():
            path.write_bytes(stored.pack(example))
