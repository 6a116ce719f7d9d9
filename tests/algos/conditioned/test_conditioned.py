import numpy as np
import pytest
import torch

import qctrl

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def without_z():
    return qctrl.optimize(
        qctrl.load_problem("experiment=dephasing_coarse", "system.controls=[x,y]"), "conditioned"
    )


def test_it_is_near_the_optimum_at_each_omega_where_no_shift_helps(without_z):
    assert without_z.window.mean >= 0.99 * 2.979
    between_the_points = without_z.problem.replace(window={"points": 200})
    assert qctrl.generate(without_z.policy, problem=between_the_points).window.mean >= 0.99 * 2.979


def test_it_reaches_the_optimum_with_all_controls():
    result = qctrl.optimize(qctrl.load_problem("experiment=emission_coarse"), "conditioned")
    assert result.window.mean >= 0.995 * 5.118


def test_it_warns_outside_its_window(without_z, recwarn):
    assert without_z.policy.pulse(1.3) == pytest.approx(qctrl.generate(without_z.policy, 1.3).pulse)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"omega=1.5 is outside the window .* 0.685841 to 1.31416"):
        qctrl.generate(without_z.policy, 1.5)
    with pytest.raises(qctrl.InputError, match=r"system.omega=nan"):
        without_z.policy.pulse(float("nan"))


def test_its_torch_module_gives_its_pulses(without_z):
    pulses = without_z.policy.to_torch()(torch.tensor([0.8, 1.2], dtype=torch.float64))
    expected = [without_z.policy.pulse(omega) for omega in (0.8, 1.2)]
    assert pulses.detach().numpy().clip(-4, 4) == pytest.approx(np.array(expected))
