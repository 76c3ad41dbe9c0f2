"""`plantwatch demo`"""

from argparse import Namespace

from worker.cli.output import say
from worker.demo.stage import Stage
from worker.demo.story import tell


def run(options: Namespace) -> None:
    say("Starting embedded Kafka and Valkey, and one real worker (the first start compiles)...")
    with Stage.built() as stage:
        tell(stage, say, keep=options.keep)
