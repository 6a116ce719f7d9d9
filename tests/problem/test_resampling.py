"""Starting from the pulse of a run with another time step."""

import numpy as np
import pytest

import qctrl


def coarse_result(shape="square"):
    problem = qctrl.Problem(pulse=shape, time={"dt": 1, "total": 4})
    pulse = problem.no_control()
    pulse[:, :3] = np.random.default_rng(0).uniform(-1, 1, (4, 3))
    return qctrl.evaluate(problem, pulse)


def start_on(result, **changes):
    return qctrl.optimize(result.problem.replace(**changes), guess=result, iterations=0)


def test_a_finer_grid_starts_from_the_very_same_pulse():
    coarse = coarse_result()
    fine = start_on(coarse, time={"dt": 0.2, "total": 4})
    assert fine.pulse == pytest.approx(coarse.pulse.repeat(5, axis=0))
    assert fine.qfi == pytest.approx(coarse.qfi, rel=1e-10)


def test_steps_that_do_not_divide_keep_the_area():
    coarse = coarse_result()
    other = start_on(coarse, time={"dt": 0.4, "total": 4})
    assert other.pulse[2] == pytest.approx(coarse.pulse[:2].mean(axis=0))
    assert 0.4 * other.pulse.sum(axis=0) == pytest.approx(coarse.pulse.sum(axis=0))


@pytest.mark.parametrize("shape", ["square", "gaussian", "blackman"])
def test_a_gaussian_pulse_keeps_its_information_on_a_fine_grid_of_any_shape(shape):
    coarse = coarse_result("gaussian")
    fine = start_on(coarse, pulse=shape, time={"dt": 0.02, "total": 4})
    assert fine.qfi == pytest.approx(coarse.qfi, rel=2e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": {"dt": 1, "total": 5}}, "must last time.total=5"),
        ({"system": qctrl.Qubit(controls=["y", "x", "z"])}, "must have u_y, u_x, u_z"),
    ],
)
def test_another_length_or_other_controls_are_refused(changes, message):
    with pytest.raises(qctrl.InputError, match=message):
        start_on(coarse_result(), **changes)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["coarse", "coarse/pulse.csv"])
def test_the_command_line_refines_a_coarse_run(summary, path):
    coarse = qctrl.optimize(qctrl.Problem(time={"dt": 1, "total": 4}), starts=8, rounds=1)
    qctrl.save_result("coarse", coarse)
    fine = summary(f"time.dt=0.25 time.total=4 algo.init_file={path} algo.starts=1")
    assert fine["qfi"] > coarse.qfi
    assert qctrl.load_result("run0").history["score"][0] == pytest.approx(coarse.qfi)
