"""Every command and flag."""

import argparse
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

_ONE_OR_PICK = "name the asset, or pick one of several"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._negative_number_matcher = re.compile(r"-\d")  # So that -04:00 is a value.

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="plantwatch", description="Explained alarms for plant equipment on Kafka.")
    root.add_argument("--version", action="version", version=version("plantwatch"))
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *examples: str) -> argparse.ArgumentParser:
        sub = _command(commands, name, summary, *(f"{name} {each}" for each in examples))
        if name != "demo":
            _config_flag(sub)
        return sub

    demo = command("demo", "Watch a simulated fleet on embedded Kafka and Redis.", "--keep")
    _flag(demo, "--keep", "keep running, and print the addresses")
    command("run", "Run the worker.", "--config config.yaml")
    command(
        "simulate",
        "Send a simulated fleet to the sensors topic, until stopped.",
        "--config config.yaml",
    )
    command("check", "Check the configuration and the connections.", "--config config.yaml")
    _inspect(
        command(
            "inspect",
            "Say how files or a topic are read, and how good their data is.",
            "export.csv --timezone Europe/Berlin",
            "--topic --config config.yaml",
        )
    )
    _backtest(
        command(
            "backtest",
            "Show what the worker would make of files, with no services.",
            "export.csv --train-until 2026-03-01 --report report.html",
            "--train healthy.csv --test later.csv --context ambient --out scores.csv",
        )
    )

    fit = command(
        "fit",
        "Fit a model on healthy data and publish it to Redis.",
        "export.csv --model pump --exclude 2026-02-02/2026-02-09",
    )
    _files(fit, "+", "healthy data")
    _flag(fit, "--model", "its name, as in assets[].model", "NAME", required=True)
    _flag(fit, "--asset", "fit on this one of several assets", "NAME")
    _training_flags(fit)
    _file_flags(fit)

    replay = command("replay", "Send files to the sensors topic.", "later.csv --asset pump-1")
    _files(replay, "+", "the data to send")
    _flag(replay, "--asset", _ONE_OR_PICK, "NAME")
    _file_flags(replay)

    _alarms(
        command(
            "alarms",
            "List past and open alarms, or explain one.",
            "--open",
            "ALARM_ID --report alarm.html",
        )
    )
    _feedback(
        command(
            "feedback",
            "Send an operator's verdict, and print the answer.",
            "normal --alarm-id ALARM_ID --ticket MNT-42",
            "serviced --asset pump-4 --start 2026-03-02T14:00Z",
        )
    )
    assets = command(
        "assets",
        "List the assets, those that need a person first. Show one, or remove it.",
        "pump-4",
        "remove pump-4",
    )
    assets.usage = "%(prog)s [-h] [--config FILE] [NAME | remove NAME]"
    assets.add_argument(
        "name", nargs="?", metavar="NAME", help="show its state, calibration and history"
    )
    assets.add_argument(
        "removed",
        nargs="?",
        metavar="remove NAME",
        help="end its alarm, and drop its record and any model that is its alone",
    )
    _models(
        command("models", "List, export, import, refit, roll back and delete models.", "list pump")
    )
    return root


def _command(among: Any, name: str, summary: str, *examples: str) -> argparse.ArgumentParser:
    sub: argparse.ArgumentParser = among.add_parser(
        name,
        help=summary,
        description=summary,
        epilog="\n  plantwatch ".join(["example" + "s" * bool(examples[1:]) + ":", *examples]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    return sub


def _flag(
    sub: Any, name: str, text: str, value: str | list[str] | None = None, **more: Any
) -> None:
    """`value` names what it takes, or lists the choices. Without one it is a switch."""
    kind = (
        {"choices" if isinstance(value, list) else "metavar": value}
        if value
        else {"action": "store_true"}
    )
    sub.add_argument(name, help=text, **kind, **more)


def _list_flag(sub: Any, name: str, text: str, value: str) -> None:
    _flag(sub, name, text, value, action="append", default=[])


def _files(sub: argparse.ArgumentParser, count: str, text: str) -> None:
    sub.add_argument("files", nargs=count, default=[], type=Path, metavar="FILE", help=text)


def _config_flag(sub: argparse.ArgumentParser, **more: Any) -> None:
    _flag(
        sub, "--config", "the configuration (default: built-in values)", "FILE", type=Path, **more
    )


def _inspect(sub: argparse.ArgumentParser) -> None:
    _files(sub, "*", "exports")
    _flag(
        sub,
        "--topic",
        "sample this topic, or with no name topics.sensors",
        "NAME",
        nargs="?",
        const="",
    )
    _flag(sub, "--messages", "how many of its latest to take (2000)", "N", type=int, default=2_000)
    _flag(sub, "--json", "print all of it as JSON")
    _file_flags(sub)


def _backtest(sub: argparse.ArgumentParser) -> None:
    _files(sub, "*", "the data to score. With no training data, its first rows are learned")
    for name, text in (("--train", "healthy data"), ("--test", "the data to score, as FILE")):
        _flag(sub, name, text, "FILE", default=[], nargs="+", action="extend", type=Path)
    _flag(sub, "--report", "write one page with the verdict and charts", "HTML", type=Path)
    _flag(sub, "--out", "write a line for each row", "CSV", type=Path)
    _flag(sub, "--alarms", "write the alarm events as JSON lines", "FILE", type=Path)
    _flag(sub, "--feedback", "give these verdicts at their times: CSV or JSON", "FILE", type=Path)
    _flag(sub, "--asset", _ONE_OR_PICK, "NAME")
    _flag(sub, "--label", "a column that is 0 on healthy rows, to count what is caught", "COL")
    _flag(sub, "--sensitivity", "from 0.25 to 4. At 2, half the deviation alarms", "X", type=float)
    _training_flags(sub)
    _file_flags(sub)


def _training_flags(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("training")
    _flag(group, "--train-until", "train on the rows before this time", "TIME")
    _list_flag(group, "--exclude", "leave this span out of training, up to its end", "START/END")
    _list_flag(group, "--context", "sensors that explain others and never alarm", "COL,COL")


def _file_flags(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("reading files")
    _list_flag(
        group, "--columns", "take only these sensors: names, or patterns such as 'P1_*'", "COL,COL"
    )
    _list_flag(group, "--ignore", "leave these columns or tags out: names or patterns", "COL,COL")
    _list_flag(group, "--rename", "read a sensor under another name", "OLD=NEW")
    _list_flag(group, "--missing", "values that mean none, such as -9999", "V,V")
    _list_flag(group, "--good", "the quality flags that mean good", "V,V")
    for role, text in (
        ("time", "each row's time"),
        ("asset", "which machine a row is of"),
        ("tag", "the sensor's name, in a long export"),
        ("value", "the value, in a long export"),
        ("quality", "each row's quality flag"),
    ):
        _flag(group, f"--{role}-column", f"the column that holds {text}", "COL")
    _flag(group, "--header-row", "the row of the names, from 1, or 0 for none", "N", type=int)
    _flag(group, "--date-order", "of day, month and year in 01/02/03", ["dmy", "mdy", "ymd"])
    _flag(
        group,
        "--timezone",
        "of times that name none, and of the report: Europe/Berlin, -04:00",
        "ZONE",
    )
    _flag(group, "--decimal", "the decimal mark", ["point", "comma"])
    _flag(group, "--separator", "between cells: one character, or tab", "CHAR")
    _flag(group, "--encoding", "of the text, such as cp1251", "NAME")
    _flag(group, "--sheet", "of a workbook (default: the longest)", "NAME")


def _alarms(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("alarm_id", nargs="?", metavar="ALARM_ID", help="the one to explain")
    _flag(sub, "--asset", "only these assets, as in pump-*", "PATTERN")
    _flag(sub, "--open", "only those not cleared yet")
    _flag(sub, "--limit", "the latest N (50)", "N", type=int, default=50)
    _flag(sub, "--report", "write a page on ALARM_ID", "HTML", type=Path)
    _flag(sub, "--timezone", "of that page (UTC)", "ZONE")


def _feedback(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "verdict",
        choices=["normal", "anomaly", "serviced", "retract"],
        help="a false alarm, a real fault, an overhaul, or taking one of those back",
    )
    _flag(sub, "--alarm-id", "the alarm that it answers", "ID")
    _flag(sub, "--asset", "in place of an alarm: with --start, and --end unless serviced", "NAME")
    _flag(sub, "--start", "of the span that it is about, or when the overhaul ended", "TIME")
    _flag(sub, "--end", "of that span", "TIME")
    _flag(sub, "--retracts", "the feedback to take back", "ID")
    _flag(sub, "--id", "an id takes effect once (default: a new one)", "ID")
    _flag(sub, "--label", "a few words on what it was", "TEXT")
    _flag(sub, "--author", "who says so (default: your login name)", "NAME")
    _flag(sub, "--ticket", "the ticket that it belongs to, or whose feedback to take back", "KEY")
    _flag(sub, "--scope", "teach the shared model, or this asset alone", ["model", "asset"])
    _flag(sub, "--force", "override the guard")
    _flag(sub, "--wait", "seconds to wait for the answer (60)", "S", type=float, default=60)


def _models(models: argparse.ArgumentParser) -> None:
    models.set_defaults(action="list", name=None)
    actions = models.add_subparsers(dest="action", metavar="ACTION")

    def action(name: str, summary: str, example: str) -> argparse.ArgumentParser:
        sub = _command(actions, name, summary, f"models {name} {example}")
        _config_flag(sub, default=argparse.SUPPRESS)
        if name != "commission":
            count = "?" if name == "list" else None
            sub.add_argument("name", metavar="MODEL", nargs=count, help="the model's name")
        return sub

    action("list", "Show each kept version's cause, author and effect (the default).", "pump")
    for name, summary in (
        ("export", "Write the current version to a file."),
        ("import", "Publish an exported file as a new version."),
    ):
        action(name, summary, "pump pump.model").add_argument(
            "file", type=Path, help="the model file"
        )
    rollback = action("rollback", "Publish an earlier version again.", "pump 3")
    rollback.add_argument("version", type=int, help="its number")
    action("delete", "Delete a model that no asset uses, with all its versions.", "old-pump")
    refit = action(
        "refit",
        "Fit anew on a healthy time range that Kafka still holds.",
        "pump --asset pump-1 --start 2026-01-01T00:00Z --end 2026-01-08T00:00Z",
    )
    _flag(
        refit,
        "--asset",
        "whose rows to fit on: one or more",
        "NAME",
        required=True,
        action="append",
    )
    _flag(refit, "--start", "of the range", "TIME", required=True)
    _flag(refit, "--end", "of the range", "TIME", required=True)
    action(
        "commission",
        "After Redis lost data, allow assets to be learned as healthy again.",
        "--config config.yaml",
    )
