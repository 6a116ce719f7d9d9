"""`system=spins`: many identical spins, each with noise of its own."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import AfterValidator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import register
from qctrl.core.settings import Name, PositiveCount
from qctrl.model.noise.base import Noise
from qctrl.model.spaces import Space, SpinSpace, check_symmetric
from qctrl.model.systems import CustomSystem, Parameter
from qctrl.parsing.collective import AnyHermitian
from qctrl.parsing.operators import State, read_state
from qctrl.quantum.spins import MAX_SPINS


def _checked_count(spins: int) -> int:
    if spins > MAX_SPINS:
        raise ValueError(
            f"must be at most {MAX_SPINS}, since ρ has N³/6 entries. Without noise on each spin, "
            "use system=custom with Jx(j), Jy(j) and Jz(j), where j = N/2"
        )
    return spins


@register("spins")
class Spins(CustomSystem):
    r"""Up to 100 identical spin-½ particles, which are driven and measured together:

    $$H = H_\text{drift} + \sum_a \theta_a G_a + \sum_k u_k(t) H_k$$

    Operators are expressions in the total spin Jx, Jy and Jz, where
    $J_z = \sum_n \sigma_z^{(n)}/2$. Jp and Jm are the raising and lowering operators.
    `Dephasing`, `Emission` and `Relaxation` act on each spin. Custom jumps and classical noise
    are collective, and are written in the same operators.

    Args:
        spins: the number of spins N.
        drift: an expression such as "0.05*Jz**2", which may depend on the time. Default: none.
        parameters: for each name, a `value` and a `generator`. Default: ω Jz, with ω = 1.
        controls: for each name, an expression. Default: Jx and Jy.
        probe: a ket (N + 1,) or a density matrix in the Dicke states, from m = N/2 down to −N/2.
            Default: all spins along x.

    Examples:
        >>> Spins(spins=20, drift="0.05*Jz**2").levels
        21
    """

    spins: Annotated[PositiveCount, AfterValidator(_checked_count)] = 10
    parameters: dict[Name, Parameter] = {  # noqa: RUF012 (pydantic copies defaults)
        "omega": Parameter(value=1.0, generator="Jz")
    }
    controls: dict[Name, AnyHermitian] = {"x": "Jx", "y": "Jy"}  # noqa: RUF012
    probe: State | None = None

    @property
    def levels(self) -> int:
        """The number of Dicke states, N + 1."""
        return self.spins + 1

    def space(self, noise: Noise | None = None) -> Space:
        if noise is not None:
            check_symmetric(noise)
        return SpinSpace(self.spins, noise)

    def initial_state(self) -> Array:
        along_x: Any = f"spin_coherent({self.spins / 2}, pi/2, 0)"
        state = read_state(along_x if self.probe is None else self.probe)
        if len(state) != self.levels:
            raise InputError(
                f"system.probe={brief(self.probe)} has {len(state)} levels, but must be given in "
                f"the {self.levels} Dicke states of system.spins={self.spins}, which are the "
                "states that keep the permutation symmetry"
            )
        return state

    def _check_parameter_names(self) -> None:
        for name in self.parameters.keys() & (self.space().collective or {}):
            raise InputError(f"system.parameters.{name} must have another name: it is an operator")
        super()._check_parameter_names()
