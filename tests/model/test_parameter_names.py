"""A parameter or a rate means the same under any name, or else the name is refused."""

import numpy as np
import pytest

import qctrl

NAMES = "drift probe controls parameters B1i B2im arcsine tensor lambda in abs exp e x np".split()  # noqa: SIM905


def sensor(drift, /, **parameters):
    system = qctrl.CustomSystem(
        drift=drift, parameters=parameters, controls={"x": "X"}, probe=[1, 1]
    )
    return qctrl.Problem(system=system, noise="none", time={"dt": 1, "total": 2})


@pytest.mark.parametrize("name", NAMES)
def test_a_parameter_of_any_name_is_read_and_moved(name):
    linear = sensor("X", **{name: {"value": 1, "generator": "Z"}})
    assert linear.at(0).dynamics.hamiltonian == pytest.approx(np.array([[0, 1], [1, 0]]))
    named = sensor(f"{name}**2*Z/2", **{name: {"value": 1}}).at(3)
    assert qctrl.evaluate(qctrl.Problem(**named.spec())).qfi == pytest.approx((2 * 3 * 2) ** 2)


@pytest.mark.parametrize(
    ("name", "drift", "generator"),
    [("pi", "pi*X", "Z"), ("Pi", "Pi*X", "Z"), ("sigma_x", "2*sigma_x", None), ("Y", "Y*Y", None)],
)
def test_a_name_that_an_expression_reads_otherwise_is_refused(name, drift, generator):
    with pytest.raises(qctrl.InputError, match=f"parameters.{name} must have another name"):
        sensor(drift, **{name: {"value": 1, "generator": generator}})


def test_a_parameter_may_be_named_after_its_generator():
    assert qctrl.evaluate(sensor(None, Z={"value": 1, "generator": "Z/2"})).qfi == pytest.approx(4)
    with pytest.warns(UserWarning, match="in system.drift, Z is an operator"):
        sensor("Z", Z={"value": 1, "generator": "Z/2"})


@pytest.mark.parametrize("name", ["jumps", "models", "qubits"])
def test_a_rate_of_any_name_is_moved(name):
    own = qctrl.CustomNoise(jumps=[{"operator": "X", "rate": 0.1, "name": name}])
    for noise, others in ((own, []), (own + qctrl.Dephasing(gamma=0.3), [0.3])):
        moved = qctrl.Problem(noise=noise, unknowns=name).at(0.2)
        assert [jump.rate for jump in moved.noise.operators(2)] == [0.2, *others]


def test_a_plugins_key_that_only_shares_the_name_is_left_alone():
    class InHertz(qctrl.System):
        omega: float = 0.0

        def build(self):
            parameters = {"omega": {"value": 2 * np.pi * self.omega, "generator": "Z/2"}}
            return qctrl.CustomSystem(parameters=parameters, controls={"x": "X"}, probe=[1, 1])

    class Halved(qctrl.Noise):
        gamma: float = 0.2

        def operators(self, levels):
            return [qctrl.Jump(operator="Z", rate=self.gamma / 2, name="gamma")]

    assert qctrl.Problem(system=InHertz()).at(3).unknown_values == {"omega": 3}
    assert qctrl.Problem(noise=Halved(), unknowns="gamma").at(3).unknown_values == {"gamma": 3}
    assert qctrl.Problem().at(3).system == qctrl.Qubit(omega=3)
