"""Real servers, a made-up fleet, and readings of a process, for the speed benchmarks (Linux)."""

import math
import os
import re
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgspec
import numpy as np

from detector.support.arrays import Floats
from tests.servers.kafka import Kafka
from tests.servers.redis import Redis
from tests.servers.site import Site, Worker
from tests.signals import START
from worker.config.load import load
from worker.intake.samples import Samples
from worker.store.connection import Store
from worker.store.models import Models, fitted
from worker.training.fitting import train

PARTITIONS = 12
"""As in a sensors topic that Plantwatch makes."""

SCRAPE_S = 15

_MACHINES = 10
_WORDS = ["sensor", *(f"gauge{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")]


def plant(rows: int, sensors: int, seed: int = 0) -> Floats:
    """Noisy sensors that mix three slowly wandering loads."""
    random = np.random.default_rng(seed)
    kicks, fading = random.normal(0, 0.44, (3, rows + 60)), 0.9 ** np.arange(61)
    loads = np.array([np.convolve(kick, fading, "valid") for kick in kicks]).T
    mix = np.random.default_rng(0).normal(size=(3, sensors))
    return np.asarray(50 + loads @ mix + random.normal(0, 0.1, (rows, sensors))).round(3)


class Fleet:
    """Each asset plays the same long healthy record from a place of its own, at one row a second.

    If they `differ`, each reads it with the gains and offsets of one of ten machines. Each of
    their `kinds` has other names for its sensors.
    """

    def __init__(
        self, assets: int, sensors: int, differ: bool = False, start: int = START, kinds: int = 1
    ) -> None:
        self.sensors = [[f"{_WORDS[kind]}_{k}" for k in range(sensors)] for kind in range(kinds)]
        self.rows, self.start = plant(min(60_000, 3_000_000 // sensors), sensors, 1), start
        self.names, self._differ = [self.key(k).decode() for k in range(assets)], differ
        self._values = [
            [self.encoded(row, k) for row in self._read(self.rows, k % _MACHINES)]
            for k in range(math.lcm(kinds, _MACHINES if differ else 1))
        ]

    def key(self, asset: int) -> bytes:
        kinds = len(self.sensors)
        return b"pump-%d-%d" % (asset, asset % kinds) if kinds > 1 else b"pump-%d" % asset

    def encoded(self, row: Floats, asset: int = 0) -> bytes:
        names = self.sensors[asset % len(self.sensors)]
        return msgspec.json.encode(dict(zip(names, row.tolist(), strict=True)))

    def row(self, asset: int, second: int) -> int:
        return (asset * 37 % (len(self.rows) // 2) + second) % len(self.rows)

    def message(self, asset: int, second: int, values: bytes | None = None) -> tuple[bytes, bytes]:
        key = self.key(asset)
        values = values or self._values[asset % len(self._values)][self.row(asset, second)]
        return b'{"asset":"%b","ts":%d,"values":%b}' % (key, self.start + second, values), key

    def send(self, site: Site, seconds: range) -> None:
        for second in seconds:
            for asset in range(len(self.names)):
                site.produce("sensors", *self.message(asset, second))
        site.flush()

    def publish(self, site: Site, shared: bool) -> None:
        """A matured model for each kind, from 20,000 rows, or for each asset a copy of it."""
        suffixes = [f"-{k}" * (len(self.sensors) > 1) for k in range(len(self.sensors))]
        names = {f"pump-*{end}": f"pump{end}" if shared else "{asset}" for end in suffixes}
        site.configure(assets=[{"match": match, "model": name} for match, name in names.items()])
        config, rows = load(site.config_file), plant(20_000, len(self.sensors[0]))
        models, kinds = Models(Store(config.redis)), len(suffixes)
        for kind, sensors in enumerate(self.sensors):
            feeds = {
                f"sibling-{k}": Samples.of_table(
                    np.arange(len(own)) * 10**6, sensors, self._read(own, k)
                )
                for k, own in enumerate(np.split(rows, 5 if self._differ else 1))
            }
            version = fitted(train(feeds, config, config.class_of("")), "fit", "bench", "")
            for name in dict.fromkeys(map(config.model_of, self.names[kind::kinds])):
                models.replace(name, *version)

    def _read(self, rows: Floats, machine: int) -> Floats:
        gain, offset = np.random.default_rng(machine).normal(size=(2, len(self.sensors)))
        return (rows * (1 + 0.01 * gain) + 0.3 * offset).round(3) if self._differ else rows


class Feed:
    """While open, a thread sends one row of each asset in turn, at `rate` messages a second."""

    def __init__(self, site: Site, fleet: Fleet, rate: float, first_second: int) -> None:
        self.sent = first_second * len(fleet.names)
        self._site, self._fleet, self._rate = site, fleet, rate
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._run)

    def __enter__(self) -> "Feed":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        self._site.flush()

    def _run(self) -> None:
        site, fleet, start, first = self._site, self._fleet, time.monotonic(), self.sent
        assets, burst = len(fleet.names), max(1, int(self._rate / 500))
        while not self._stop.is_set():
            time.sleep(max(0, start + (self.sent - first) / self._rate - time.monotonic()))
            for k in range(self.sent, self.sent + burst):
                site.produce("sensors", *fleet.message(k % assets, k // assets))
            self.sent += burst
            site.producer.poll(0)


class Scraper:
    """Takes the workers' whole pages when they are due, as Prometheus would."""

    def __init__(self) -> None:
        self._due = time.monotonic() + SCRAPE_S

    def wait(self, workers: list[Worker], seconds: float) -> None:
        end = time.monotonic() + seconds
        while self._due < end:
            time.sleep(max(0, self._due - time.monotonic()))
            self._due += SCRAPE_S
            for worker in workers:
                worker.get("/metrics")
        time.sleep(max(0, end - time.monotonic()))


@contextmanager
def servers() -> Iterator[tuple[Path, Kafka, Redis]]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = Kafka(folder).start()
        stack.callback(broker.kill)
        redis = Redis(folder).start()
        stack.callback(redis.kill)
        yield folder, broker, redis


@contextmanager
def new_site(
    folder: Path, broker: Kafka, redis: Redis, partitions: int = PARTITIONS
) -> Iterator[Site]:
    """With the product's defaults, but for its addresses."""
    redis.client.flushall()
    site = Site(Path(tempfile.mkdtemp(dir=folder)), broker.address, redis, partitions=partitions)
    del site.config["stream"]
    site.configure(kafka={"client": {}})
    try:
        yield site
    finally:
        site.close()
        site.admin.delete_topics(list(site.topics.values()))


def cpu_seconds(pid: int) -> float:
    """Of all its threads and child processes."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    children = [
        child
        for task in Path(f"/proc/{pid}/task").glob("*/children")
        for child in task.read_text().split()
    ]
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK") + sum(
        cpu_seconds(int(c)) for c in children
    )


def megabytes(pid: int, which: str = "VmHWM") -> float:
    """The peak resident memory, or with VmRSS the present."""
    return int(re.findall(rf"{which}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1e3


def total(page: str, name: str) -> float:
    """The sum of a metric's series on a page. `name` may end with labels."""
    return sum(map(float, re.findall(rf"(?m)^plantwatch_{re.escape(name)}(?:{{.*}})? (\S+)", page)))


def counter(worker: Worker, name: str) -> float:
    """Without the series of assets, a scrape costs the worker next to nothing."""
    return total(worker.get("/metrics?assets=false")[1], name)


def consumed(worker: Worker) -> int:
    return int(counter(worker, "messages_total"))


def redis_megabytes(site: Site) -> float:
    """Without the buffer of its log."""
    memory = site.redis.client.info("memory")
    return (memory["used_memory"] - memory["mem_not_counted_for_evict"]) / 1e6


def until(condition: Callable[[], object], scraped: list[Worker], every_s: float = 1) -> float:
    """The seconds that it took."""
    start, scraper = time.monotonic(), Scraper()
    while not condition():
        scraper.wait(scraped, every_s)
    return time.monotonic() - start
