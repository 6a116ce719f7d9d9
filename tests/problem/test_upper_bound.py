import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qctrl
from tests.reference import COARSE


@pytest.mark.parametrize(
    ("noise", "bounds"),
    [
        (qctrl.Dephasing(theta=0), [15.482, 40.343, 90.343]),
        (qctrl.Dephasing(), [20.920, 76.093, 274.83]),
        (qctrl.Dephasing(theta="pi/2"), [25, 100, 400]),
        (qctrl.Emission(), [23.493, 88.365, 313.15]),
        ("none", [25, 100, 400]),
    ],
)
def test_bound_matches_its_reference_from_above(noise, bounds):
    for total, expected in zip((5, 10, 20), bounds, strict=True):
        found = qctrl.evaluate(qctrl.Problem(noise=noise, time={"dt": 1, "total": total})).qfi_bound
        assert expected * (1 - 4e-5) <= found <= expected * 1.001


@pytest.mark.parametrize("gamma", [0.1, 3, 300])
def test_bound_for_parallel_dephasing_is_never_below_its_closed_form(gamma):
    # dF/dt = 2√F − 2γF until √F = 1/(2γ), at t = ln 2/γ, and 1/(2γ) from there on.
    t = np.arange(1, 11)
    exact = np.where(
        t < np.log(2) / gamma,
        (np.expm1(-gamma * t) / gamma) ** 2,
        (t - np.log(2) / gamma + 0.5 / gamma) / (2 * gamma),
    )
    found = qctrl.evaluate(
        qctrl.Problem(noise=qctrl.Dephasing(gamma=gamma, theta=0), time=COARSE)
    ).bound_trajectory
    assert np.all(found >= exact)
    assert found[-1] == pytest.approx(exact[-1], rel=1e-3)


@settings(max_examples=10)
@given(seed=st.integers(0, 2**32), levels=st.integers(2, 3), jumps=st.integers(1, 3))
def test_no_pulse_exceeds_the_bound(seed, levels, jumps):
    random = np.random.default_rng(seed)

    def operator():
        return random.normal(size=(levels, levels, 2)) @ [1, 1j]

    generator, first, second = (one + one.conj().T for one in (operator() / 2 for _ in range(3)))
    problem = qctrl.Problem(
        system=qctrl.CustomSystem(
            parameters={"g": {"value": 0.3, "generator": generator}},
            controls={"a": first, "b": second},
            probe=operator()[0],
        ),
        noise=qctrl.CustomNoise(
            jumps=[{"operator": operator(), "rate": random.uniform(0, 0.2)} for _ in range(jumps)]
        ),
        time={"dt": 0.25, "total": 2},
    )
    result = qctrl.optimize(problem, starts=1, iterations=15, optimize_probe=True)
    assert np.all(result.qfi_trajectory <= result.bound_trajectory)
