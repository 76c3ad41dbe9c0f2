"""The manual's figures."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bench.protocols import Case
from detector import Detector

_SHOWN_ROWS = 4_000


def residuals(case: Case, sensors: tuple[str, ...], path: Path) -> None:
    """The start of each run, side by side: the four residuals and the score."""
    model = Detector.fit(case.train, sensors)
    figure = Figure(figsize=(10, 6), layout="constrained")
    axes = figure.subplots(5, len(case.runs), sharex=True, sharey="row")
    for column, run in zip(axes.T, case.runs, strict=True):
        scores = model.score(run.rows[: run.first + _SHOWN_ROWS])
        for axis, (name, values) in zip(column, scores.residuals.items(), strict=False):
            axis.plot(values[run.first :], linewidth=0.7, label=sensors)
            axis.set_ylabel(name)
        column[4].semilogy(scores.score[run.first :].clip(0.05), "k", linewidth=0.7)
        column[4].axhline(1, color="tab:red", linewidth=0.8)
        column[4].set(ylabel="score", xlabel="row")
        column[0].set_title(run.name)
    for axis in axes.flat:
        axis.label_outer()
    axes[0, 0].legend(frameon=False)
    figure.savefig(path, dpi=80)


def tickets(curves: dict[str, list[tuple[float, float]]], path: Path) -> None:
    """For each data set, false alarms and detection after each number of tickets."""
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axis, (name, curve) in zip(
        figure.subplots(1, len(curves), sharey=True), curves.items(), strict=True
    ):
        axis.plot(100 * np.array(curve), marker=".", label=["healthy rows", "faulty rows"])
        axis.set(title=name, xlabel="tickets", ylabel="in alarm, %", ylim=(-2, 102))
        axis.xaxis.get_major_locator().set_params(integer=True)
        axis.label_outer()
    axis.legend(frameon=False)
    figure.savefig(path, dpi=80)
