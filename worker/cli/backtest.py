"""`plantwatch backtest`"""

import glob
import logging
from argparse import Namespace
from pathlib import Path

import msgspec
import numpy as np
from msgspec import structs

from worker import logs
from worker.backtest.run import backtest
from worker.cli import reading, training
from worker.cli.output import say, time_text
from worker.config.schema import AssetClass, Config
from worker.errors import UserError
from worker.files import verdicts
from worker.files.assets import Files, chosen, spelled_as
from worker.files.quality import assess
from worker.files.table import Hints, Table, plain
from worker.messages import Feedback, FeedbackResult
from worker.report import coverage
from worker.report.figures import Labels, detection
from worker.report.scores import write_csv
from worker.report.section import Section, Span
from worker.stream.warmup import compile_if_new
from worker.times import EARLIEST, to_text
from worker.training.fitting import standing_after, summary, train
from worker.training.model import Release

_Fitted = dict[tuple[str | None, ...], tuple[Release, Span]]

log = logging.getLogger(__name__)


def run(options: Namespace) -> None:
    config = reading.configuration(options)
    files, paths = reading.files(options, config), options.files + options.test
    if not paths:
        raise UserError("there is nothing to score: give a FILE, or --test FILE after --train")
    with logs.recorded(logging.WARNING) as warnings:
        sections, unscored = _sections(options, config, files, paths)
    for section in sections:
        _tell(section)
    if options.out:
        write_csv([section.run for section in sections], options.out)
    if options.alarms:
        events = sorted((e for section in sections for e in section.run.events), key=lambda e: e.ts)
        options.alarms.write_bytes(b"".join(msgspec.json.encode(event) + b"\n" for event in events))
    if options.report:
        from worker.report.page import write_page

        read = [
            f"{path.name}: {text}" for path, own in files.notes.items() for text in own.warnings
        ]
        title = f"Backtest of {', '.join(path.name for path in paths)}"
        zone = reading.zone(options, config, files)
        write_page(title, sections, warnings + read, zone, options.report, unscored)


def _sections(
    options: Namespace, config: Config, files: Files, paths: list[Path]
) -> tuple[list[Section], list[str]]:
    """Also the assets that never got a model."""
    healthy, tests = _tables(options, config, files, paths)
    for name in (str(table.asset) for table in tests if config.assets):
        if config.class_of(name) not in config.assets:
            log.warning("no entry under `assets` matches %r: --asset gives it another name", name)
    config = config if healthy else _commissioning(tests, config)
    local = structs.replace(config.input, timezone=reading.zone(options, config, files))
    config = structs.replace(config, input=local)
    config = training.configured(config, options, healthy + tests)
    given = _verdicts(options, config, tests)
    compile_if_new()
    fitted: _Fitted = {}
    releases, feeds, about, spelling = {}, {}, {}, tests[0].sensors
    while tests:
        table, labels = _without_labels(tests.pop(0), options.label)
        if options.label and labels is None:
            raise UserError(f"--label names {options.label}, which is no column of the test data")
        asset, span, doubts = str(table.asset), None, []
        if healthy:
            releases[asset], span = _release(asset, healthy, fitted, config)
            spelling = list(releases[asset].model.detector.sensors)
        else:
            reading.before_fitting([table])
        table = spelled_as(table, spelling)
        if healthy:
            doubts = coverage.of_input(table, healthy, releases[asset].model)
        feeds[asset] = table.samples().in_time_order()
        for earlier in (t for t in healthy if options.train_until and t.asset == asset):
            last = spelled_as(earlier, spelling).samples()
            standing = standing_after(last, releases[asset].model, config.class_of(asset))
            feeds[asset] = feeds[asset].after(standing)
        healthy = healthy if tests else []  # A large file should not stay in memory.
        about[asset] = assess([table], to_fit=False), labels, span, doubts
        del table
    progress = reading.Progress("scoring", sum(map(len, feeds.values())))
    runs = backtest(
        *(feeds, releases, config, progress, _tell_fit),
        details=bool(options.report),
        verdicts=given,
        on_answer=_tell_answer,
    )
    sections = [Section(run, config, *about.pop(run.asset), options.exclude) for run in runs]
    return sections, list(about)


def _verdicts(options: Namespace, config: Config, tests: list[Table]) -> list[tuple[int, Feedback]]:
    if not options.feedback:
        return []
    hints = Hints(timezone=config.input.timezone, date_order=options.date_order)
    only_asset = None if tests[1:] else tests[0].asset
    is_dated = tests[0].stamps[0] >= EARLIEST
    return verdicts.read(options.feedback, hints, config.tickets.verdicts, only_asset, is_dated)


def _tables(
    options: Namespace, config: Config, files: Files, paths: list[Path]
) -> tuple[list[Table], list[Table]]:
    """To train on, and to score."""
    if options.train and options.train_until:
        raise UserError("--train-until splits one record: give its files without --train")
    if options.exclude and not (options.train or options.train_until):
        raise UserError("--exclude leaves a span out of training: add --train-until or --train")
    healthy = files.tables(options.train)
    tests = chosen(files.tables(paths), options.asset, paths[0].stem)
    files.check_ignored()
    zone = reading.zone(options, config, files)
    for path in filter(None, (options.out, options.report, options.alarms)):
        inputs = [*files.notes, *filter(None, [options.feedback])]
        if path.exists() and any(map(path.samefile, inputs)):
            raise UserError(f"{path} is one of the input files")
        path.touch()  # Fail before the long part.
    if options.train_until:
        last = to_text(max(int(table.stamps[-1]) for table in tests))
        until = training.stamp_of(options.train_until, "--train-until", zone)
        healthy, tests = training.split(tests, until)
        if not tests:
            raise UserError(f"--train-until leaves nothing to score: the data ends at {last}")
    healthy = [_without_labels(table, options.label)[0] for table in healthy]
    return training.without_excluded(healthy, options, zone), tests


def _without_labels(table: Table, name: str | None) -> tuple[Table, Labels | None]:
    if name is None or (column := table.column(name)) is None:
        return table, None
    values = table.values[:, column]
    return table.without(column), Labels(table.stamps, np.isfinite(values) & (values != 0))


def _commissioning(tables: list[Table], config: Config) -> Config:
    """Assets that the configuration leaves open share a model if they have the same sensors."""
    fleets: dict[frozenset[str], list[str]] = {}
    for table in tables:
        if config.class_of(str(table.asset)) not in config.assets:
            fleets.setdefault(frozenset(map(plain, table.sensors)), []).append(str(table.asset))
    shared = [assets for assets in fleets.values() if len(assets) > 1]
    classes = [
        AssetClass(match=glob.escape(asset), model=f"fleet-{number}" if shared[1:] else "fleet")
        for number, assets in enumerate(shared, 1)
        for asset in assets
    ]
    commissioning = structs.replace(config.commissioning, enabled=True)
    return structs.replace(config, assets=config.assets + classes, commissioning=commissioning)


def _tell_fit(release: Release, stamp: int) -> None:
    what = f"{release.name} version {release.version}"
    say(f"{to_text(stamp)}  fitted {what}: {summary(release.model)}")


def _tell_answer(result: FeedbackResult, stamp: int) -> None:
    say(f"{to_text(stamp)}  {result.id} {result.status}: {result.reason}")


def _release(
    asset: str, healthy: list[Table], fitted: _Fitted, config: Config
) -> tuple[Release, Span]:
    """Fitted on the assets that share this one's model, or on all if there are none."""
    kind = config.class_of(asset)
    name = kind.model_of(asset)
    own = [t for t in healthy if t.asset and config.model_of(t.asset) == name] or healthy
    if (key := (kind.match, *(table.asset for table in own))) not in fitted:
        reading.before_fitting(own)
        feeds = {t.asset or asset: spelled_as(t, own[0].sensors).samples() for t in own}
        with training.progress(own):
            model = train(feeds, config, kind)
        say(f"fitted for {name}: {summary(model)}")
        fitted[key] = Release(name, 1, "", model), Span.of(own)
    return fitted[key]


def _tell(section: Section) -> None:
    run = section.run
    for event in run.events:
        kind = event.reason if event.event == "updated" and event.reason else event.event
        why = event.sensors[0].explanation if event.event != "cleared" else event.words
        grade = "gauge" if event.kind == "instrument" else event.severity
        say(f"{time_text(event.ts)}  {kind:8}  {grade:8}  {why}".rstrip())
    if run.open_words:
        say(f"{run.asset} is still in alarm: {run.open_words}")
    for doubt in section.doubts:
        say(f"{run.asset}: {'WARNING: ' * doubt.is_grave}{doubt.text}")
    say(
        f"{run.asset}: {len(section.episodes)} alarm(s); {section.scored:.0%} of rows scored, "
        f"{section.in_alarm:.1%} in alarm"
    )
    if section.labels:
        say("; ".join(f"{name} {value}" for name, value in detection(run, section.labels).items()))
