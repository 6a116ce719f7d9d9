"""Several results on one pair of axes, the Bloch sphere, units, and the learning curve."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
from matplotlib.colors import same_color

import qctrl
from qctrl.report.plots.bloch_panel import bloch_path
from qctrl.report.plots.summary import panels_of
from tests import reference

TIME = {"dt": 1, "total": 4}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def evaluated(seed=0, **keys):
    problem = qctrl.Problem(**{"time": TIME} | keys)
    pulse = np.random.default_rng(seed).normal(size=problem.no_control().shape)
    return qctrl.evaluate(problem, pulse)


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def line_of(axes, label):
    (line,) = (line for line in axes.lines if line.get_label() == label)
    return line


def test_two_results_of_one_problem_share_their_baseline_and_bound():
    _, axes = plt.subplots()
    first, second = evaluated(0), evaluated(1)
    first.plot("information", ax=axes, label="first", color="tab:red")
    second.plot("information", ax=axes, label="second")
    assert legend_of(axes) == ["first", "no control", "bound for any control", "second"]
    assert same_color(line_of(axes, "first").get_color(), "tab:red")
    assert not same_color(line_of(axes, "second").get_color(), "tab:red")
    assert line_of(axes, "second").get_ydata()[-1] == pytest.approx(second.qfi_per_time)


@pytest.mark.parametrize("order", [1, -1])
def test_the_limits_and_baselines_of_different_problems_all_stay(order):
    _, axes = plt.subplots()
    results = {
        "quiet": evaluated(noise="none"),
        "noisy": evaluated(noise=qctrl.Emission(gamma_plus=1)),
    }
    for label, result in list(results.items())[::order]:
        result.plot("window", ax=axes, label=label)
    assert sum(name.endswith("no control") for name in legend_of(axes)) == 2
    assert axes.get_ylim()[1] >= max(line.get_ydata().max() for line in axes.lines)


def test_the_controls_of_one_colour_differ_in_their_line_style():
    figure = evaluated(0).plot("pulse", label="A", color="green")
    evaluated(1).plot("pulse", ax=figure.axes, label="B")
    (axes,) = figure.axes
    assert len({(line.get_color(), line.get_linestyle()) for line in axes.lines}) == 6
    assert len(legend_of(axes)) == 6
    assert not figure.legends


@pytest.mark.parametrize("keys", [{"color": "blau"}, {"label": 3}])
def test_a_wrong_colour_or_label_is_refused(keys):
    with pytest.raises(qctrl.InputError, match=f"{next(iter(keys))}="):
        evaluated().plot("pulse", **keys)


def test_the_bloch_path_follows_qutip_within_the_steps():
    result = evaluated()
    path = bloch_path(result)
    model = result.to_qutip()
    times = np.linspace(0, 4, len(path))
    states = qutip.mesolve(
        model.hamiltonian, model.probe, times, model.jumps, options=model.options
    )
    assert path == pytest.approx(
        np.transpose(qutip.expect(reference.PAULIS, states.states)), abs=1e-6
    )
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() <= 0.1


def test_the_bloch_path_of_a_shaped_pulse_under_static_noise_ends_at_the_mean_state():
    result = evaluated(pulse="blackman", noise=qctrl.Static(sigma=0.3))
    end = [np.trace(result.state @ pauli.full()).real for pauli in reference.PAULIS]
    assert bloch_path(result)[-1] == pytest.approx(end, abs=0.02)


def test_the_bloch_sphere_is_drawn_flat_or_on_3d_axes_and_only_for_a_qubit():
    result = evaluated()
    axes = plt.figure().add_subplot(projection="3d")
    result.plot("bloch", ax=axes, label="mine")
    assert np.transpose(line_of(axes, "mine").get_data_3d()) == pytest.approx(bloch_path(result))
    flat = line_of(result.plot("bloch").axes[0], "this pulse")
    assert np.hypot(*flat.get_data()).max() <= 1
    with pytest.raises(qctrl.InputError, match="panel=bloch"):
        evaluated(system=qctrl.Spins(spins=2)).plot("bloch")


@pytest.mark.parametrize("unit", [None, "us"])
def test_every_axis_has_a_unit_and_the_spectrum_has_a_scale(unit):
    noise = qctrl.OrnsteinUhlenbeck(sigma=0.1, tau=1)
    result = evaluated(noise=noise, units={"time": unit}, sampling={"error": 0.05})
    axes = result.plot("pulse", "information", "window", "detuning", "filter").axes
    labels = [each.get_ylabel() for each in axes] + [each.get_xlabel() for each in axes[:-1]]
    units = {label.rpartition(" (")[2] for label in labels}
    assert units == ({"arb. u.)"} if unit is None else {"µs)", "µs²)", "rad/µs)", "rad²/µs)"})
    assert axes[-1].axison and axes[-1].get_yscale() == "log"


@pytest.mark.parametrize(
    ("algo", "restarts"),
    [
        ({"name": "grape", "rounds": 3, "starts": 4}, 2),
        ({"name": "cma", "rounds": 2, "generations": 10}, 1),
        ({"name": "a3c", "attempts": 3, "epochs": 40, "workers": 1}, 2),
    ],
)
def test_restarts_are_marked_and_the_total_of_steps_is_fixed(algo, restarts):
    events = []
    result = qctrl.optimize(qctrl.Problem(time=TIME), algo, progress=events.append)
    assert len({event.steps for event in events}) == 1
    assert events[-1].step <= events[0].steps
    (panel,) = panels_of(result, ["learning"])
    (marks,) = (curve for curve in panel.curves if curve.label == "planned restart")
    assert len(marks.x) == restarts


def test_no_in_sample_score_is_drawn_above_the_best_so_far():
    problem = qctrl.Problem(noise=qctrl.Static(sigma=0.5), time=TIME, sampling={"error": 0.05})
    result = qctrl.optimize(problem, iterations=10)
    assert np.any(result.history["score"] > result.history["best_score"])
    (panel,) = panels_of(result, ["learning"])
    assert max(curve.y.max() for curve in panel.curves) == result.history["best_score"].max() / 4


def test_a_single_step_shows_its_baseline_and_its_bound_as_points():
    (axes,) = evaluated(time={"dt": 1, "total": 1}).plot("information").axes
    assert [line.get_marker() for line in axes.lines] == ["o"] * 3
