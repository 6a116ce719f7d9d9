import warnings

import numpy as np
import pytest
import qutip

import qctrl
from tests import reference
from tests.reference import COARSE, FIXED_GAUSSIAN, FIXED_PULSE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "pulse"), [("square", FIXED_PULSE), ("gaussian", FIXED_GAUSSIAN)]
)
def test_the_qutip_model_replays_to_the_reported_qfi(shape, pulse):
    problem = qctrl.Problem(pulse=shape, time=COARSE)

    def final_state(omega):
        model = qctrl.evaluate(problem.at(omega), pulse).to_qutip()
        states = qutip.mesolve(
            model.hamiltonian, model.probe, model.times, model.jumps, options=model.options
        ).states
        return states[-1].full()

    slope = (final_state(1.001) - final_state(0.999)) / 0.002
    assert reference.qfim(final_state(1), [slope])[0, 0] == pytest.approx(
        qctrl.evaluate(problem, pulse).qfi, rel=1e-4
    )


@pytest.mark.parametrize("unit", [1e-16, 1e-13, 1e-5, 2e6 * np.pi, 1e18])
@pytest.mark.parametrize("coupling", [1, 1e-24])
def test_the_qutip_model_replays_in_any_units(unit, coupling):
    problem = qctrl.Problem(
        system=qctrl.Qubit(omega=unit).build().replace(controls={"x": f"{coupling}*X"}),
        noise=qctrl.Dephasing(gamma=0.1 * unit) + qctrl.Emission(gamma_plus=0.05 * unit),
        pulse=qctrl.Square(max_amplitude=4 * unit / coupling),
        time={"dt": 0.3 / unit, "total": 1.8 / unit},
    )
    result = qctrl.evaluate(problem, np.random.default_rng(0).uniform(*problem.bounds, (6, 1)))
    model = result.to_qutip()
    replay = qutip.mesolve(
        model.hamiltonian, model.probe, model.times, model.jumps, options=model.options
    )
    assert replay.final_state.full() == pytest.approx(result.state, abs=1e-8)


def test_the_sampled_waveform_plays_like_the_pulse(qctrl_cli):
    result = qctrl.evaluate(qctrl.Problem(pulse="gaussian", time=COARSE), FIXED_GAUSSIAN)
    qctrl.save_result("run", result)
    qctrl_cli("task=export task.run=run task.sample_rate=100 hydra.run.dir=export")
    sampled = qctrl.Problem(time={"dt": 0.01, "total": 10})
    assert qctrl.evaluate(
        sampled, qctrl.load_pulse("export/waveform.csv", sampled)
    ).qfi == pytest.approx(result.qfi, rel=1e-4)
    assert (
        "at least one sample"
        in qctrl_cli("task=export task.run=run task.sample_rate=0.5", status=2).err
    )
    with pytest.warns(UserWarning, match="2.5 samples for each step"):
        assert result.waveform(2.5)[0] == pytest.approx(np.arange(25) / 2.5)


@pytest.mark.parametrize(
    ("shape", "too_few", "enough"), [("blackman", 1, 3), ("blackman", 2, 8), ("gaussian", 3, 40)]
)
def test_samples_that_lose_the_areas_of_the_pulses_get_a_warning(shape, too_few, enough):
    pulse = FIXED_GAUSSIAN if shape == "gaussian" else FIXED_GAUSSIAN[:, :3]
    result = qctrl.evaluate(qctrl.Problem(pulse=shape, time=COARSE), 3 * pulse)
    with pytest.warns(UserWarning, match="get the pulse areas wrong"):
        result.waveform(too_few)
    with warnings.catch_warnings(action="error"):
        result.waveform(enough)
