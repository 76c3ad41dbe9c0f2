"""How long an alarm takes at a steady load, how fast a worker starts, and what it uses idle."""

import argparse
import json
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from statistics import median

import numpy as np
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from bench import rig, throughput
from bench.measures import print_table
from tests.servers.site import Site, Worker
from tests.signals import START, time_text
from worker.times import to_stamp

_ASSETS = 100
_LARGE, _LARGE_RATE, _LARGE_RUN_S = 10_000, 20_000, 65
_RUNS, _PHASE_S = 5, 15
_FITS_AT = (0, 2_000, 4_100, 8_100)  # Rows of a new asset.
_FAULT_EVERY, _FAULT_ROWS = 10_000, 20


class Driver:
    """Sends rows of all assets at a steady rate, with a brief gross fault on any but the first.

    The topic's own clock stamps each alarm, so that the driver's reading adds nothing.
    """

    def __init__(self, site: Site, fleet: rig.Fleet) -> None:
        self._site, self._fleet, self._hundreds = site, fleet, count()
        self._sent: dict[tuple[int, int], float] = {}  # By row, and hundred of assets.
        self._faulty_until: dict[int, int] = {}
        self._alarms = Consumer(site.client | {"group.id": "bench", "enable.auto.commit": False})
        self._alarms.assign([TopicPartition(site.topics["alarms"], 0, OFFSET_BEGINNING)])

    def run(self, rate: float, seconds: float) -> int:
        """Returns the last second of event time that it sent."""
        fleet, start, topic = self._fleet, time.time(), self._site.topics["sensors"]
        produce, assets = self._site.producer.produce, len(fleet.names)
        for done in range(0, int(rate * seconds) // assets * assets, _ASSETS):
            time.sleep(max(0, start + done / rate - time.time()))
            second, first = divmod(sent := _ASSETS * next(self._hundreds), assets)
            if sent % _FAULT_EVERY == 0:
                self._faulty_until[1 + sent // _FAULT_EVERY * 37 % (assets - 1)] = (
                    second + _FAULT_ROWS
                )
            self._sent[second, first // _ASSETS] = time.time()
            for asset in range(first, first + _ASSETS):
                values = None
                if second < self._faulty_until.get(asset, 0):
                    values = fleet.encoded(fleet.rows[fleet.row(asset, second)] + np.eye(8)[0] * 30)
                produce(topic, *fleet.message(asset, second, values))
            self._site.producer.poll(0)
        return second

    def delays_ms(self) -> list[float]:
        self._site.flush()
        delays = []
        for message in self._alarms.consume(100_000, 2):
            event = json.loads(message.value())
            if event.get("reason") != "model" and event["asset"].startswith("pump"):
                second = to_stamp(event["ts"]) // 10**6 - START
                hundred = int(event["asset"].removeprefix("pump-")) // _ASSETS
                delays.append(message.timestamp()[1] - 1e3 * self._sent[second, hundred])
        return delays


def latencies(site: Site, worker: Worker, driver: Driver, rate: float) -> Iterator[list[str]]:
    """One row for each run, with the median and the 99th percentile of each of its phases."""
    ids, lessons, fits = count(), [], []

    def feedback(last: int) -> None:
        if rig.counter(worker, "feedback_total") == len(lessons):
            span = {"asset": "pump-0", "start": time_text(last - 3_000), "end": time_text(last)}
            lessons.append(f"T-{next(ids)}")
            site.produce("feedback", {"id": lessons[-1], "verdict": "normal"} | span)

    def mature(_: int) -> None:
        """As soon as one fit is done, a new asset gets the rows that call for its next."""
        if rig.counter(worker, "commissions_total") == len(fits):
            asset, stage = divmod(len(fits), len(_FITS_AT) - 1)
            first, end = _FITS_AT[stage : stage + 2]
            fits.append(asset)
            site.send(f"new-{asset}", rig.plant(_FITS_AT[-1], 8)[first:end], first, "abcdefgh")

    for run in range(1, _RUNS + 1):
        cells, before, start = [], rig.consumed(worker), time.time()
        for disturb in (lambda _: None, feedback, mature):
            worker.get("/metrics")
            for _ in range(_PHASE_S):
                disturb(driver.run(rate, 1))
            sending = time.time()
            delays = driver.delays_ms()
            start += time.time() - sending
            cells.append("{:.0f} / {:.0f} ms".format(*np.quantile(delays, (0.5, 0.99))))
        taken = (rig.consumed(worker) - before) / (time.time() - start)
        yield [str(run), f"{taken / 1e3:.0f}k", *cells]
    applied = rig.counter(worker, 'feedback_total{status="applied"}')
    print(f"\n{applied:.0f} lessons, and {rig.counter(worker, 'commissions_total'):.0f} fits.")


def of_large_fleet(rate: float) -> None:
    """Scraped as Prometheus would, once its windows are full."""
    with rig.servers() as servers, rig.new_site(*servers) as site, ThreadPoolExecutor(1) as thread:
        site.stamp_on_arrival("alarms")
        fleet = rig.Fleet(_LARGE, 8)
        fleet.publish(site, shared=True)
        worker, driver = site.start().ready(), Driver(site, fleet)
        sent = (driver.run(2 * rate, 90 * _LARGE / rate) + 1) * _LARGE
        rig.until(lambda: rig.consumed(worker) >= sent, [])
        driver.delays_ms()

        def each_run() -> Iterator[list[str]]:
            for run in range(1, 4):
                scraping = thread.submit(rig.Scraper().wait, [worker], _LARGE_RUN_S)
                driver.run(rate, _LARGE_RUN_S)
                scraping.result()
                delays = driver.delays_ms()
                yield [
                    str(run),
                    str(len(delays)),
                    *(f"{ms:.0f} ms" for ms in np.quantile(delays, (0.5, 0.99, 1))),
                ]

        print_table(["Run", "Events", "Median", "99th percentile", "Longest"], each_run())


def full_rate() -> float:
    """Messages for each CPU second on a backlog, on this machine as it is now."""
    with rig.servers() as servers, rig.new_site(*servers) as site:
        load = throughput.Load(_ASSETS, 8, 3_000_000)
        rate = median(run.rate for run in throughput.runs(site, load, Path(), repeats=3))
    print(f"Full rate: {rate / 1e3:.0f}k messages for each CPU second.")
    return rate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rate", type=float, nargs="?", help="a second (a quarter of full rate)")
    parser.add_argument("--large", action="store_true", help=f"{_LARGE:,} assets, and scrapes")
    options = parser.parse_args()
    if options.large:
        of_large_fleet(options.rate or _LARGE_RATE)
        return
    rate = options.rate or full_rate() / 4
    with rig.servers() as servers, rig.new_site(*servers) as site:
        site.stamp_on_arrival("alarms")
        fleet, starts = rig.Fleet(_ASSETS, 8), []
        fleet.publish(site, shared=True)
        for turn in range(4):
            start, worker = time.monotonic(), site.start()
            starts.append(worker.ready() and time.monotonic() - start)
            if turn < 3:
                worker.stop()
        driver = Driver(site, fleet)
        driver.run(rate, 3)
        driver.delays_ms()
        header = ["Run", "Messages a second", "Alone", "With feedback", "With models maturing"]
        print_table(header, latencies(site, worker, driver, rate))
        worker.stop()
        worker = site.start().ready()
        time.sleep(2)
        cpu = rig.cpu_seconds(worker.process.pid)
        time.sleep(15)
        idle = (rig.cpu_seconds(worker.process.pid) - cpu) / 15
        print(f"\nReady in {np.median(starts[1:]):.1f} s. Idle: {idle:.1%} of a core.")


if __name__ == "__main__":
    main()
