"""`plantwatch backtest`"""

import logging
from argparse import Namespace

import numpy as np

from worker.cli import reading
from worker.cli.output import say, time_text
from worker.config.load import load
from worker.config.schema import Config
from worker.errors import UserError
from worker.files.assets import chosen, spelled_as
from worker.files.quality import assess
from worker.files.table import Table
from worker.pipeline.backtest import backtest
from worker.pipeline.model import Release
from worker.pipeline.training import summary, train
from worker.report.figures import Labels, detection
from worker.report.scores import write_csv
from worker.report.section import Section

log = logging.getLogger(__name__)


def run(options: Namespace) -> None:
    config, files = load(options.config), reading.files(options)
    healthy = [_without_labels(table, options.label)[0] for table in files.tables(options.train)]
    tests = chosen(files.tables(options.test), options.asset, options.test[0].stem)
    files.check_ignored()
    for path in filter(None, (options.out, options.report)):
        if path.exists() and any(map(path.samefile, files.notes)):
            raise UserError(f"{path} is one of the input files")
        path.touch()  # Fail before the long part.
    releases: dict[tuple[str | None, ...], Release] = {}
    progress, sections = reading.Progress("scoring", sum(len(t.stamps) for t in tests)), []
    while tests:
        table, labels = _without_labels(tests.pop(0), options.label)
        if options.label and labels is None:
            raise UserError(f"--label names {options.label}, which is no column of the test data")
        asset = str(table.asset)
        release = _release(asset, healthy, releases, config)
        table = spelled_as(table, release.model.detector.sensors)
        if not set(table.sensors) & set(release.model.detector.sensors):
            raise UserError("the test data holds none of the sensors of the training data")
        healthy = healthy if tests else []  # A large file should not stay in memory.
        quality, samples = assess([table]), table.samples()
        del table
        result = backtest(asset, samples, release, config, config.class_of(asset), progress)
        sections.append(Section(result, release, quality, labels))
        _tell(sections[-1])
    if options.out:
        write_csv([section.run for section in sections], options.out)
    if options.report:
        from worker.report.page import write_page

        notes = [
            f"{path.name}: {warning}"
            for path, found in files.notes.items()
            for warning in found.warnings
        ]
        write_page(
            f"Backtest of {', '.join(path.name for path in options.test)}",
            sections,
            notes,
            options.report,
        )


def _without_labels(table: Table, name: str | None) -> tuple[Table, Labels | None]:
    if name is None or (column := table.column(name)) is None:
        return table, None
    values = table.values[:, column]
    return table.without(column), Labels(table.stamps, np.isfinite(values) & (values != 0))


def _release(
    asset: str, healthy: list[Table], fitted: dict[tuple[str | None, ...], Release], config: Config
) -> Release:
    """Fitted on the assets that share this one's model, or on all if there are none."""
    kind = config.class_of(asset)
    name = kind.model_of(asset)
    own = [
        t for t in healthy if t.asset and config.class_of(t.asset).model_of(t.asset) == name
    ] or healthy
    if (key := (kind.match, *(table.asset for table in own))) not in fitted:
        reading.before_fitting(own)
        model = train([spelled_as(table, own[0].sensors).samples() for table in own], config, kind)
        say(f"fitted for {name}: {summary(model)}")
        fitted[key] = Release(name, 1, "", model)
    return fitted[key]


def _tell(section: Section) -> None:
    run = section.run
    for event in run.events:
        kind = "finding" if event.reason == "finding" else event.event
        why = event.sensors[0].explanation if event.event != "cleared" else ""
        say(f"{time_text(event.ts)}  {kind:7}  {event.severity:8}  {why}".rstrip())
    if not run.ready.any():
        log.warning("%s was never scored: no stretch of its rows outlasts the warm-up", run.asset)
    say(
        f"{run.asset}: {len(section.episodes)} alarm(s); {section.scored:.0%} of rows scored, "
        f"{section.in_alarm:.1%} in alarm"
    )
    if section.labels:
        say("; ".join(f"{name} {value}" for name, value in detection(run, section.labels).items()))
