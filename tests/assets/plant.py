"""A worker that a test takes step by step, on real Redis and Kafka.

Its partitions, fitter, learner and commands are the product's own. Only the consumer loop is
replaced, so that a test decides when a checkpoint is written, and a month passes at once.
"""

import json
import time
from concurrent.futures import ThreadPoolExecutor, wait

import msgspec
import numpy as np

from worker.assets.states import State
from worker.cli.main import main
from worker.cli.models import publish_fit
from worker.config.load import load
from worker.demo.pump import SENSORS
from worker.intake.decoder import Decoder
from worker.intake.samples import Samples
from worker.learning.feedback import FeedbackHandler
from worker.messages import Feedback
from worker.store.catalog import Catalog
from worker.store.connection import Store
from worker.store.models import Models
from worker.stream.commissioning import Commissioning
from worker.stream.partition import Partition, Shared
from worker.times import SECOND, to_text
from worker.training.fitting import train

EPOCH = 1_577_836_800  # 2020-01-01, so that years of rows still lie in the past.
MONTH_S = 31 * 86_400
_BATCH = 700


class InProcess:
    processes = 1

    def call(self, function, *arguments):
        return function(*arguments)


def fit(machines, sensors=SENSORS, period_s=60):
    """A model of healthy rows from before the epoch, and those rows."""
    columns, config = [SENSORS.index(name) for name in sensors], load(None, {})
    feeds = {
        name: Samples.of_table(
            (EPOCH - period_s * np.arange(len(rows), 0, -1)) * SECOND, sensors, rows[:, columns]
        )
        for name, rows in machines.items()
    }
    return train(feeds, config, config.class_of("")), feeds


class Plant:
    def __init__(self, site):
        self.site, self.clock, self.homes = site, {}, {}
        self.events, self.residuals, self.failures, self.answers = [], [], 0, 0
        self._logs, self._fitter = [[] for _ in range(site.partitions)], None
        self.restart()

    def restart(self):
        """As after a crash: what the last checkpoints lack is read again."""
        self.close()
        self.config = load(self.site.config_file)
        self.store = Store(self.config.redis)
        self.models, self._catalog = Models(self.store), Catalog(self.store)
        self._catalog.refresh()
        shared = Shared(self.config, self.store, self._catalog, InProcess())
        topic, self._fitter = self.site.topics["sensors"], Commissioning(shared)
        self.partitions = [Partition(topic, n, None, shared) for n in range(len(self._logs))]
        self._read()

    def go_down(self):
        """Until `restart`."""
        self.partitions = []

    def close(self):
        if self._fitter:
            self._fitter.close()

    def configure(self, **sections):
        self.site.configure(**sections)
        self.restart()

    def publish(self, fitted, model="pump"):
        publish_fit(model, *fitted, "refit", self.config, self.store)
        self.settle()

    def now(self, asset):
        return to_text(self.clock.get(asset, EPOCH) * SECOND)

    def send(self, asset, rows, period_s=60, sensors=SENSORS, save=True):
        """Returns the share of their results that are in alarm, or None if none was scored."""
        home, before = self.homes.setdefault(asset, 0), len(self.residuals)
        for row in rows[:, [SENSORS.index(name) for name in sensors]].tolist():
            second = self.clock[asset] = self.clock.get(asset, EPOCH) + period_s
            values = {
                name: value for name, value in zip(sensors, row, strict=True) if value == value
            }
            message = json.dumps({"asset": asset, "ts": second, "values": values}).encode()
            self.site.produce("sensors", message, asset, partition=home)
            self._logs[home].append((message, time.time()))
        self.site.flush()
        self._read(save)
        scored = [r for r in self.residuals[before:] if r.asset == asset and r.score is not None]
        return np.mean([record.status == "alarm" for record in scored]) if scored else None

    def settle(self, save=True):
        """Until every asset has followed its model, and no fit is due."""
        while True:
            self._catalog.refresh()
            for partition in self.partitions:
                partition.caught_up = time.time()
                self._take(partition, partition.maintain(np.inf))
                self._take(partition, partition.settle())
                if partition.unsaved_since and (save or self._fitter.wants_checkpoint(partition)):
                    partition.checkpoint()
            self._fitter._next_look = 0
            self._fitter.advance(self.partitions)
            fits = [*self._fitter._fits.values(), *(f for _, f in self._fitter._refits.values())]
            ready = (asset for each in self.partitions for asset in each.roster.ready)
            if not (fits or any(asset.state is State.CALIBRATING for asset in ready)):
                return self.models.prune_left()
            wait(fits)

    def fall_silent(self, seconds=MONTH_S):
        """All assets do."""
        self.settle()
        for partition in self.partitions:
            partition.caught_up += seconds
            partition.tidy(crowded=False)
        self.clock = {asset: second + seconds for asset, second in self.clock.items()}
        self.settle()

    def answer(self, verdict, save=True, **fields):
        self.answers += 1
        feedback = msgspec.convert(
            {"id": f"T-{self.answers}", "verdict": verdict} | fields, Feedback
        )
        handler = FeedbackHandler(self.config)
        result = handler.answer(feedback)
        self._catalog.refresh()
        for name in self._catalog.copies:
            handler.rebase(name)
        self.settle(save)
        return result

    def command(self, *words, status=0):
        """The worker goes on meanwhile."""
        with ThreadPoolExecutor(1) as pool:
            done = pool.submit(main, [*map(str, words), "--config", str(self.site.config_file)])
            while not wait([done], 0.05).done:
                self.settle()
        assert done.result() == status
        self._catalog.refresh()
        for name in self._catalog.copies:
            FeedbackHandler(self.config).rebase(name)
        self.settle()

    def asset(self, name):
        return self.partitions[self.homes[name]].roster.assets.get(name)

    def alarms(self, asset):
        """What it was told, without the events that a replay repeated."""
        events = {e.id: e for e in self.events if e.asset == asset and e.event != "updated"}
        return [event.reason or event.event for event in events.values()]

    def open_alarms(self, asset):
        last = {event.alarm_id: event.event for event in self.events if event.asset == asset}
        return [alarm_id for alarm_id, event in last.items() if event != "cleared"]

    def redis_bytes(self, *parts):
        redis = self.site.redis.client
        return redis.memory_usage(":".join(["plantwatch", *parts]), samples=0) or 0

    def lasting_keys(self):
        """Those that never expire, and are more than a partition's place or the installation's."""
        redis = self.site.redis.client
        kept = (":owner", ":position", ":index", ":instance", ":change", ":alarms")
        names = [name.decode() for name in redis.scan_iter() if redis.ttl(name) < 0]
        return sorted(name for name in names if not name.endswith(kept))

    def _read(self, save=False):
        for partition, log in zip(self.partitions, self._logs, strict=False):
            while (first := partition.offset or 0) < len(log):
                batch, sent = zip(*log[first : first + _BATCH], strict=True)
                decoded = Decoder(self.config).decode(list(batch), lambda _: None)
                self._take(
                    partition,
                    partition.score(
                        decoded, range(first, first + len(batch)), sent[-1], lambda: 99
                    ),
                )
                if first + len(batch) < len(log):
                    self._advance(partition)
        self.settle(save)

    def _advance(self, partition):
        """Between two batches, when the partition has yet to catch up."""
        partition.caught_up = 0
        self._take(partition, partition.maintain(np.inf))

    def _take(self, partition, results):
        partition.record(results)
        self.events += [event for event, _ in results.events]
        self.residuals += results.residuals
        self.failures += results.failures
