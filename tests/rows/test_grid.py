"""From readings to rows, by event time alone."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.signals import START
from worker.config.schema import AssetClass
from worker.intake.samples import SOURCE, UNTIL_DEATH, Samples
from worker.rows import ticks
from worker.rows.grid import Grid
from worker.rows.sampling import Sampling

ANY = AssetClass(match="*")
NAN = pytest.approx(np.nan, nan_ok=True)


def samples(readings):
    stamps = np.array([round((START + second) * 1e6) for second, _ in readings], np.int64)
    return Samples.of_dicts(stamps, [values for _, values in readings])


def assemble(readings, holds=(5, 5), cuts=(), finish=True, is_steady=()):
    """The rows, and what was counted."""
    grid = Grid(
        Sampling(1e6, list(holds), min(holds), steady=is_steady).rules("ab", ANY, None, opening=10),
    )
    feed, pieces = samples(readings), []
    for picks in np.split(np.arange(len(feed)), cuts):
        pieces += grid.feed(feed.take(picks))
    pieces += [grid.finish(0)] if finish else []
    counts = sum(piece.counted[:, 0] for piece in pieces)
    counted = +Counter(dict(zip(ticks.COUNTED, counts.tolist(), strict=True)))
    return np.concatenate([piece.values for piece in pieces]).tolist(), counted


def steady(seconds):
    return [(second, {"a": second, "b": -second}) for second in seconds]


@given(st.integers(0, 1000), st.lists(st.integers(0, 200), max_size=5).map(sorted))
def test_jitter_duplicates_and_any_order_within_the_grace_period_change_nothing(seed, cuts):
    random = np.random.default_rng(seed)
    tags = [
        (s + random.uniform(0, 0.2), {n: v}) for s, row in steady(range(80)) for n, v in row.items()
    ]
    tags += [tags[k] for k in random.integers(len(tags), size=20)]
    tags.sort(key=lambda reading: reading[0] + random.uniform(0, 8))
    assert assemble(tags, cuts=cuts)[0] == assemble(steady(range(80)))[0]


def test_a_complete_row_closes_at_once_and_an_incomplete_one_after_the_grace_period():
    assert len(assemble(steady(range(30)), finish=False)[0]) == 30
    waiting = [*steady(range(30)), (30, {"a": 1}), *steady(range(31, 41))]
    assert len(assemble(waiting, finish=False)[0]) == 30
    assert len(assemble(waiting + steady([41]), finish=False)[0]) == 42


def test_a_value_is_held_for_a_while_and_a_bad_one_ends_the_hold():
    readings = [
        (0, {"b": 7}),
        (12, {"b": 8}),
        (14, {"b": None}),
        *((s, {"a": s}) for s in range(16)),
    ]
    rows, counted = assemble(sorted(readings, key=lambda reading: reading[0]), holds=(5, 8))
    assert [b for _, b in rows] == [7] * 9 + [NAN] * 3 + [8, 8, NAN, NAN]
    assert counted == {"held": 9, "missing": 5}


def test_a_long_gap_ends_the_run():
    rows, counted = assemble(steady([*range(20), *range(500, 520)]))
    assert rows[19:22] == [[19, -19], [NAN, NAN], [500, -500]]
    assert counted == {"gap": 1}


def test_the_first_of_two_values_at_one_time_counts():
    rows, counted = assemble([*steady(range(21)), (20, {"a": 99}), *steady(range(21, 30))])
    assert (rows[20], counted) == ([20, -20], {"conflict": 1})


def test_a_message_after_the_grace_period_is_counted_late():
    rows, counted = assemble(steady([*range(20), *range(21, 40), 20]))
    assert (rows[20], counted["late"]) == ([19, -19], 2)


@pytest.mark.parametrize("place", [0, 1, 25])
@pytest.mark.parametrize("odd", [86_400, -START])
def test_only_a_message_with_a_wild_time_is_set_aside(odd, place):
    readings = steady(range(50))
    readings.insert(place, (odd, {"a": 1e6, "b": 1e6}))
    assert assemble(readings) == (assemble(steady(range(50)))[0], {"stray": 1})


def test_old_data_sent_again_is_a_new_run():
    rows, counted = assemble(steady([*range(1000, 1030), *range(30)]))
    assert (len(rows), rows[-1], counted) == (61, [29, -29], {"gap": 1})


def test_the_period_and_holds_come_from_the_data():
    random = np.random.default_rng(0)
    readings = [
        (s / 10 + random.normal(0, 0.005), {"a": s} | ({} if s % 50 else {"b": s}))
        for s in range(2000)
    ]
    sampling = Sampling.of_arrivals([samples(readings)], ["a", "b"])
    assert (sampling.period, sampling.holds) == (100_000, [5, 125])


def test_a_silence_is_filled_only_where_it_may_mean_that_nothing_changed():
    def silence(readings):
        feed = samples(readings)
        still = np.zeros((100, 2))
        return Sampling.of_arrivals([feed], ["a", "b"]).allowing_for(still).silence

    with_gaps = [s for s in range(2000) if s % 400 > 30]
    on_change = [(s, {"a": s} | ({} if s % 50 else {"b": s})) for s in with_gaps]
    in_bursts = steady(s for s in range(2000) if s % 20 < 15)
    assert silence(steady(with_gaps)) == 2
    assert min(silence(on_change), silence(in_bursts), silence(steady(range(2000)))) > 30


@pytest.mark.parametrize("live", [1, 10])
def test_stored_data_between_live_data_is_set_aside_and_a_later_replay_is_not(live):
    seconds = list(range(100))
    for k in range(40):
        seconds += [
            *range(5_000 + k * live, 5_000 + (k + 1) * live),
            *range(100 + 50 * k, 150 + 50 * k),
        ]
    end = 5_000 + 40 * live
    rows, counted = assemble(steady([*seconds, *range(end, end + 1_100), *range(30)]))
    times = [a for a, _ in rows]
    assert set(range(5_000 + 2 * live, end + 1_100)) <= set(times)
    assert counted["stored"] >= 38 * 50 - 1
    assert times[-30:] == list(range(30))


def test_old_data_that_goes_on_alone_becomes_a_replay_in_the_end():
    seconds = [*range(9_000, 9_020), *range(20), *range(9_020, 9_040), *range(20, 2_500)]
    rows, counted = assemble(steady(seconds))
    assert (rows[-1], counted["stored"]) == ([2_499, -2_499], 2_000)


def declared(readings):
    return [(second, values | {SOURCE: UNTIL_DEATH}) for second, values in readings]


BORN = declared([(0, {"a": 0, "b": 7}), *((s, {"a": s}) for s in range(1, 30))])
DEATH = {"a": None, "b": None, SOURCE: None}


@pytest.mark.parametrize(
    "changes",
    [
        [(100.0, DEATH), *declared([(100.2, {"a": 1, "b": 9})])],
        [(32, DEATH), *declared([(30, {"a": 1, "b": 9})])],
        declared([(100.0, {"b": 8}), (100.3, {"b": 9})]),
        declared([(100, {"b": 9}), (80, {"a": 1})]),
    ],
    ids=["quick rebirth", "will by a fast clock", "twice in a tick", "older time next"],
)
def test_the_last_change_after_a_silence_stands(changes):
    rows, _ = assemble([*BORN, *changes, *declared((s, {"a": s}) for s in range(101, 140))])
    assert rows[-1] == [139, 9]


def test_a_death_closes_the_open_rows_and_ends_what_stood():
    assert len(assemble([*BORN, (30, DEATH)], finish=False)[0]) == 30
    rows, _ = assemble([*BORN, (30, DEATH), *declared((s, {"a": s}) for s in range(31, 50))])
    assert rows[-1] == [49, NAN]


@pytest.mark.parametrize("every", [1, 2])
def test_a_polled_sensor_that_sends_once_more_and_dies_is_missing(every):
    polled = [(s, {"a": s, "b": s // 9}) for s in range(0, 60, every)]
    rest = [(s, {"a": s} | ({"b": 50} if s == 80 else {})) for s in range(60, 200, every)]
    assert assemble(polled + rest, is_steady=(False, True))[0][-1][1] == NAN


def test_the_period_is_that_of_the_scan_on_change_and_of_most_values_if_polled():
    random = np.random.default_rng(0)
    names = [f"s{k}" for k in range(12)]

    def period(is_sent):
        found = [(s, {n: random.normal() for n in names if is_sent(s, n)}) for s in range(500)]
        return Sampling.of_arrivals([samples(found)], names).period / 1e6

    assert period(lambda second, name: random.random() < 0.3) == 1
    assert period(lambda second, name: name == "s0" or second % 5 == 0) == 5
