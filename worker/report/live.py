"""The report of one live alarm, from its evidence in Redis."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec import structs

from detector.streaming import unchanged
from worker.assets.backtest import backtest
from worker.config.schema import Commissioning, Config
from worker.errors import UserError
from worker.files.quality import assess
from worker.files.table import BAD, Table
from worker.messages import AlarmEvent
from worker.report.page import write_page
from worker.report.section import Section
from worker.store import parts
from worker.store.alarms import Alarms, Record
from worker.store.connection import Store
from worker.store.models import Models
from worker.times import to_stamp
from worker.training.calibration import Carrier
from worker.training.model import Origin, Release


def write_alarm_page(
    record: Record, store: Store, config: Config, zone: str | None, path: Path
) -> None:
    """The events are those that were published. The charts score the evidence again."""
    first, models = record.events[0], Models(store)
    stamps, rows = Alarms(store, config.evidence).evidence(first.alarm_id, len(record.sensors))
    kept = models.history(first.model)
    sent = np.flatnonzero(~np.isnan(rows).all(axis=1))
    if not (kept and len(sent)):
        raise UserError(f"the evidence or the model of alarm {first.alarm_id} is no longer kept")
    version = next((v for v in kept if v.number == first.model_version), kept[-1])
    release = models.release(first.model, version.number, version.digest)
    table = Table(
        first.asset, stamps[sent], list(record.sensors), np.nan_to_num(rows[sent], nan=BAD)
    )
    release = _for_one_asset(release, first, store, config)
    config = structs.replace(config, commissioning=Commissioning(enabled=False))
    [run] = backtest({first.asset: table.samples()}, {first.asset: release}, config, details=True)
    run = replace(run, events=record.events)
    section = Section(run, config, assess([table], to_fit=False))
    note = (
        f"The charts score the alarm's evidence again, with {first.model} version {version.number}."
    )
    write_page(f"Alarm {first.alarm_id}", [section], [note], zone, path)


def _for_one_asset(release: Release, event: AlarmEvent, store: Store, config: Config) -> Release:
    """As if fitted on that asset alone, with the own part that it had."""
    stored = parts.of_asset(store, config.model_of(event.asset), event.asset)
    held = next((p for p in reversed(stored) if p.service.start <= to_stamp(event.ts)), None)
    part = held and Carrier(Models(store).find).carried(held, release)
    detector = release.model.detector
    own = part.values if part else unchanged(len(detector.sensors))
    origin = Origin(((event.asset, ""),), adapts=True)
    model = replace(release.model, detector=replace(detector, siblings=(own,)), origin=origin)
    return replace(release, model=model)
