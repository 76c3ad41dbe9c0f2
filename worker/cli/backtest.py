"""`plantwatch backtest`"""

from argparse import Namespace

from worker.cli.output import say
from worker.config.load import load
from worker.files.reader import read
from worker.pipeline.backtest import backtest
from worker.pipeline.model import Release
from worker.pipeline.training import summary, train
from worker.report.scores import write_csv
from worker.times import to_stamp, to_text


def run(options: Namespace) -> None:
    config = load(options.config)
    ignore = [name for names in options.ignore for name in names.split(",")]
    asset = options.asset or options.test[0].stem
    kind = config.class_of(asset)
    model = train([read(path, ignore).samples() for path in options.train], config, kind)
    say(f"fitted {summary(model)}")
    release = Release(kind.model_of(asset), 1, "", model)
    result = backtest(asset, read(options.test[0], ignore).samples(), release, config, kind)
    if options.out:
        write_csv(result, options.out)
    for event in result.events:
        why = event.sensors[0].explanation if event.event != "cleared" else ""
        say(f"{to_text(to_stamp(event.ts))}  {event.event:7}  {event.severity:8}  {why}")
