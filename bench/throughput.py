"""Messages for each CPU second, beside a bare loop, Bytewax and Quix Streams."""

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import NamedTuple
from uuid import uuid4

from confluent_kafka.admin import NewTopic

from bench import rig
from bench.measures import print_table
from tests.servers.site import Site, Worker

_SETTLED = 0.4
"""The share of a backlog that is left unmeasured: start-up, and each asset's warm-up."""

_FIRST_ROWS = 400  # Enough for a calibration, and to fill each asset's window and buffer.
_LIVE_S = 105  # Seven scrapes, and three rounds of checkpoints.


class Load(NamedTuple):
    """A live load is `messages` a second. Any other is a backlog of so many."""

    assets: int
    sensors: int
    messages: int
    models: str = "shared"
    live: bool = False
    kinds: int = 1


class Run(NamedTuple):
    rate: float
    idle_megabytes: float
    megabytes: float
    redis_megabytes: float
    bare: float
    bytewax: float = 0
    quix: float = 0


PARTS = "shared, calibrations"
WITH_PEERS = Load(100, 8, 3_000_000)
LOADS = [
    Load(10_000, 8, 30_000, live=True),
    Load(10_000, 8, 30_000, live=True, kinds=20),
    Load(10_000, 8, 30_000, "own", live=True),
    WITH_PEERS,
    Load(100, 8, 2_000_000, "own"),
    Load(100, 2, 3_000_000),
    Load(100, 50, 500_000),
    Load(100, 300, 60_000),
    Load(10_000, 8, 30_000, PARTS, live=True),
]
_QUIX_MESSAGES = 100_000


def rate(pid: int, progress: Callable[[], int], total: int) -> float:
    marks = []
    for target in (_SETTLED * total, total):
        while (seen := progress()) < target:
            pass
        marks.append((seen, rig.cpu_seconds(pid)))
    return (marks[1][0] - marks[0][0]) / (marks[1][1] - marks[0][1])


@contextmanager
def peer(name: str, python: Path, site: Site, group: str) -> Iterator[subprocess.Popen]:
    script = Path(__file__).with_name("peers.py").absolute()
    command = [python.absolute(), script, name, site.kafka_address, site.topics["sensors"], group]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, cwd=site.folder
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def peer_on_backlog(name: str, python: Path, site: Site, total: int) -> float:
    with peer(name, python, site, f"g{uuid4().hex}") as process:
        return rate(process.pid, lambda: int(process.stdout.readline()), total)


def on_backlog(site: Site, load: Load, python: Path, idle_megabytes: float) -> Run:
    """Each run is a new group, with no checkpoints."""
    for name in site.redis.client.scan_iter("plantwatch:partition:*", 10_000):
        site.redis.client.delete(name)
    site.configure(kafka={"group": uuid4().hex})
    worker, scraper = site.start(), rig.Scraper()

    def progress() -> int:
        scraper.wait([worker], 0.1)
        return rig.consumed(worker)

    ours = rate(worker.process.pid, progress, load.messages)
    sizes = stopped(site, worker)
    others = [peer_on_backlog("bare", Path(sys.executable), site, load.messages)]
    if load == WITH_PEERS:
        others.append(peer_on_backlog("bytewax", python, site, load.messages // 5))
        others.append(peer_on_backlog("quix", python, site, _QUIX_MESSAGES))
    return Run(ours, idle_megabytes, *sizes, *others)


def live(site: Site, fleet: rig.Fleet, load: Load, idle_megabytes: float) -> Run:
    """One worker takes the first rows. The next is measured, then the bare loop in its place."""
    worker, versions = site.start().ready(), "asset_model_version"
    fleet.send(site, range(_FIRST_ROWS))
    rig.until(lambda: rig.consumed(worker) >= _FIRST_ROWS * load.assets, [])
    rig.until(lambda: rig.total(worker.get("/metrics")[1], versions) == load.assets, [], 5)
    assert worker.stop() == 0
    worker, scraper, marks = site.start().ready(), rig.Scraper(), []
    with rig.Feed(site, fleet, load.messages, _FIRST_ROWS):
        for seconds in (10, _LIVE_S):
            scraper.wait([worker], seconds)
            marks.append((rig.consumed(worker), rig.cpu_seconds(worker.process.pid)))
        taken, used = (last - first for first, last in zip(*marks, strict=True))
        assert taken > 0.97 * _LIVE_S * load.messages, "the worker or the load fell behind"
        sizes = stopped(site, worker)
        with peer("bare", Path(sys.executable), site, site.config["kafka"]["group"]) as process:
            # Its windows are full by the time that it is measured.
            total = max(40 * load.messages, int(100 * load.assets / _SETTLED))
            bare = rate(process.pid, lambda: int(process.stdout.readline()), total)
    return Run(taken / used, idle_megabytes, *sizes, bare)


def stopped(site: Site, worker: Worker) -> tuple[float, float]:
    """Its peak memory, and that of Redis with its last checkpoint."""
    worker.get("/metrics")
    memory = rig.megabytes(worker.process.pid)
    assert worker.stop() == 0
    return memory, rig.redis_megabytes(site)


def runs(site: Site, load: Load, python: Path, repeats: int) -> list[Run]:
    fleet = rig.Fleet(load.assets, load.sensors, differ=load.models == PARTS, kinds=load.kinds)
    fleet.publish(site, shared=load.models != "own")
    site.configure(commissioning={"rows": _FIRST_ROWS})
    worker = site.start().ready()
    idle = rig.megabytes(worker.process.pid)
    worker.stop()
    if load.live:
        return [live(site, fleet, load, idle)]
    site.admin.create_topics([NewTopic(f"{site.topics['sensors']}-peers", 1)])
    fleet.send(site, range(load.messages // load.assets))
    return [on_backlog(site, load, python, idle) for _ in range(repeats)]


def measure(loads: list[Load], python: Path, repeats: int) -> Iterator[list[str]]:
    with rig.servers() as servers:
        for load in loads:
            with rig.new_site(*servers) as site:
                found = runs(site, load, python, repeats)
            run = Run(*map(median, zip(*found, strict=True)))
            others = run.bare, run.bytewax, run.quix
            each = (run.megabytes - run.idle_megabytes), run.redis_megabytes
            shares = [f" ({1e3 * size / load.assets:.1f} kB each)" * load.live for size in each]
            yield [
                f"{load.assets:,} × {load.sensors}, {load.models}"
                + f", {load.kinds} kinds" * (load.kinds > 1),
                f"live, {load.messages // 1_000}k a second" if load.live else "backlog",
                f"{run.rate / 1e3:.1f}k",
                *(f"{o / 1e3:.0f}k ({run.rate / o:.2f}×)" if o else "" for o in others),
                f"{run.megabytes:.0f} MB{shares[0]}",
                f"{run.redis_megabytes:.0f} MB{shares[1]}",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=Path, default=Path(sys.executable), help="their Python")
    parser.add_argument("--repeats", type=int, default=3, help="of each backlog")
    parser.add_argument("loads", type=int, nargs="*", help=f"0 to {len(LOADS) - 1} (all)")
    options = parser.parse_args()
    loads = [LOADS[k] for k in options.loads] or LOADS
    header = ["Assets × sensors, models", "Load", "Plantwatch", "Bare loop", "Bytewax"]
    header += ["Quix Streams", "Worker", "Redis"]
    print_table(header, measure(loads, options.peers, options.repeats))


if __name__ == "__main__":
    main()
