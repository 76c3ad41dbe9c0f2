"""Messages for each CPU second while catching up, beside a bare loop, Bytewax and Quix Streams."""

import argparse
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple
from uuid import uuid4

from confluent_kafka.admin import NewTopic

from bench import rig
from bench.measures import print_table
from tests.servers.site import Site

_SETTLED = 0.4
"""The share of the messages that is left unmeasured: start-up, and each asset's warm-up."""


class Load(NamedTuple):
    assets: int
    sensors: int
    messages: int
    shared: bool = True
    workers: int = 1


LOADS = [
    Load(100, 8, 3_000_000),
    Load(10_000, 8, 4_000_000),
    Load(100, 8, 2_000_000, workers=2),
    Load(100, 8, 2_000_000, shared=False),
    Load(10_000, 8, 1_500_000, shared=False),
    Load(100, 2, 3_000_000),
    Load(100, 50, 400_000),
    Load(100, 300, 50_000),
]
_QUIX_MESSAGES = 100_000


def rate(pids: list[int], progress: Callable[[], int], total: int) -> float:
    marks = []
    for target in (_SETTLED * total, total):
        while (seen := progress()) < target:
            pass
        marks.append((seen, sum(map(rig.cpu_seconds, pids))))
    return (marks[1][0] - marks[0][0]) / (marks[1][1] - marks[0][1])


def peer(name: str, python: Path, site: Site, total: int) -> float:
    script = Path(__file__).with_name("peers.py").absolute()
    command = [
        python.absolute(),
        script,
        name,
        site.kafka_address,
        site.topics["sensors"],
        f"g{uuid4().hex}",
    ]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, cwd=site.folder
    ) as process:
        try:
            return rate([process.pid], lambda: int(process.stdout.readline()), total)
        finally:
            process.kill()


def plantwatch(site: Site, load: Load) -> tuple[float, float]:
    """Its rate, and a worker's peak memory. Each run is a new group, with no checkpoints."""
    for name in site.redis.client.scan_iter("plantwatch:partition:*", 10_000):
        site.redis.client.delete(name)
    site.configure(kafka={"group": uuid4().hex})
    workers = [site.start() for _ in range(load.workers)]
    scraped = time.monotonic()

    def progress() -> int:
        nonlocal scraped
        time.sleep(0.1)
        if time.monotonic() - scraped > 15:  # As Prometheus would.
            scraped = time.monotonic()
            for worker in workers:
                worker.get("/metrics")
        return sum(map(rig.consumed, workers))

    found = rate([worker.process.pid for worker in workers], progress, load.messages)
    for worker in workers:
        worker.get("/metrics")
    memory = max(rig.megabytes(worker.process.pid) for worker in workers)
    for worker in workers:
        assert worker.stop() == 0
    return found, memory


def measure(loads: list[Load], python: Path, repeats: int) -> Iterator[list[str]]:
    with rig.servers() as servers:
        for load in loads:
            with rig.new_site(*servers) as site:
                site.admin.create_topics([NewTopic(f"{site.topics['sensors']}-peers", 1)])
                fleet = rig.Fleet(load.assets, load.sensors)
                fleet.publish(site, load.shared)
                fleet.send(site, range(load.messages // load.assets))
                totals = {"bare": load.messages}
                if load == LOADS[0]:
                    totals |= {"bytewax": load.messages // 5, "quix": _QUIX_MESSAGES}
                runs = [
                    (
                        *plantwatch(site, load),
                        *(
                            peer(n, Path(sys.executable) if n == "bare" else python, site, total)
                            for n, total in totals.items()
                        ),
                    )
                    for _ in range(repeats if load in LOADS[:2] else 1)
                ]
                ours, memory, *others = map(median, zip(*runs, strict=True))
                ratios = [f"{other / 1e3:.0f}k ({ours / other:.2f}×)" for other in others]
                yield [
                    f"{load.assets:,} × {load.sensors}, {'shared' if load.shared else 'own'}"
                    + f", {load.workers} workers" * (load.workers > 1),
                    f"{ours / 1e3:.1f}k",
                    *[*ratios, "", ""][:3],
                    f"{memory:.0f} MB",
                    f"{site.redis.client.info()['used_memory'] / 1e6:.0f} MB",
                ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=Path, default=Path(sys.executable), help="their Python")
    parser.add_argument("--repeats", type=int, default=3, help="of the first two loads")
    parser.add_argument("loads", type=int, nargs="*", help=f"0 to {len(LOADS) - 1} (all)")
    options = parser.parse_args()
    loads = [LOADS[k] for k in options.loads] or LOADS
    header = ["Assets × sensors, model", "Plantwatch", "Bare loop", "Bytewax", "Quix Streams"]
    print_table([*header, "Worker", "Redis"], measure(loads, options.peers, options.repeats))


if __name__ == "__main__":
    main()
