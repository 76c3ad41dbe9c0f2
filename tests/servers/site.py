"""A Plantwatch installation, driven from outside as its users would: topics, commands and HTTP."""

import contextlib
import json
import os
import subprocess
import sys
import urllib.error
import urllib.request
from uuid import uuid4

import numpy as np
import yaml
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from confluent_kafka.admin import AclBinding, AclBindingFilter, AdminClient, NewTopic
from prometheus_client.parser import text_string_to_metric_families

from tests.servers.kafka import PASSWORD, USER
from tests.servers.support import wait_for
from tests.signals import PUMP_SENSORS, START, write_csv
from worker.demo.stage import free_port

TOPICS = ("sensors", "residuals", "alarms", "feedback", "feedback_results", "dead_letters")
TODAY = (sys.executable, "-m", "worker")
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def http(url, data=None, headers=None):
    """The status and text of the answer, or (0, "") if nothing listens."""
    try:
        with _DIRECT.open(urllib.request.Request(url, data, headers or {}), timeout=20) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


class Worker:
    def __init__(self, site, command, environment):
        self.listen = f"127.0.0.1:{free_port()}"
        self.log_file = site.folder / f"worker-{len(site.workers)}.log"
        environment = os.environ | {"PLANTWATCH_HTTP__LISTEN": self.listen} | environment
        with self.log_file.open("w") as log:
            command = [*command, "run", "--config", site.config_file]
            self.process = subprocess.Popen(command, env=environment, stderr=log)

    @property
    def log(self):
        return self.log_file.read_text()

    def get(self, path):
        assert self.process.poll() is None, self.log
        return http(f"http://{self.listen}{path}")

    def ready(self):
        wait_for(lambda: self.get("/readyz")[0] == 200, "the worker to be ready", 120)
        return self

    def series(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [
            sample
            for family in families
            for sample in family.samples
            if sample.name == f"plantwatch_{name}" and labels.items() <= sample.labels.items()
        ]

    def metric(self, name, **labels):
        """The sum of the matching series, or None if there is none."""
        found = self.series(name, **labels)
        return sum(sample.value for sample in found) if found else None

    def wait_metric(self, name, value, **labels):
        wait_for(lambda: self.metric(name, **labels) == value, f"{name}{labels} to be {value}")

    def partitions(self):
        return {int(sample.labels["partition"]) for sample in self.series("lag_messages")}

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Site:
    """Its topics and group have names of their own, so that sites can share a broker."""

    def __init__(self, folder, kafka_address, redis, *, partitions=4, real=True):
        self.folder, self.redis, self.kafka_address = folder, redis, kafka_address
        self.prefix, self.workers, self.partitions = uuid4().hex[:8], [], partitions
        self.topics = {name: f"{self.prefix}-{name}" for name in TOPICS}
        self.client = {"bootstrap.servers": kafka_address, "log_level": 0}
        self.admin = AdminClient(self.client)
        self.producer = Producer(
            self.client | {"partitioner": "murmur2_random", "enable.idempotence": True}
        )
        self.config_file = folder / "config.yaml"
        self.config = {
            "kafka": {
                "bootstrap_servers": kafka_address,
                "group": self.prefix,
                "client": {"session.timeout.ms": 3000, "heartbeat.interval.ms": 300},
            },
            "redis": {"url": redis.url},
            "topics": dict(self.topics),
            "assets": [{"match": "pump-*", "model": "pump"}],
            "stream": {"checkpoint_s": 0.5},
        }
        self.configure()
        self._readers, self._read = {}, {}
        self.real = real
        for job in TOPICS:
            self.add_topic(job, partitions if job == "sensors" else 1)

    def twin(self):
        """Another site on the same sensors topic, with a group, outputs and database of its own."""
        (folder := self.folder / "twin").mkdir()
        twin = Site(folder, self.kafka_address, self.redis)
        twin.topics["sensors"] = self.topics["sensors"]
        twin.configure(topics=twin.topics, redis={"url": self.redis.url.removesuffix("0") + "1"})
        return twin

    def add_topic(self, job, partitions=1, suffix="", config=None):
        name = self.topics[job] = f"{self.prefix}-{job}{suffix}"
        if self.real:
            topic = NewTopic(name, partitions, config=config or {})
            self.admin.create_topics([topic])[name].result()
        wait_for(lambda: self.producer.list_topics(name, 10).topics[name].partitions, name)
        self.configure(topics={job: name})

    def stamp_on_arrival(self, job):
        """Give a job a new topic, whose messages carry the time at which the broker took them."""
        self.add_topic(job, 1, "-stamped", {"message.timestamp.type": "LogAppendTime"})

    def delete_sensor_messages(self):
        """As retention would."""
        places = [TopicPartition(self.topics["sensors"], n, -1) for n in range(self.partitions)]
        for done in self.admin.delete_records(places).values():
            done.result()

    def log_in(self, broker):
        """As a user who has every right to the site's topics and groups, until one is denied."""
        login = {"security.protocol": "SASL_SSL", "sasl.mechanism": "PLAIN"}
        login |= {"sasl.username": USER, "sasl.password": PASSWORD}
        login["ssl.ca.location"] = str(broker.certificate)
        client = self.config["kafka"]["client"] | login
        self.configure(kafka={"bootstrap_servers": broker.secure_address, "client": client})
        for kind in ("topic", "group"):
            self._bind(kind, self.prefix, "prefixed", "all", "allow")

    @contextlib.contextmanager
    def denied(self, right, job=None):
        """To the topic of a job, or with none to the main group."""
        place = ("topic", self.topics[job]) if job else ("group", self.prefix)
        rule = self._bind(*place, "literal", right, "deny")
        try:
            yield
        finally:
            [done] = self.admin.delete_acls([AclBindingFilter(*rule)]).values()
            done.result()

    def _bind(self, kind, name, pattern, right, permission):
        rule = kind, name, pattern, f"User:{USER}", "*", right, permission
        [done] = self.admin.create_acls([AclBinding(*rule)]).values()
        done.result()
        wait_for(lambda: self.admin.describe_acls(AclBindingFilter(*rule)).result(), "the rule")
        return rule

    def configure(self, **sections):
        for name, keys in sections.items():
            self.config[name] = self.config.get(name, {}) | keys if isinstance(keys, dict) else keys
        self.config_file.write_text(yaml.safe_dump(self.config))

    def start(self, command=TODAY, **environment):
        self.workers.append(Worker(self, command, environment))
        return self.workers[-1]

    def start_sharing(self, count):
        """Workers that have each been given a part of the sensors topic."""
        return self.settled([self.start() for _ in range(count)])

    def settled(self, workers):
        def settled():
            shares = [worker.partitions() for worker in workers]
            return all(shares) and sum(map(len, shares)) == self.partitions

        wait_for(settled, "the group to settle", 120)
        return workers

    def command(self, *arguments, status=0, program=TODAY, **environment):
        command = [*program, *map(str, arguments), "--config", self.config_file]
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done.stdout + done.stderr

    def fit(self, rows, model="pump", sensors=PUMP_SENSORS, **more):
        return self.command(
            "fit", write_csv(self.folder / "fit.csv", rows, sensors), "--model", model, **more
        )

    def fit_fleet(self, machines, model="pump", sensors=PUMP_SENSORS, period_s=1, **more):
        files = [
            write_csv(self.folder / f"{asset}.csv", rows, sensors, period_s=period_s)
            for asset, rows in machines.items()
        ]
        return self.command("fit", *files, "--model", model, **more)

    def produce(self, topic, value, key=None, **more):
        value = json.dumps(value) if isinstance(value, dict) else value
        while True:
            try:
                return self.producer.produce(self.topics[topic], value, key, **more)
            except BufferError:
                self.producer.poll(0.05)

    def send(self, asset, rows, first=0, sensors=PUMP_SENSORS, period_s=1, **more):
        """Rows a period apart, the first of them `first` periods after START."""
        for number, row in enumerate(np.asarray(rows).tolist(), first):
            values, second = dict(zip(sensors, row, strict=True)), START + number * period_s
            self.produce("sensors", {"asset": asset, "ts": second, "values": values}, asset, **more)
        self.flush()

    def flush(self):
        assert self.producer.flush(60) == 0

    def feedback(self, **message):
        """Send feedback, and return its result."""
        before = len(self.records("feedback_results", id=message["id"]))
        self.produce("feedback", message)
        self.flush()
        return self.wait("feedback_results", before + 1, id=message["id"])[-1]

    def messages(self, topic):
        """All that the topic holds so far."""
        if topic not in self._readers:
            name = self.topics[topic]
            settings = {
                "group.id": uuid4().hex,
                "enable.auto.commit": False,
                "fetch.wait.max.ms": 20,
            }
            reader = self._readers[topic] = Consumer(self.client | settings)
            numbers = reader.list_topics(name, 10).topics[name].partitions
            reader.assign([TopicPartition(name, number, OFFSET_BEGINNING) for number in numbers])
            self._read[topic] = []
        while batch := self._readers[topic].consume(10_000, 0.05):
            self._read[topic] += [message for message in batch if not message.error()]
            if len(batch) < 10_000:
                break
        return self._read[topic]

    def records(self, topic, **fields):
        messages = self.messages(topic)
        parsed = self._read.setdefault((topic, "parsed"), [])
        parsed += [json.loads(message.value()) for message in messages[len(parsed) :]]
        return [record for record in parsed if fields.items() <= record.items()]

    def wait(self, topic, count=1, **fields):
        """The matching records, once there are at least `count`."""
        wait_for(lambda: len(self.records(topic, **fields)) >= count, f"{count} {topic} {fields}")
        return self.records(topic, **fields)

    def everything(self, topic):
        """All of a topic's records, up to its end as of now."""
        name = self.topics[topic]
        self.messages(topic)
        reader = self._readers[topic]
        places = [
            TopicPartition(name, n) for n in reader.list_topics(name, 10).topics[name].partitions
        ]
        total = sum(reader.get_watermark_offsets(place, 10)[1] for place in places)
        return self.wait(topic, total)

    def committed(self):
        """How many sensor messages the group has committed."""
        consumer = Consumer(self.client | {"group.id": self.prefix})
        places = [TopicPartition(self.topics["sensors"], n) for n in range(self.partitions)]
        total = sum(max(0, place.offset) for place in consumer.committed(places, 60))
        consumer.close()
        return total

    def close(self):
        for worker in self.workers:
            worker.kill()
        for reader in self._readers.values():
            reader.close()
