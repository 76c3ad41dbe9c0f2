import json

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from worker.scoring.residual_text import named, templates

NUMBERS = st.floats() | st.decimals(-2e6, 2e6, places=9).map(float) | st.integers(-20, 20)
FIELDS = "trans", "bound", "conf", "law", "value", "expected"


@given(st.lists(NUMBERS, min_size=24, max_size=24), st.text(st.characters(codec="utf-8")))
def test_each_number_and_name_is_read_back_as_it_was(numbers, name):
    table, sensors = np.reshape(numbers, (2, 2, 6)).astype(float), (f"%b\n{name}", "%s")
    texts = templates(table[..., :4], table[..., 4], table[..., 5])
    for text, row in zip(texts, table.tolist(), strict=False):
        assert json.loads(bytes(named(text, sensors))) == {
            sensor: {f: n if np.isfinite(n) else None for f, n in zip(FIELDS, own, strict=True)}
            for sensor, own in zip(sensors, row, strict=True)
        }
