"""What holds for all algorithms, with any noise and pulse shape."""

import numpy as np
import pytest
import qutip

import qctrl
from tests import reference
from tests.budgets import BRIEF
from tests.reference import COARSE

JUMPS = {
    "none": [],
    "emission": [np.sqrt(0.1) * qutip.sigmap()],
    "dephasing": [reference.dephasing_jump()],
}
ENVELOPES = {"square": None, "gaussian": reference.gaussian, "blackman": reference.blackman}

# A standard sequence is not searched for.
every_algorithm = pytest.mark.parametrize("algo", [name for name in BRIEF if name != "sequence"])


@every_algorithm
@pytest.mark.parametrize(
    ("noise", "shape"), [("emission", "square"), ("none", "gaussian"), ("dephasing", "blackman")]
)
def test_each_bound_holds(algo, noise, shape):
    pulse = {"name": shape, "max_amplitude": [1, 0.1, 0]}
    problem = qctrl.Problem(noise=noise, pulse=pulse, time={"dt": 1, "total": 4})
    result = qctrl.optimize(problem, algo, **BRIEF[algo])
    assert np.all(np.abs(result.pulse[:, :3]) <= [1, 0.1, 0])
    assert np.all((result.pulse[:, 3:] >= 0.1) & (result.pulse[:, 3:] <= 2))
    expected = reference.qubit_qfi(result.pulse, 1.0, JUMPS[noise], envelope=ENVELOPES[shape])
    assert result.qfi == pytest.approx(expected, rel=1e-6)
    assert list(result.history)[:5] == ["step", "evaluations", "seconds", "best_score", "score"]


@pytest.mark.parametrize("algo", ["grape", "cma", "a3c", "a3c_ppo", "a3c_ppo_paper"])
def test_seed_zero_repeats_and_another_seed_differs(algo):
    problem = qctrl.Problem(time=COARSE)
    first, again, other = (
        qctrl.optimize(problem, algo, seed=s, **BRIEF[algo]).pulse for s in (0, 0, 1)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@every_algorithm
@pytest.mark.parametrize("probe", [[1, 0], "I/2"], ids=["blind", "flat"])
def test_a_probe_with_no_information_of_its_own_is_ordinary_input(algo, probe):
    problem = qctrl.Problem(
        system=qctrl.Qubit(probe=probe), noise="none", time={"dt": 1, "total": 3}
    )
    result = qctrl.optimize(problem, algo, **BRIEF[algo])
    assert result.qfi_no_control == pytest.approx(0, abs=1e-12)
    assert 0 <= result.qfi <= 9


@every_algorithm
@pytest.mark.parametrize("noise", ["dephasing", "ornstein_uhlenbeck"])
def test_an_interrupted_run_resumes_to_exactly_the_same_end(algo, noise, tmp_path):
    problem = qctrl.Problem(noise=noise, time=COARSE, sampling={"members": 32, "error": 0.02})
    file = tmp_path / "checkpoint.safetensors"
    events = []
    unbroken = qctrl.optimize(problem, algo, progress=events.append, **BRIEF[algo])

    def interrupt(event):
        if event.step >= events[2 * len(events) // 3].step:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        qctrl.optimize(problem, algo, progress=interrupt, checkpoint=file, **BRIEF[algo])
    assert caught.value.result.stop_reason == "interrupted"
    with pytest.raises(qctrl.InputError, match=r"system.omega=1, not system.omega=0.9"):
        qctrl.optimize(problem.at(0.9), algo, checkpoint=file, **BRIEF[algo])

    later = []
    resumed = qctrl.optimize(problem, algo, progress=later.append, checkpoint=file, **BRIEF[algo])
    assert len(later) < len(events)
    assert np.array_equal(resumed.pulse, unbroken.pulse)
    assert np.array_equal(resumed.history["step"], unbroken.history["step"])
    assert np.array_equal(resumed.history["score"], unbroken.history["score"])
    assert resumed.stop_reason == unbroken.stop_reason
    for name, tensor in unbroken.policy.tensors.items() if unbroken.policy else ():
        assert np.array_equal(resumed.policy.tensors[name], tensor)
