"""A report as one HTML file that needs nothing else."""

import base64
import hashlib
from collections.abc import Sequence
from importlib.metadata import version
from importlib.resources import files
from itertools import compress
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from worker.report import charts, verdict
from worker.report.charts import Chart, Charts
from worker.report.clock import Clock
from worker.report.figures import detection
from worker.report.section import Episode, Section
from worker.training.fitting import summary
from worker.training.model import Tuning

_MOST_SECTIONS = 8
_MOST_EPISODES = 240  # On the page.
_LEADING_SENSORS = 4
_MOST_NAMED = 3  # Sensors of one alarm that get a chart.
_RECORD_POINTS, _ALARM_POINTS = 90_000, 50_000
"""Of all charts together. At 27 bytes a point, beside Plotly's 5 MB, a page stays under 10 MB."""
_POINTS_AN_ALARM = 1_500


def write_page(
    title: str,
    sections: list[Section],
    warnings: list[str],
    zone: str | None,
    path: Path,
    unscored: Sequence[str] = (),
) -> None:
    """All assets are listed, and those most in alarm are shown in full. `unscored` never got
    a model."""
    clock, ranked = Clock(zone), sorted(sections, key=lambda section: -section.in_alarm)
    templates = Environment(
        loader=PackageLoader("worker.report", ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    templates.filters |= {"time": clock.text, "local": clock.within, "count": "{:,}".format}
    templates.filters |= {"lasted": verdict.length, "percent": "{:.1%}".format}
    drawn: list[Chart] = [charts.fleet(ranked, clock)] if ranked[1:] else []
    shown = ranked[:_MOST_SECTIONS]
    details = [_details(section, len(shown), clock, drawn) for section in shown]
    scripts = [
        (files(package) / name).read_text(encoding="utf-8")
        for package, name in (
            ("plotly", "package_data/plotly.min.js"),
            ("worker.report", "charts.js"),
        )
    ]
    page = templates.get_template("page.html").render(
        title=title,
        version=version("plantwatch"),
        zone=clock.name,
        verdict=verdict.of(ranked, unscored, clock),
        unscored=unscored,
        sections=ranked,
        details=details,
        warnings=warnings,
        charts=drawn,
        scripts=scripts,
        digests=[base64.b64encode(hashlib.sha256(s.encode()).digest()).decode() for s in scripts],
    )
    path.write_text(page, encoding="utf-8", errors="replace", newline="\n")


def _details(section: Section, among: int, clock: Clock, drawn: list[Chart]) -> dict[str, Any]:
    """Its charts are added to `drawn`, and known by their place there."""
    run = section.run
    details: dict[str, Any] = {
        "section": section,
        "model": summary(run.release.model),
        "settings": _settings(section),
        "detection": detection(run, section.labels) if section.labels else {},
        "score": None,
    }
    if not section.scored:
        return details

    def place(chart: Chart) -> int:
        drawn.append(chart)
        return len(drawn) - 1

    def sensor(column: int, points: int, during: Episode | None = None) -> tuple[str, int]:
        steps = run.release.model.detector.traits.kinds.stepped[column]
        return "the step of " * bool(steps) + run.sensors[column], place(
            own.sensor(column, points, during)
        )

    own, points = Charts(section, clock), _RECORD_POINTS // among // (1 + _LEADING_SENSORS)
    longest = sorted(section.episodes, key=lambda episode: episode.span.start - episode.span.end)
    episodes = sorted(longest[: _MOST_EPISODES // among], key=lambda episode: episode.span)
    named = [_named(episode, run.sensors) for episode in episodes]
    each = min(_POINTS_AN_ALARM, _ALARM_POINTS // among // max(1, sum(map(len, named))))
    leading = own.leading()
    return details | {
        "score": place(own.score(points)),
        "episodes": [
            (episode, episode in longest[:2], [sensor(k, each, episode) for k in columns])
            for episode, columns in zip(episodes, named, strict=True)
        ],
        "sensors": [sensor(column, points) for column in leading[:_LEADING_SENSORS]],
        "evidence": place(own.evidence(leading)),
    }


def _named(episode: Episode, sensors: tuple[str, ...]) -> list[int]:
    """The first of each piece of news, and then the others of the first."""
    causes = [event.sensors[0] for event in episode.told] + episode.events[0].sensors[1:_MOST_NAMED]
    names = dict.fromkeys(cause.name for cause in causes if cause.name in sensors)
    return [sensors.index(name) for name in names][: 2 * _MOST_NAMED]


def _settings(section: Section) -> str:
    kind = section.config.class_of(section.run.asset)
    detector = section.run.release.model.tuned(Tuning.of(section.config, kind))
    settings, context = detector.settings, list(compress(detector.sensors, detector.traits.context))
    parts = [
        f"sensitivity {settings.sensitivity:g}",
        f"raised after {settings.on_delay} rows above the threshold",
        f"cleared after {settings.off_delay} below",
        f"context: {', '.join(context)}" if context else "no context sensors",
    ]
    return "; ".join(parts + [f"off when {kind.off}"] * bool(kind.off))
