"""The events of an episode that holds a failed gauge and a fault of the machine."""

import numpy as np

from tests.assets.watch import Watch
from tests.blower import AIRFLOW, BEARING, SENSORS, blower
from tests.signals import START
from worker.config.schema import Config
from worker.intake.samples import Samples
from worker.training.fitting import train
from worker.training.model import Release


def samples(rows, first=0):
    return Samples.of_table((START + (first + np.arange(len(rows))) * 300) * 10**6, SENSORS, rows)


def test_each_event_has_its_kind_and_a_restart_changes_none():
    config, rows = Config(), blower(1, 14, 300, start_day=14, stops=0)
    model = train({"fan": samples(blower(0, 14, 300))}, config, config.class_of("fan"))
    rows[300:3500, AIRFLOW] = 0
    rows[1000:2800, BEARING] += 5
    rows[2000:2800, BEARING] += 15
    watch = Watch(Release("fan", 1, "", model), "fan", config)
    for first in range(0, len(rows), 500):
        watch.feed(samples(rows[first : first + 500], first))
        watch.hand_over()
    events = [event for event, _ in watch.results.events]
    assert [(e.reason or e.event, e.kind, e.severity, e.sensors[0].name) for e in events] == [
        ("raised", "instrument", "warning", "airflow"),
        ("finding", "machine", "critical", "bearing"),
        ("worse", "machine", "critical", "bearing"),
        ("updated", "instrument", "warning", "airflow"),
        ("recovered", "instrument", "warning", "airflow"),
    ]
    assert len({event.alarm_id for event in events}) == 1
