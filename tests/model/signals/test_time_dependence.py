"""Signals that change in time, and the line to the sensor, against an ODE solver's values."""

import numpy as np
import pytest
import qutip

import qctrl
from tests.reference import COARSE, FIXED_PULSE

CONTROLS = {"x": "X", "y": "Y", "z": "Z"}
AC_QFI = 0.3057287557


def sensor(drift=None, time=COARSE, **parameters):
    system = qctrl.CustomSystem(drift=drift, parameters=parameters, controls=CONTROLS, probe=[1, 1])
    return qctrl.Problem(system=system, time=time)


def ac(generator, **more):
    return sensor(b={"value": 1, "generator": generator}, **more)


def lagging(**line):
    return qctrl.Problem(pulse=qctrl.Square(**line), time=COARSE)


CASES = {
    "amplitude": (lambda: ac("cos(2*t)*Z/2"), AC_QFI),
    "frequency": (lambda: sensor("cos(nu*t)*Z/2", nu={"value": 2}), 2.4864093300),
    "angle": (lambda: sensor("(cos(a)*Z + sin(a)*X)/2", a={"value": 0.4}), 0.9546937998),
    "bandwidth": (lambda: lagging(bandwidth=3), 3.2877035404),
}


@pytest.mark.parametrize(("build", "expected"), CASES.values(), ids=CASES)
def test_the_value_its_gradient_its_bound_and_its_stored_form(build, expected, tmp_path):
    problem = build()
    result = qctrl.evaluate(problem, FIXED_PULSE)
    assert result.qfi == pytest.approx(expected, rel=1e-6)
    assert result.qfi_error == 0

    direction = np.random.default_rng(0).normal(size=FIXED_PULSE.shape)
    low, high = (qctrl.evaluate(problem, FIXED_PULSE + h * direction).qfi for h in (-1e-4, 1e-4))
    gradient = qctrl.score_and_gradient(problem, FIXED_PULSE)[1]
    assert np.sum(gradient * direction) == pytest.approx((high - low) / 2e-4, rel=1e-4)

    assert (
        qctrl.optimize(problem, "grape", starts=8, rounds=1, iterations=30).qfi < result.qfi_bound
    )
    qctrl.save_result(tmp_path, result)
    assert qctrl.load_result(tmp_path).qfi == pytest.approx(result.qfi, rel=1e-12)


@pytest.mark.parametrize("form", ["text", "function", "evo", "file"])
def test_every_form_of_a_signal_is_the_same_signal(form, tmp_path):
    half, times = qutip.sigmaz() / 2, np.linspace(0, 10, 2001)
    np.savetxt(tmp_path / "signal.txt", np.column_stack([times, np.cos(2 * times)]))
    generator = {
        "text": [half, "cos(2*t)"],
        "function": [[half, lambda t, args: np.cos(2 * t)]],
        "evo": qutip.QobjEvo([half, lambda t, w: np.cos(w * t)], args={"w": 2}),
        "file": {"operator": "Z/2", "coefficient": str(tmp_path / "signal.txt")},
    }[form]
    problem = qctrl.Problem(**ac(generator).spec())
    assert qctrl.evaluate(problem, FIXED_PULSE).qfi == pytest.approx(AC_QFI, rel=1e-6)


def test_a_measured_response_acts_as_the_bandwidth_that_it_shows():
    times = np.linspace(0, 6, 3001)
    problem = lagging(response=np.column_stack([times, 7 * np.exp(-3 * times)]))
    assert qctrl.evaluate(problem, FIXED_PULSE).qfi == pytest.approx(3.2877035404, rel=1e-5)


@pytest.mark.slow
def test_qutip_replays_a_changing_signal():
    result = qctrl.evaluate(sensor("cos(nu*t)*Z/2", nu={"value": 2}), FIXED_PULSE)
    model = result.to_qutip()
    replay = qutip.mesolve(
        model.hamiltonian, model.probe, model.times, model.jumps, options=model.options
    )
    assert replay.final_state.full() == pytest.approx(result.state, abs=1e-5)


def test_the_rotating_field_has_the_optimum_of_pang_and_jordan():
    problem = qctrl.load_problem("experiment=rotating_field")
    times = problem.time.edges[1:] - problem.time.dt / 2
    known = qctrl.evaluate(
        problem, np.column_stack([np.cos(times), 0 * times - 0.5, np.sin(times)])
    )
    assert known.qfi_no_control == pytest.approx(23.482879, rel=1e-6)
    assert known.qfi == pytest.approx(624.99996, rel=1e-6)
    assert 625 <= known.qfi_bound < 626
    assert qctrl.optimize(problem, "grape", starts=8, rounds=1).qfi > 624


@pytest.mark.parametrize(
    ("generator", "message"),
    [
        ({"operator": "Z", "coefficient": [[0, 1], [4, 0], [9, 1]]}, "must cover all of 0 to"),
        ({"operator": "Z", "coefficient": [[0, 1], [11, 0], [10, 1]]}, "sorted by rising time"),
        ("exp(1j*t)*Z", "must be Hermitian"),
        ("cos(w*t)*Z", "w"),
    ],
)
def test_a_signal_that_cannot_be_is_refused(generator, message):
    with pytest.raises(qctrl.InputError, match=message):
        ac(generator)
