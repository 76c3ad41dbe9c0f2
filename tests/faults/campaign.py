"""Disturb workers, Kafka and Redis under load, then compare with an undisturbed run.

The long form is `make faults`.
"""

import argparse
import os
import random
import signal
import socket
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

import numpy as np
from confluent_kafka import Consumer, TopicPartition
from redis import RedisError

from tests.faults import rigged
from tests.faults.blindness import Blindness
from tests.servers.kafka import Kafka
from tests.servers.prometheus import SPEED, Prometheus
from tests.servers.redis import Redis
from tests.servers.site import Site
from tests.servers.support import wait_for
from tests.signals import PUMP_SENSORS, START, pump
from worker.config.load import load
from worker.store.checkpoints import POSITION
from worker.store.connection import Store
from worker.store.models import Models

FAULTS = (
    "kill_mid_window",
    "kill_mid_alarm",
    "kill_before_checkpoint",
    "kill_after_checkpoint",
    "freeze",
    "scale",
    "restart_kafka",
    "restart_redis",
    "deny_topic",
    "deny_group",
    "start_a_double",
    "refuse_a_dead_letter",
    "send_huge_feedback",
    "demote_redis",
    "fill_redis",
    "send_bad_values",
    "repeat_a_reading",
    "flush_stored_data",
    "report_a_service",
    "give_a_verdict",
)
_NO_DATA_S = 3
BLIND_S = _NO_DATA_S + 300 / SPEED
"""The promise of `stream.no_data_s` and five minutes, in the time of the shortened rules."""
_ASSETS = 16
_TAUGHT = "pump-7"
"""Its verdicts change its model at a time that the clock decides, so it is not compared."""
_SERVICED = [3, 5, 4, 6, *range(8, _ASSETS)]  # Each once, since a worker follows only the last.
_CYCLE = 20_000
_FIRST_ROWS, _JOINING = 400, 400
_GAINS = np.random.default_rng(0).normal(1, 0.02, (_ASSETS, 3))


class Campaign:
    def __init__(self, site, broker, seed, protocol="classic", sabotage=""):
        self.site, self.broker, self.random = site, broker, random.Random(seed)
        self.sabotage, self.sent, self.rewinds = sabotage, 0, 0
        self.protocol, self._done = protocol, threading.Event()
        client = site.config["kafka"]["client"] if protocol == "classic" else {}
        # Results linger, so that only the flush gets them to Kafka ahead of a checkpoint.
        linger = 60_000 if sabotage == "flush" else 3_000
        site.configure(kafka={"client": client | {"group.protocol": protocol, "linger.ms": linger}})
        site.configure(stream={"no_data_s": _NO_DATA_S})
        site.log_in(broker)
        _fit(site)
        self._spoilt, self._others, self._serviced, self._verdicts = {}, 0, iter(_SERVICED), []

    def run(self, faults):
        """Counts of records, and of checkpoints that were overwritten by older ones, and the
        longest time that an asset went unscored with no alert."""
        self.worker = self._start().ready()
        self.prometheus = Prometheus(self.site)
        self._blindness = Blindness(self.site, self.prometheus)
        jobs = self._feed, self._watch_checkpoints, lambda: self._blindness.watch(self._done)
        threads = [threading.Thread(target=job) for job in jobs]
        for thread in threads:
            thread.start()
        try:
            for fault in faults:
                self._wait_progress(self.worker)
                getattr(self, fault)()
            self._wait_progress(self.worker)
        finally:
            self._done.set()
            for thread in threads:
                thread.join()
            self.prometheus.kill()
        disturbed = self._finish(self.site, self.worker)
        self._check_verdicts(disturbed)
        calm = self.site.twin()
        try:
            _fit(calm)
            for name in self.site.redis.client.keys("plantwatch:services*"):
                self.site.redis.client.copy(name, name, destination_db=1)
            return _compare(disturbed, self._finish(calm, calm.start())) | {
                "rewound": self.rewinds,
                "blind_s": round(self._blindness.longest_s, 1),
            }
        finally:
            calm.close()

    def kill_mid_window(self):
        self.worker.kill()
        self._replace()

    def kill_mid_alarm(self):
        wait_for(lambda: self.worker.metric("alarm_active"), "an alarm")
        self.kill_mid_window()

    def kill_before_checkpoint(self):
        self.worker.process.send_signal(rigged.DIE_BEFORE)
        self._replace()

    def kill_after_checkpoint(self):
        self.worker.process.send_signal(rigged.DIE_AFTER)
        self._replace()

    def freeze(self):
        """It wakes past its session timeout, about to write over its successor's checkpoint."""
        sleeper = self.worker
        sleeper.process.send_signal(rigged.FREEZE_BEFORE)
        os.waitid(os.P_PID, sleeper.process.pid, os.WSTOPPED)
        [self.worker] = self.site.settled([self._start()])
        topic, reader = (
            self.site.topics["sensors"],
            Consumer(self.site.client | {"group.id": "ends"}),
        )
        ends = [
            reader.get_watermark_offsets(TopicPartition(topic, n), 10)[1]
            for n in range(self.site.partitions)
        ]
        reader.close()
        wait_for(lambda: all(map(int.__ge__, self._saved_offsets(), ends)), "it to overtake", 120)
        if self.sabotage == "fencing":  # Keep the successor from covering up the damage.
            self.worker.process.send_signal(signal.SIGSTOP)
        sleeper.process.send_signal(signal.SIGCONT)
        if self.sabotage == "fencing":
            wait_for(lambda: self.rewinds, "the sleeper to write")
            self.worker.process.send_signal(signal.SIGCONT)
        self.site.settled([self.worker, sleeper])
        assert sleeper.stop() == 0

    def scale(self):
        workers = self.site.settled([self.worker, self._start(), self._start()])
        self.random.shuffle(workers)
        self.worker = workers.pop()
        for worker in workers:
            self._wait_progress(worker)
            assert worker.stop() == 0

    def restart_kafka(self):
        self.broker.kill()
        self.broker.start()

    def restart_redis(self):
        self.site.redis.kill()
        self.worker.wait_metric("redis_up", 0)
        before = self.worker.metric("alarm_events_total")
        wait_for(lambda: self.worker.metric("alarm_events_total") > before, "alarms without Redis")
        self.site.redis.start()

    def deny_topic(self):
        with self.site.denied("read", "sensors"):
            self.prometheus.wait("Blocked", cause="topic_denied")
            assert self.worker.metric("kafka_up") == 0

    def deny_group(self):
        with self.site.denied("read"):
            if self.protocol == "consumer":  # Its client gives up, and the next process waits.
                self._replace()
            self.prometheus.wait("Blocked", cause="group_denied")

    def start_a_double(self):
        """Of two workers with one `group.instance.id`, Kafka shuts one out for good."""
        assert self.worker.stop() == 0
        name = {"PLANTWATCH_KAFKA__CLIENT__GROUP_INSTANCE_ID": f"w{len(self.site.workers)}"}
        doubles = [self._start(**name).ready(), self._start(**name)]
        [ended, *_] = wait_for(lambda: [w for w in doubles if w.process.poll()], "one to exit")
        assert "cannot go on" in ended.log
        for worker in doubles:
            worker.kill()
        self.worker = self._start()

    def refuse_a_dead_letter(self):
        before = self.worker.metric("errors_total", kind="dead_letter")
        with self.site.denied("write", "dead_letters"):
            self._send_other("sensors", b"{oops")
            self.worker.wait_metric("errors_total", before + 1, kind="dead_letter")
            self._wait_progress(self.worker)

    def send_huge_feedback(self):
        name = f"huge-{self.sent}"
        assert self.site.feedback(id=name, verdict="x" * 600_000)["status"] == "refused"

    def demote_redis(self):
        with socket.create_server(("127.0.0.1", 0)) as silent:
            self.site.redis.client.replicaof(*silent.getsockname())
            self.prometheus.wait("Blocked", cause="read_only")
            self.site.redis.client.replicaof("NO", "ONE")

    def fill_redis(self):
        self.site.redis.client.config_set("maxmemory", 1)
        self.prometheus.wait("Blocked", cause="full")
        self.site.redis.client.config_set("maxmemory", 0)

    def send_bad_values(self):
        self._spoil("bad_values")

    def repeat_a_reading(self):
        self._spoil("stale_times")

    def flush_stored_data(self):
        before = self.worker.metric("irregular_total", kind="late")
        self._spoilt[2] = "stored"
        wait_for(lambda: self.worker.metric("irregular_total", kind="late") > before + 200, "late")
        del self._spoilt[2]

    def report_a_service(self):
        """The worker dies once it has settled on the time, mostly before it has saved that."""
        if (number := next(self._serviced, None)) is not None:
            asset, name = f"pump-{number}", f"service-{number}"
            wait_for(lambda: self.worker.metric("asset_score", asset=asset) is not None, asset)
            assert (
                self.site.feedback(id=name, verdict="serviced", asset=asset)["status"] == "applied"
            )
            wait_for(lambda: self.site.redis.client.exists(f"plantwatch:services:{name}:at"), name)
        self.kill_mid_window()

    def give_a_verdict(self):
        """The worker dies as it learns, or just after. Every other verdict takes the last back."""
        name, alarms = (
            f"verdict-{len(self._verdicts)}",
            self.site.wait("alarms", asset=_TAUGHT, event="cleared"),
        )
        verdict = {"verdict": self.random.choice(["normal", "anomaly"]), "scope": "asset"}
        verdict |= {"alarm_id": alarms[-1]["alarm_id"], "force": True}
        if len(self._verdicts) % 2:
            verdict = {"verdict": "retract", "retracts": self._verdicts[-1]}
        self._verdicts.append(name)
        self.site.produce("feedback", {"id": name} | verdict)
        self.site.flush()
        marks = f"plantwatch:attempt:feedback%20{name}", f"plantwatch:feedback:{name}"
        marks = marks[self.random.randrange(2) :]
        wait_for(lambda: self.site.redis.client.exists(*marks), name)
        self.kill_mid_window()
        assert self.site.wait("feedback_results", id=name)[-1]["status"] != "refused"

    def _check_verdicts(self, records):
        """Each had one effect, and no alarm but the last is left open."""
        models = Models(Store(load(self.site.config_file).redis))
        assert models.number(f"pump@{_TAUGHT}") == len(self._verdicts)
        last = {
            r["alarm_id"]: r["event"] for r in records if r["asset"] == _TAUGHT and "event" in r
        }
        assert sum(event != "cleared" for event in last.values()) <= 1

    def _spoil(self, how):
        asset = self.random.randrange(2)
        self._spoilt[asset] = how
        self.prometheus.wait("AssetUnwatched", asset=f"pump-{asset}", reason=how)
        del self._spoilt[asset]

    def _send_other(self, topic, value):
        self.site.produce(topic, value)
        self._others += 1

    def _start(self, **environment):
        command = sys.executable, "-m", rigged.__name__
        return self.site.start(command, SABOTAGE=self.sabotage, **environment)

    def _replace(self):
        self.worker.process.wait(60)
        self.worker = self._start()

    def _wait_progress(self, worker):
        """Until it has scored and saved some more."""
        worker.ready()
        for name, more in (
            ("messages_total", self.random.randint(50, 800)),
            ("checkpoint_bytes_total", 1),
        ):
            target = worker.metric(name) + more
            wait_for(lambda n=name, t=target: worker.metric(n) >= t, f"more {name}", 120)

    def _feed(self):
        faulty = [(np.arange(_CYCLE) + 61 * k) % 1000 > 750 for k in range(_ASSETS)]
        signals = [
            (pump(_CYCLE, k + 1, faulty[k], (0.05, 0.4)[k % 2]) * _GAINS[k]).round(4).tolist()
            for k in range(_ASSETS)
        ]
        last = {}
        for second in count():
            for k, rows in enumerate(signals):
                if second < _JOINING * (k - 7):  # So that some are always adapting.
                    continue
                values = dict(zip(PUMP_SENSORS, rows[second % _CYCLE], strict=True))
                # Some values are held, and some rows come out of order.
                values.pop("pressure" if (second + k) % 7 == 0 else "", None)
                message = {"asset": f"pump-{k}", "ts": START + (second ^ (k % 4)), "values": values}
                self._blindness.heard.setdefault(message["asset"], time.monotonic())
                how = self._spoilt.get(k)
                last[k] = last[k] if how == "stale_times" else message
                sent = [last[k]]
                if how == "bad_values":
                    sent = [message | {"values": dict.fromkeys(values)}]
                elif how == "stored" and second % 4 == 3:
                    sent += [message | {"ts": START + second - 10**6 + n} for n in range(4)]
                for each in sent:
                    self.site.produce("sensors", each, message["asset"])
                self.sent += len(sent)
            if second % 4 == 3 and self._done.wait(0.04):
                return

    def _saved_offsets(self):
        start = f"plantwatch:partition:{self.site.prefix}:{self.site.topics['sensors']}"
        for number in range(self.site.partitions):
            stored = self.site.redis.client.hget(f"{start}:{number}:position", "position")
            yield (stored and POSITION.unpack(stored).offset) or 0

    def _watch_checkpoints(self):
        highest = Counter()
        while not self._done.wait(0.02):
            with suppress(RedisError):
                for number, offset in enumerate(self._saved_offsets()):
                    self.rewinds += offset < highest[number]
                    highest[number] = offset

    def _finish(self, site, worker):
        self.site.flush()
        wait_for(
            lambda: site.committed() == self.sent + self._others, "all messages to be taken", 300
        )
        assert worker.stop() == 0
        return site.everything("residuals") + site.everything("alarms")


def _fit(site):
    """On three of the assets. The others learn their calibrations as the faults come."""
    site.configure(commissioning={"rows": _FIRST_ROWS})
    site.fit_fleet({f"pump-{k}": pump(2000, 100 + k) * _GAINS[k] for k in range(3)})


def _compare(*runs):
    disturbed, expected = ([r for r in records if r["asset"] != _TAUGHT] for records in runs)
    known = {record["id"]: record for record in expected}
    ids = {record["id"] for record in disturbed}
    return {
        "residuals": sum("residuals" in record for record in expected),
        "alarm events": sum("event" in record for record in expected),
        "lost": len(known.keys() - ids),
        "invented": sum(known.get(record["id"]) != record for record in disturbed),
        "duplicated": len(disturbed) - len(ids),
    }


def _on_own_servers(protocol, faults, seed):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker, redis = Kafka(folder).start(), Redis(folder).start()
        stack.callback(broker.kill)
        stack.callback(redis.kill)
        site = Site(folder, broker.address, redis)
        stack.callback(site.close)
        try:
            counts = Campaign(site, broker, seed, protocol).run(faults)
        except Exception:
            traceback.print_exc()
            print(site.workers[-1].log[-3_000:], flush=True)
            raise
    print(f"{len(faults)} faults, {protocol} protocol: {counts}", flush=True)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=320)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    faults = [FAULTS[k % len(FAULTS)] for k in range(options.faults)]
    random.Random(options.seed).shuffle(faults)
    with ProcessPoolExecutor(2) as pool:
        halves = faults[::2], faults[1::2]
        runs = list(pool.map(_on_own_servers, ("classic", "consumer"), halves, [options.seed] * 2))
    return int(
        any(r["lost"] or r["invented"] or r["rewound"] or r["blind_s"] > BLIND_S for r in runs)
    )


if __name__ == "__main__":
    sys.exit(main())
