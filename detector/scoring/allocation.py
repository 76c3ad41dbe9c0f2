"""The size of each array that the kernel works in. It cannot allocate any itself."""

import threading
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from detector.alarms.channels import AVERAGED, CHANNELS
from detector.expected import features
from detector.expected.limits import SPANS
from detector.memory.state import (
    CALIBRATION,
    CELL,
    DEVIATION,
    FINDING,
    HEAD,
    MOST_REGIMES,
    MOST_SIGNATURES,
    PAST,
    SIGNAL,
    SUMS,
    SUSPECT,
    TALLY,
    WATCH,
    Scratch,
)
from detector.parameters import Parameters
from detector.relations.law import LAGS, TERMS
from detector.settings import LONGEST_DELTA
from detector.support.blocks import padded_size
from detector.support.columns import by_field
from detector.support.slots import Slots, aligned


class Layout(NamedTuple):
    """The sizes of an asset's record. Checkpoints store them in place of its fields, so a change to
    the record is a new format version."""

    sensors: int
    history: int
    past: int
    ring: int
    window: int
    transitions: int

    @classmethod
    def of(cls, model: Parameters) -> "Layout":
        settings = model.settings
        relation_rows = (LAGS + 1) * settings.stride
        return cls(
            sensors=len(model.sensors),
            history=1 << int(max(2 * settings.delta, relation_rows) - 1).bit_length(),
            past=1 << int(relation_rows - 1).bit_length(),
            ring=int(settings.warm_up + 1 + settings.window // 2),
            window=int(settings.window),
            transitions=int(settings.n_q) ** 2,
        )


@lru_cache(256)
def record_of(layout: Layout) -> np.dtype[Any]:
    sensors, history, past, ring, window, transitions = layout
    width = padded_size(sensors)
    fields = [
        ("latest", "f8", (sensors,)),
        ("head", HEAD),
        ("own", by_field(CALIBRATION, sensors)),
        ("watch", by_field(WATCH, sensors)),
        ("signals", by_field(SIGNAL, sensors)),
        ("deviations", by_field(DEVIATION, sensors)),
        ("suspects", by_field(SUSPECT, sensors)),
        ("sums", by_field(SUMS, sensors)),
        ("evidence", "f4", (CHANNELS, width)),
        ("averages", "f4", (len(SPANS), width)),
        ("means", "f4", (2, 2 * features.LAGS, width)),
        ("findings", by_field(FINDING, sensors + 1)),
        ("bins", "i1", (history, width)),
        ("scaled", "f4", (history, width)),
        ("past", by_field(PAST, sensors), (past,)),
        ("costs", "f4", (MOST_REGIMES,)),
        ("matches", "f4", (MOST_SIGNATURES,)),
        # The kernel reads nearly all of the above on each row, and little of the rest.
        ("stamps", "i8", (ring,)),
        ("rows", "f8", (ring, sensors)),
        ("cells", by_field(CELL, sensors), (window,)),
        ("tallies", by_field(TALLY, sensors), (transitions,)),
    ]
    return aligned(fields)


def scratch_for(sensors: int) -> Slots:
    """This thread's, for any model of so many sensors."""
    return _scratch(sensors, threading.get_ident())


@lru_cache(32)
def _scratch(sensors: int, thread: int) -> Slots:
    """Pages that no model reaches are never touched, so they take no memory."""
    width, lags = padded_size(sensors), padded_size(LONGEST_DELTA)
    shapes = {
        **dict.fromkeys(("terms", "term_variances", "pulls"), (TERMS, width)),
        **dict.fromkeys(("residuals", "relations"), (MOST_REGIMES, width)),
        "inputs": (AVERAGED, width),
        "features": (features.FEATURES, width),
        "offers": (width, features.FEATURES),
        "unknowns": (features.FEATURES,),
        "spans": (2, width),
        "lags": (lags, width),
        "pasts": (width, lags),
        "configuration": (lags + width,),
    }
    kinds = dict.fromkeys(("relations", "codes", "transitions", "spans"), "i4")
    kinds |= dict.fromkeys(("measured", "bases"), "f8")
    fields = [(name, kinds.get(name, "f4"), shapes.get(name, (width,))) for name in Scratch._fields]
    return Slots((), Scratch, aligned(fields), 1)
