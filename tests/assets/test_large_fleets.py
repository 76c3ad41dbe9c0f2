"""Many assets with a row each at a time: the same results as alone, in little space."""

import json
from dataclasses import replace

import numpy as np
import pytest

from detector.scoring import kernel
from tests.assets.watch import Watch
from tests.models import fitted
from tests.signals import PUMP_SENSORS, START, pump
from worker.config.schema import AssetClass, Commissioning, Config, Detection
from worker.intake.samples import Samples
from worker.scoring import scorer
from worker.scoring.results import Results
from worker.store.checkpoints import ASSET, SAMPLES
from worker.training.collection import CROWD
from worker.training.fitting import train
from worker.training.model import Release

SHORT_SPAN = Config(
    assets=[AssetClass(match="*", model="pump")], commissioning=Commissioning(rows=400)
)


def samples(rows, seconds, sensors=PUMP_SENSORS):
    return Samples.of_table((START + np.asarray(seconds)) * 10**6, sensors, rows)


def in_turn(watch, rows, now=0, first=0):
    """`rows` is (asset, second, sensor). Each batch has one row of each asset."""
    results = Results()
    for second in range(rows.shape[1]):
        batch = samples(rows[:, second], [first + second] * len(rows))
        watch.lifecycle.feed(batch, np.arange(len(rows)), now, results)
    return results


def admitted(config, releases):
    watch = Watch(None, None, config)
    watch.source.releases = {f"p{number}": release for number, release in releases.items()}
    watch.admit(*watch.source.releases)
    return watch


def own_model(seed, **settings):
    config = Config(detector=Detection(**settings))
    model = train({"": samples(pump(2000, seed), range(2000))}, config, config.class_of(""))
    return Release(f"p{seed}", 1, str(seed), model).for_scoring()


def test_models_of_any_shape_are_scored_in_one_call_as_each_is_alone(monkeypatch):
    releases = [own_model(0), own_model(1, delta=3, window=40), own_model(2, n_q=5, step=7)]
    config = Config(assets=[AssetClass(match="*", off="flow < 5")])
    rows = np.array([pump(500, 10 + k, slice(200, 300), 1.0) for k in range(3)])
    rows[1, 400:450] = 0
    fleet = admitted(config, dict(enumerate(releases)))
    together = in_turn(fleet, rows)
    for k, release in enumerate(releases):
        alone = in_turn(admitted(config, {k: release}), rows[k : k + 1])
        assert alone.events
        assert [pair for pair in together.events if pair[0].asset == f"p{k}"] == alone.events
        assert [r for r in together.residuals if r.asset == f"p{k}"] == alone.residuals
    calls, advance = [], kernel.advance
    monkeypatch.setattr(kernel, "advance", lambda *given: calls.append(1) or advance(*given))
    in_turn(fleet, rows[:, -1:], first=500)
    assert len(calls) == 1


def test_machines_whose_sensors_have_other_names_are_scored_in_one_call(monkeypatch):
    config, rows = Config(), pump(2300, 0, slice(2200, None), 1.0)
    kinds = {"p0": ["a", "b", "c"], "p1": ["c", "d", "a"]}
    models = [
        train({"": samples(rows[:2000], range(2000), n)}, config, config.class_of(""))
        for n in kinds.values()
    ]
    fleet = admitted(config, {k: Release(f"p{k}", 1, "", model) for k, model in enumerate(models)})
    sent = [samples(rows[2000:], range(300), names) for names in kinds.values()]
    stray = samples(rows[:1, :1], range(1), ["b"])
    calls, advance, results = [], scorer.advance, Results()
    monkeypatch.setattr(scorer, "advance", lambda *given: calls.append(1) or advance(*given))
    numbers = np.repeat([0, 1, 1], [300, 300, 1])
    fleet.lifecycle.feed(Samples.joined([*sent, stray]), numbers, 0, results)
    assert len(calls) == 1
    assert [(e.asset, e.sensors[0].name) for e, _ in results.events if e.event == "raised"] == [
        ("p0", "b"),
        ("p1", "d"),
    ]
    for record in results.residuals[-1], results.residuals[3]:
        assert list(json.loads(bytes(record.residuals))) == kinds[record.asset]
    assert [fleet.roster.assets[name].place[0].unknown for name in kinds] == [set(), {"b"}]


@pytest.mark.parametrize("scored", [False, True])
def test_rows_that_are_put_aside_are_collected_and_recorded_all_the_same(scored):
    release = fitted(pump(2000, 0))
    provisional = replace(release.model, detector=replace(release.model.detector, maturity=0.1))
    release = replace(release, model=provisional) if scored else None
    rows = np.array([pump(620, seed) for seed in range(40)])
    fleets = (
        admitted(SHORT_SPAN, dict.fromkeys(range(40), release)),
        admitted(SHORT_SPAN, {7: release}),
    )
    results = in_turn(fleets[0], rows), in_turn(fleets[1], rows[7:8])

    def state(fleet):
        asset = fleet.roster.assets["p7"]
        fresh = asset.collection.fresh if asset.collection else []
        return ASSET.pack(fleet.roster.save(asset)), SAMPLES.pack(Samples.joined(fresh))

    assert state(fleets[0]) != state(fleets[1])
    fleets[0].roster.settle(results[0])
    assert state(fleets[0]) == state(fleets[1])
    assert [r.id for r in results[0].residuals if r.asset == "p7"] == [
        r.id for r in results[1].residuals
    ]


def test_a_new_model_comes_after_the_rows_that_were_put_aside():
    mature = fitted(pump(2000, 0))
    model = replace(mature.model, detector=replace(mature.model.detector, maturity=0.1))
    fleet, rows = admitted(SHORT_SPAN, dict.fromkeys(range(40))), np.tile(pump(440, 1), (40, 1, 1))
    asset, first = fleet.roster.assets["p7"], 0
    for release, end in ((Release("pump", 0, "first", model), 420), (mature, 440)):
        in_turn(fleet, rows[:, first:end], first=first)
        fleet.use(release)
        assert asset.scored_to == (START + end - 1) * 10**6
        first = end


@pytest.mark.parametrize(("now", "fewest", "most"), [(START, 600, 650), (START + 10**6, 900, 900)])
def test_a_live_crowd_that_waits_for_fits_stops_collecting_and_a_replay_does_not(now, fewest, most):
    fleet = admitted(SHORT_SPAN, dict.fromkeys(range(CROWD + 1)))
    fleet.roster.settle(in_turn(fleet, np.tile(pump(900, 0), (CROWD + 1, 1, 1)), now))
    assert len(fleet.roster.ready) == CROWD + 1
    assert all(
        fewest <= asset.collection.tally.rows <= most for asset in fleet.roster.assets.values()
    )


def test_a_slow_feed_is_stored_in_few_pieces():
    fleet, rows, stored = admitted(SHORT_SPAN, {0: None}), pump(120, 0), {}
    asset = fleet.roster.assets["p0"]
    for second in range(120):
        in_turn(fleet, rows[None, second : second + 1], first=second)
        tally, piece = asset.collection.next_piece()
        stored[tally.pieces - 1] = piece
        asset.collection.note_stored(tally, piece)
    assert list(stored) == [0, 1, 2]
    np.testing.assert_array_equal(Samples.joined(list(stored.values())).values, rows.ravel())


def test_an_asset_of_eight_sensors_takes_under_40_kb_and_its_checkpoint_under_22():
    random, names = np.random.default_rng(0), list("abcdefgh")
    rows = (pump(2400, 0) @ random.normal(size=(3, 8)) + random.normal(0, 0.1, (2400, 8))).round(3)
    model = train({"": samples(rows[:2000], range(2000), names)}, Config(), Config().class_of(""))
    watch = Watch(Release("p", 1, "", model), "p", Config())
    watch.feed(samples(rows[2000:], range(400), names))
    group = watch.asset.place[0]
    assert group.tracker.records.itemsize + group.grid.slots.records.itemsize < 40_000
    assert len(ASSET.pack(watch.roster.save(watch.asset))) < 22_000
