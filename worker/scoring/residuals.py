"""The residual messages of scored rows."""

import logging
from collections.abc import Iterator
from itertools import compress

import numpy as np

from detector.support.numbers import seven_digits
from worker.messages import Residuals, record_id
from worker.scoring import residual_text
from worker.scoring.group import status
from worker.scoring.scorer import Places, Scored
from worker.times import to_datetime

log = logging.getLogger(__name__)


def messages(scored: Scored, places: Places) -> Iterator[Residuals]:
    """One for each row that falls on a step."""
    rows, off, out = scored
    due = out.reported
    if off.any():
        period, step = (places.table[name][rows.owners] for name in ("period", "step"))
        due = due | (off & (rows.stamps // period % step == 0))
    if not len(picks := due.nonzero()[0]):
        return
    # Adding zero makes -0.0 the 0.0 that it is after a checkpoint.
    measured, outside = rows.values[picks] + 0.0, out.outside_training[picks]
    texts = residual_text.templates(
        out.residuals[picks].astype(float).round(6), measured, seven_digits(out.expected[picks])
    )
    columns = (
        *(array[picks] for array in (rows.owners, rows.stamps, off, out.alarm, out.ready)),
        out.score[picks].round(6),
        np.isnan(measured).any(axis=1),
        outside.any(axis=1),
    )
    for k, row in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        owner, stamp, stopped, level, ready, score, incomplete, unusual = row
        group, slot = places[owner]
        asset, sensors, release = group.assets[slot], group.sensors, group.release
        maturity, missing = release.model.detector.maturity, None
        if incomplete and not stopped:
            missing = list(compress(sensors, np.isnan(measured[k])))
            log.warning(
                "%s has no value for %s; the rest is scored", asset, ", ".join(missing[:10])
            )
        yield Residuals(
            record_id(asset, stamp, "residuals"),
            asset,
            to_datetime(stamp),
            status(stopped, level, ready),
            score if ready else None,
            release.name,
            release.version,
            residual_text.named(texts[k], sensors) if ready else {},
            missing,
            None,
            list(compress(sensors, outside[k])) if unusual else None,
            int(1_000 * maturity) / 1_000 if maturity < 1 else None,
            group.differs.get(slot),
        )
