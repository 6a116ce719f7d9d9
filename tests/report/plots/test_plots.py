"""Plots and tables, as a notebook and a paper get them."""

import inspect
import io
import re

import matplotlib
import pytest
from matplotlib.figure import Figure
from PIL import Image

import qctrl
from qctrl.report.plots.style import typeset
from qctrl.report.plots.summary import summary_chart
from tests.reference import COARSE, FIXED_PULSE

PROBLEM = qctrl.Problem(time=COARSE)
RESULT = qctrl.evaluate(PROBLEM, FIXED_PULSE)


def test_a_panel_on_the_users_own_axes_shows_the_results_numbers():
    axes, before = Figure().subplots(), dict(matplotlib.rcParams)
    assert RESULT.plot("information", ax=axes) is axes
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(0.5365338348)
    assert dict(matplotlib.rcParams) == before
    with pytest.raises(qctrl.InputError, match="panel=learning must be one that this result has"):
        RESULT.plot("learning")
    with pytest.raises(qctrl.InputError, match="one Matplotlib Axes for each"):
        RESULT.plot("pulse", "window", ax=axes)


@pytest.mark.parametrize(("panels", "width"), [((), 7.0), (("pulse",), 3.375)])
def test_it_has_a_journals_width_and_no_legend_over_data(panels, width):
    figure = RESULT.plot(*panels)
    figure.draw_without_rendering()
    (legend,) = figure.legends
    assert figure.get_figwidth() == width
    for axes in figure.axes:
        assert not legend.get_window_extent().overlaps(axes.get_tightbbox())
        assert axes.get_tightbbox().x0 >= 0
    matplotlib.pyplot.close(figure)


def test_the_files_are_a_pdf_and_300_dpi():
    files = summary_chart(RESULT, "costs $5").files("png", "pdf")
    assert Image.open(io.BytesIO(files["png"])).width == 7 * 300
    assert files["pdf"].startswith(b"%PDF")


def test_symbols_are_set_as_mathematics_and_words_are_not():
    assert typeset("t (µs) at u_x1, Δω") == "$t$ (µs) at $u_{x1}$, $Δω$"


def test_tables_show_the_results_and_escape_the_users_text():
    problem = PROBLEM.replace(units={"time": "s", "parameter": "<b>"})
    assert "0.5365338" in (table := qctrl.evaluate(problem, FIXED_PULSE)._repr_html_())
    assert "&lt;b&gt;" in table and "<b>" not in table + problem._repr_html_()
    assert "dephasing, gamma=0.1" in problem._repr_html_()


def test_progress_is_shown_only_if_asked_for(capsys):
    qctrl.optimize(PROBLEM, starts=1)
    assert not capsys.readouterr().out
    qctrl.optimize(PROBLEM, starts=1, progress=True)
    assert "grape: step 1/" in capsys.readouterr().out


def test_a_positional_argument_is_told_its_keyword():
    with pytest.raises(TypeError, match=re.escape("as in Dephasing(gamma=0.1)")):
        qctrl.Dephasing(0.1)
    with pytest.raises(qctrl.InputError, match=r"must be a qctrl\.Problem"):
        qctrl.optimize("grape")


@pytest.mark.parametrize("name", [name for name in qctrl.__all__ if name.islower()])
def test_help_names_every_argument_of_a_function(name):
    function = getattr(qctrl, name)
    assert all(f"{key}:" in function.__doc__ for key in inspect.signature(function).parameters)
