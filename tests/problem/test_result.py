import pytest

import qctrl
from tests import reference
from tests.reference import COARSE, FIXED_PULSE


@pytest.mark.parametrize("jumps", [[], [reference.dephasing_jump()]], ids=["pure", "mixed"])
def test_the_measurement_attains_the_qfi(jumps):
    result = qctrl.evaluate(
        qctrl.Problem(noise="dephasing" if jumps else "none", time=COARSE), FIXED_PULSE
    )
    rho, (slope,) = reference.evolve_qubit(FIXED_PULSE, 1.0, jumps)
    kets = result.measurement.basis
    assert sum(
        (ket.conj() @ slope @ ket) ** 2 / (ket.conj() @ rho @ ket) for ket in kets
    ).real == pytest.approx(result.qfi)
    along_axis = sum(
        n * sigma.full() for n, sigma in zip(result.measurement.axis, reference.PAULIS, strict=True)
    )
    assert along_axis @ kets[0] == pytest.approx(kets[0])
