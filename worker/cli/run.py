"""`plantwatch run`"""

from argparse import Namespace

from worker import service
from worker.config.load import load


def run(options: Namespace) -> int:
    return service.run(load(options.config))
