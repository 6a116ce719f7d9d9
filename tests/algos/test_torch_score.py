import numpy as np
import pytest
import torch

import qctrl
from tests import reference
from tests.combinations.draw import draw_case
from tests.reference import COARSE, FIXED_PULSE

PROBLEM = qctrl.Problem(time=COARSE)


@pytest.mark.parametrize("seed", range(12))
def test_it_passes_gradcheck_on_random_problems(seed):
    case = draw_case(20_000 + seed, classical_noise=seed < 2)
    problem = case.problem(sampling={"members": 8})
    units = torch.tensor(case.column_units)
    pulses = torch.tensor(np.array([case.pulse, case.pulse * 0.9]), requires_grad=True)
    given = pulses if seed % 2 else pulses[0]
    assert torch.autograd.gradcheck(
        lambda one: qctrl.torch_score(problem, one * units) / case.unit**2, given
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_score_is_qutips_and_keeps_the_dtype(dtype):
    pulse = torch.tensor(FIXED_PULSE.T.copy(), dtype=dtype, requires_grad=True)
    score = qctrl.torch_score(PROBLEM, pulse.T)
    assert (score.shape, score.dtype) == ((), dtype)
    expected = reference.qubit_qfi(FIXED_PULSE, 1.0, [reference.dephasing_jump()])
    assert score.item() == pytest.approx(expected, rel=1e-6)
    assert qctrl.torch_score(PROBLEM, [FIXED_PULSE] * 2).tolist() == pytest.approx([expected] * 2)


def test_a_second_derivative_is_refused_and_not_wrong():
    pulse = torch.tensor(FIXED_PULSE, requires_grad=True)
    (gradient,) = torch.autograd.grad(
        qctrl.torch_score(PROBLEM, pulse) ** 2, pulse, create_graph=True
    )
    with pytest.raises(RuntimeError, match="once_differentiable"):
        gradient.sum().backward()


@pytest.mark.parametrize(
    ("pulses", "message"),
    [
        (torch.zeros(3, 10), r"has shape \(3, 10\), but must have \(10, 3\)"),
        (torch.zeros(10, 3, dtype=torch.complex64), "must hold real floats"),
        (torch.full((10, 3), torch.nan), "must be finite"),
        ("x", "must be an array of real numbers"),
    ],
)
def test_bad_pulses_are_refused(pulses, message):
    with pytest.raises(qctrl.InputError, match=message):
        qctrl.torch_score(PROBLEM, pulses)
