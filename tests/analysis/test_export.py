import numpy as np
import pytest
import qutip

import qctrl
from tests import reference
from tests.reference import COARSE, FIXED_GAUSSIAN, FIXED_PULSE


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
