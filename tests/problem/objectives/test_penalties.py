import numpy as np
import pytest

import qctrl
from tests import reference
from tests.reference import COARSE


@pytest.mark.parametrize(
    ("penalty", "cost"),
    [
        ("energy_penalty", lambda u: np.sum(u**2)),
        ("slew_penalty", lambda u: np.sum(np.diff(u, axis=0) ** 2)),
    ],
)
def test_a_penalty_is_subtracted_and_tames_the_pulse(penalty, cost):
    plain = qctrl.Problem(time=COARSE)
    tamed = qctrl.optimize(
        plain.replace(objective={"name": "qfi", penalty: 20}), starts=32, rounds=1
    )
    qfi = reference.qubit_qfi(tamed.pulse, 1.0, [reference.dephasing_jump()])
    assert tamed.score == pytest.approx(qfi - 20 * cost(tamed.pulse))
    assert cost(tamed.pulse) < 0.7 * cost(qctrl.optimize(plain, starts=32, rounds=1).pulse)
