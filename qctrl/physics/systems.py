"""Systems: H = H_drift + Σ θ_a G_a + Σ u_k(t) H_k, and the probe state."""

from __future__ import annotations

from abc import abstractmethod
from numbers import Number
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, model_validator

from qctrl.core.errors import InputError
from qctrl.core.registry import register
from qctrl.core.settings import Name, Real, Settings, as_list
from qctrl.physics.operators import (
    Hermitian,
    State,
    density_matrix,
    is_expression,
    matrix,
    sized,
    spread,
)


class System(Settings):
    """Base of all systems. A subclass declares its fields and spells itself out in `build`."""

    group = "system"

    @abstractmethod
    def build(self) -> CustomSystem:
        """The operators of this system."""

    def with_parameter(self, name: str, value: float) -> System:
        if name in type(self).model_fields:
            return self.replace(**{name: value})
        built = self.build()
        moved = built.parameters[name].replace(value=value)
        return built.replace(parameters=built.parameters | {name: moved})

    def with_probe(self, probe: State) -> System:
        return (self if "probe" in type(self).model_fields else self.build()).replace(probe=probe)


class Parameter(Settings):
    """The term θ G of the Hamiltonian."""

    value: Real
    generator: Hermitian


def _none_if_zero(drift: Any) -> Any:
    """The number 0 is the zero operator of any size."""
    is_number = isinstance(drift, Number) or is_expression(drift)
    return None if is_number and np.array_equal(matrix(drift), 0) else drift


@register("custom")
class CustomSystem(System):
    """Any system of up to 16 levels.

    An operator is an expression such as "0.5*ZI + 0.5*IZ", a nested list, a dense or sparse array,
    a QuTiP object, or the path of a .npy, .npz, .mat or text file. The probe is a ket or a density
    matrix.
    """

    drift: Annotated[Hermitian | None, BeforeValidator(_none_if_zero)] = None
    parameters: dict[Name, Parameter] = {}  # noqa: RUF012 (pydantic copies defaults)
    controls: dict[Name, Hermitian]
    probe: State

    @property
    def levels(self) -> int:
        return len(matrix(next(iter(self.controls.values()))))

    @model_validator(mode="after")
    def _check_operators(self) -> Self:
        if not self.controls:
            raise InputError("system.controls={} must name at least one control")
        if len({name.lower() for name in self.controls}) < len(self.controls):
            raise InputError(
                f"system.controls={list(self.controls)} must differ beyond letter case"
            )
        terms = {f"controls.{name}": term for name, term in self.controls.items()}
        terms |= {f"parameters.{n}.generator": p.generator for n, p in self.parameters.items()}
        for key, term in terms.items():
            if spread(sized(f"system.{key}", matrix(term), self.levels)) == 0:
                raise InputError(f"system.{key} is a multiple of the identity and has no effect")
        if self.drift is not None:
            sized("system.drift", matrix(self.drift), self.levels)
        sized("system.probe", density_matrix(self.probe), self.levels)
        return self

    def build(self) -> CustomSystem:
        return self


def _distinct(axes: tuple[str, ...]) -> tuple[str, ...]:
    if not axes or len(set(axes)) < len(axes):
        raise ValueError("must name at least one of x, y, z, and each only once")
    return axes


@register("qubit")
class Qubit(System):
    """The paper's sensor: H = ω σz/2 + Σ u_k σ_k, with the probe |+⟩ by default."""

    omega: Real = 1.0
    controls: Annotated[
        tuple[Literal["x", "y", "z"], ...], BeforeValidator(as_list), AfterValidator(_distinct)
    ] = ("x", "y", "z")
    probe: State = [1.0, 1.0]  # noqa: RUF012 (pydantic copies defaults)

    def build(self) -> CustomSystem:
        return CustomSystem(
            parameters={"omega": Parameter(value=self.omega, generator="Z/2")},
            controls={axis: axis.upper() for axis in self.controls},
            probe=self.probe,
        )
