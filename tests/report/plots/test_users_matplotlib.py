"""The user's Matplotlib settings change none of qctrl's plots, and no plot fails a job."""

import io
import os
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import qctrl
from qctrl.report.plots.charts import Chart
from qctrl.report.plots.summary import summary_chart
from tests.processes import Command, read_result
from tests.reference import COARSE, FIXED_PULSE

SETTINGS = {
    "text.usetex": True,
    "text.latex.preamble": r"\usepackage{missing}",
    "text.parse_math": False,
    "font.family": "No Such Font",
    "savefig.bbox": "tight",
    "axes.grid": True,
    "figure.facecolor": "black",
}
JOB = "task=evaluate time=coarse window.points=3"
RESULT = qctrl.evaluate(qctrl.Problem(time=COARSE), FIXED_PULSE)


def test_a_plot_is_the_same_under_any_settings():
    chart = summary_chart(RESULT, "γ_plus 5%", ["information"])
    expected = chart.files("png")
    with matplotlib.rc_context(SETTINGS):
        assert chart.files("png") == expected
        assert matplotlib.rcParams["text.usetex"]


def test_a_figure_that_is_shown_later_needs_no_latex():
    with matplotlib.rc_context(SETTINGS):
        figure = RESULT.plot("window")
        figure.canvas.draw()
        figure.savefig(io.BytesIO(), format="pdf")
    assert not any(text.get_usetex() for text in figure.axes[0].get_xticklabels())
    pyplot.close(figure)


def test_labels_on_the_users_axes_stay_out_of_latex():
    with matplotlib.rc_context(SETTINGS):
        axes = RESULT.plot("window", ax=Figure().subplots())
    labels = [axes.xaxis.label, axes.yaxis.label, *axes.get_legend().get_texts()]
    assert not any(label.get_usetex() for label in labels)


@pytest.mark.slow
@pytest.mark.parametrize(
    "commands",
    [
        [f"{JOB} hydra.run.dir=jobs/0", "task=upload task.run=jobs"],
        [f"-m {JOB} seed=0,1 hydra.sweep.dir=jobs", "task=report task.run=jobs task.cost=false"],
        ["task=estimate task.shots=50 task.trials=2 time.dt=1 time.total=1 hydra.run.dir=jobs/0"],
    ],
    ids=["run and upload", "sweep and report", "estimate"],
)
def test_a_plot_that_fails_is_a_warning(qctrl_cli, store, monkeypatch, commands):
    def fail(*_):
        raise RuntimeError("no ink")

    monkeypatch.setattr(Chart, "figure", fail)
    for command in commands:
        assert "was left out: no ink" in qctrl_cli(command, "tracking.enabled=false").err
    assert read_result("jobs/0")["status"] == "FINISHED"


@pytest.mark.processes
def test_a_run_draws_its_plot_despite_a_matplotlibrc_and_a_missing_backend(workdir):
    Path("matplotlibrc").write_text("text.usetex: True\nbackend: module://missing\n")
    environment = os.environ | {"MPLBACKEND": "missing"}
    with Command(JOB, "tracking.enabled=false hydra.run.dir=run", env=environment) as command:
        assert "warning" not in command.finish()
    assert len(list(Path("run").glob("*.p[dn][fg]"))) == 2
