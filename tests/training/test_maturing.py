"""From the first row to a mature model."""

import numpy as np
import pytest

from tests.pumps import FLEET, samples, siblings
from tests.signals import START
from worker.backtest.run import backtest
from worker.config.schema import Commissioning, Config
from worker.demo.pump import Pump
from worker.errors import UserError
from worker.training.history import History, TrainingRows
from worker.training.maturing import first_fit

DAY = 8_640  # Rows, at one in ten seconds.


def commissioned(feeds, config):
    releases = []
    runs = backtest(feeds, {}, config, on_fit=lambda release, _: releases.append(release))
    return runs, [release.model for release in releases]


def days_of(run):
    told = [event for event in run.events if event.event == "raised"]
    return np.array([event.ts.timestamp() - START for event in told]) / 86_400


def test_a_gross_fault_on_day_two_is_caught_and_a_small_one_when_the_model_is_mature():
    pump = Pump(3, 10)
    lengths = ((1.3, 0), (0.4, 30), (14.3, 0), (1, 6))
    rows = np.vstack([pump.run(int(days * DAY), heat=heat) for days, heat in lengths])
    [run], models = commissioned({"pump": samples(rows, period_s=10)}, Config())
    maturity = [model.detector.maturity for model in models]
    assert maturity == sorted(maturity)
    assert (maturity[0] < 0.02, maturity[-1], models[-1].detector.expected.every) == (True, 1, 6)
    raised = days_of(run)
    gross, small = (raised > 1.3) & (raised < 1.7), raised > 16
    assert (gross.any(), small.any()) == (True, True)
    assert (~gross & ~small).sum() <= 2


def test_a_slow_feed_matures_by_its_rows_and_a_fleet_by_all_of_its_assets():
    feeds = {name: samples(rows, period_s=600) for name, rows in siblings(days=6).items()}
    late = Pump(5, 60).run(5_000)
    runs, models = commissioned(feeds | {"pump-5": samples(late, 3_500, 600)}, FLEET)
    assert [model.origin.rows for model in models] == [2_000, 4_000, 8_000]
    assert [len(model.origin.members) for model in models] == [4, 4, 5]
    assert [model.detector.maturity for model in models] == [0.25, 0.5, 1]
    assert all(run.ready[-1] and not run.alarm[-1] for run in runs)


def test_with_no_days_the_first_fit_is_final():
    config = Config(commissioning=Commissioning(days=0))
    _, [model] = commissioned({"pump": samples(Pump(1, 60).run(9_000))}, config)
    assert model.is_mature


def test_too_few_rows_are_an_error():
    with pytest.raises(UserError, match="needs 2,000 rows"):
        commissioned({"pump": samples(Pump(1, 60).run(900))}, Config())


def test_a_history_stays_bounded_keeps_the_stops_and_leaves_out_the_alarms():
    config, rows = Config(), np.tile(Pump(1, 1).run(3_000), (440, 1))
    model = first_fit({"pump": samples(rows[:2_000], period_s=1)}, config, config.class_of(""))
    rows[700_250:701_000, :5], rows[900_000:950_000] = 0, 999
    stamps, stored = (START + np.arange(len(rows))) * 10**6, {}
    history = History.begun("pump", model, "", config.commissioning)
    for picks in np.array_split(np.arange(len(rows)), 97):
        alarm = (picks >= 901_000) & (picks < 949_000)
        added = stamps[picks], rows[picks], alarm, model.detector.scales, config.commissioning
        stored |= history.add(*added)
    pieces = {name: piece for name, piece in stored.items() if piece}
    assert sum(piece.rows.size for piece in pieces.values()) < 310_000
    assert history.progress.maturity(config.commissioning) == 1
    kept = TrainingRows.of(history.progress, pieces)
    assert np.nanmax(np.r_[kept.excerpts, kept.overview][:, 1]) < 999
    assert (kept.excerpts[:, 0] == 0).sum() >= 250
