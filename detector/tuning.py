"""Choosing the settings that the user left open, from the training rows alone."""

from dataclasses import asdict

import numpy as np

from detector.arrays import Floats
from detector.settings import Chosen, Settings


def choose(settings: Settings, rows: Floats) -> Chosen:
    count = len(rows)
    window = settings.window or int(np.clip(count // 16, 20, 100))
    defaults = {
        "n_q": int(np.clip(np.sqrt(count / 100), 3, 12)),
        "delta": int(np.clip(count // 1000, 2, 20)),
        "window": window,
        "step": max(1, window // 4),
        "on_delay": max(1, window // 4),
        "off_delay": max(1, window // 2),
        "n_w": None if settings.published else 4,
    }
    given = {name: value for name, value in asdict(settings).items() if value is not None}
    return Chosen(**(defaults | given))
