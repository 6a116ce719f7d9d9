"""Systems: H = H_drift + Σ θ_a G_a + Σ u_k(t) H_k, and the probe state."""

from __future__ import annotations

import contextlib
import re
import warnings
from abc import abstractmethod
from numbers import Number
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from qctrl.core.arrays import Array, Sparse
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import register
from qctrl.core.settings import Name, Real, Settings, as_list, field_equals
from qctrl.model.grids import Time
from qctrl.model.noise.base import Noise
from qctrl.model.signals.hamiltonians import (
    Hamiltonian,
    expressions_in,
    has_python_functions,
    read_terms,
    with_functions_sampled,
)
from qctrl.model.spaces import Space, naming
from qctrl.parsing.coefficients import TIME, Coefficient
from qctrl.parsing.operator_expressions import read_expression
from qctrl.parsing.operators import (
    Hermitian,
    State,
    is_expression,
    read_operator,
    read_state,
    require_levels,
)
from qctrl.parsing.packing import is_packed
from qctrl.parsing.quantities import Quantity
from qctrl.parsing.time_expressions import OperatorSum, read_time_expression
from qctrl.quantum.matrices import is_multiple_of_identity


class System(Settings):
    r"""Base of all systems, which have a probe state and a Hamiltonian:

    $$H = H_\text{drift} + \sum_a \theta_a G_a + \sum_k u_k(t) H_k$$

    A subclass declares its keys as annotated fields, and lists its operators in `build`.
    """

    group = "system"

    @abstractmethod
    def build(self) -> CustomSystem:
        """Return this system as a `CustomSystem`, which lists its operators."""

    def with_parameter(self, name: str, value: float) -> System:
        """Return this system with the parameter `name` at another value."""
        built = self.build()
        if not isinstance(name, str) or name not in built.parameters:
            raise InputError(
                f"name={brief(name)} must be one of the parameters: {', '.join(built.parameters)}"
            )
        # A key may share the parameter's name and mean something else, as `drift` does.
        if field_equals(self, name, built.parameters[name].value):
            changed = self.replace(**{name: value})
            if field_equals(changed, name, changed.build().parameters[name].value):
                return changed
        moved = built.parameters[name].replace(value=value)
        return built.replace(parameters=built.parameters | {name: moved})

    def with_probe(self, probe: State) -> System:
        """Return this system with another probe state."""
        return (self if "probe" in type(self).model_fields else self.build()).replace(probe=probe)


class Parameter(Settings):
    """A parameter θ, which adds θ G to the Hamiltonian if it has a generator G.

    Without a generator, it is only a name that the system's expressions can use.
    """

    value: Annotated[Real, Quantity("parameter")]
    generator: Hamiltonian | None = None


def generator_key(name: str) -> str:
    """Return the config key of the generator of the parameter `name`."""
    return f"system.parameters.{name}.generator"


def _none_if_zero(drift: Any) -> Any:
    """Return None if `drift` is the number 0, which stands for the zero operator of any size."""
    value = drift
    if is_expression(drift) and not is_packed(drift):
        with contextlib.suppress(ValueError):  # The field's own check reports it.
            value = read_expression(drift)
    return None if isinstance(value, Number) and value == 0 else drift


def _meaning_of(name: str) -> Any:
    """Return what an expression reads `name` as, which is a `Coefficient` unless it is taken."""
    try:
        return read_time_expression(name, None)
    except ValueError:  # The name is a Pauli string of too many qubits.
        return None


@register("custom")
class CustomSystem(System):
    r"""Any system of up to 1,024 levels, or 64 if its noise has jumps:

    $$H = H_\text{drift} + \sum_a \theta_a G_a + \sum_k u_k(t) H_k$$

    An operator is an expression such as "0.5*ZI + 0.5*IZ", a nested list, a dense or sparse array,
    a QuTiP object, or the path of a .npy, .npz, .mat or text file. The drift and the generators may
    depend on the time and on parameters, as "cos(nu*t)*Z" or a QuTiP `QobjEvo` does.

    Args:
        drift: a Hermitian operator (d, d), or None.
        parameters: for each name, the `value` and the Hermitian `generator` of a parameter. One
            that has no generator appears by name in the expressions.
        controls: for each name, a Hermitian operator.
        probe: a ket (d,), which is normalised, or a density matrix (d, d).

    Examples:
        >>> spin = CustomSystem(
        ...     parameters={"omega": {"value": 1, "generator": "Jz(5)"}},
        ...     controls={"x": "Jx(5)"},
        ...     probe="spin_coherent(5, pi/2, 0)",
        ... )
        >>> spin.levels
        11
    """

    drift: Annotated[Hamiltonian | None, BeforeValidator(_none_if_zero)] = None
    parameters: dict[Name, Parameter] = {}  # noqa: RUF012 (pydantic copies defaults)
    controls: dict[Name, Hermitian]
    probe: State

    @property
    def levels(self) -> int:
        return int(read_operator(next(iter(self.controls.values()))).shape[0])

    @model_validator(mode="after")
    def _check_operators(self) -> Self:
        if not self.controls:
            raise InputError("system.controls={} must name at least one control")
        if len({name.lower() for name in self.controls}) < len(self.controls):
            raise InputError(
                f"system.controls={list(self.controls)} must differ beyond letter case"
            )
        self._check_parameter_names()
        levels = self.levels
        space = self.space()
        sums = self.sums()
        terms = {
            f"system.controls.{name}": OperatorSum.of(matrix)
            for name, matrix in self.control_operators(space).items()
        }
        for key, hamiltonian in (terms | sums).items():
            require_levels(key, hamiltonian, levels)
            if key != "system.drift" and all(
                is_multiple_of_identity(matrix) for _, matrix in hamiltonian.terms
            ):
                raise InputError(f"{key} is a multiple of the identity and has no effect")
        named = set().union(*(hamiltonian.names for hamiltonian in sums.values()))
        for name, parameter in self.parameters.items():
            if name == TIME and name in named:
                raise InputError("system.parameters.t must have another name: t is the time")
            if parameter.generator is None and name not in named:
                raise InputError(
                    f"system.parameters.{name} needs a generator, or must appear by name in an "
                    'expression, as in "cos(nu*t)*Z"'
                )
        require_levels("system.probe", self.initial_state(), levels)
        return self

    def _check_parameter_names(self) -> None:
        """Refuse, or warn of, a parameter whose name an expression reads as something else.

        A name such as `pi` or `X` keeps its own meaning in an expression.
        """
        for name, parameter in self.parameters.items():
            if not name.isidentifier() or isinstance(meaning := _meaning_of(name), Coefficient):
                continue
            for key, source in self._hamiltonians().items():
                if not any(re.search(rf"\b{name}\b", text) for text in expressions_in(source)):
                    continue
                is_number = isinstance(meaning, complex)
                clash = f"in {key}, {name} is {'a constant' if is_number else 'an operator'}"
                if is_number or parameter.generator is None:
                    raise InputError(f"system.parameters.{name} must have another name: {clash}")
                if key != generator_key(name):
                    warnings.warn(f"{clash}, and not the parameter of that name", stacklevel=1)

    def build(self) -> CustomSystem:
        return self

    def space(self, noise: Noise | None = None) -> Space:
        """Return the Hilbert space that this system explores under `noise`."""
        return Space(self.levels)

    def initial_state(self) -> Array:
        """Return the probe as a ket (d,) or a density matrix (d, d)."""
        return read_state(self.probe)

    def control_operators(self, space: Space) -> dict[str, Sparse]:
        """Return the matrix of each control in this `space`, by name."""
        return {
            name: space.operator(f"system.controls.{name}", source)
            for name, source in self.controls.items()
        }

    def sums(self, space: Space | None = None) -> dict[str, OperatorSum]:
        """Return the terms of the drift and of each generator that is given, by config key."""
        collective = (space or self.space()).collective
        sums = {}
        for key, source in self._hamiltonians().items():
            with naming(key, source):
                sums[key] = read_terms(source, self.parameters, collective)
        return sums

    def storable(self, time: Time) -> CustomSystem:
        """Return this system with any Python functions of time replaced by their samples."""
        if not any(map(has_python_functions, self._hamiltonians().values())):
            return self
        parameters = {
            name: parameter.replace(generator=with_functions_sampled(parameter.generator, time))
            for name, parameter in self.parameters.items()
        }
        return self.replace(drift=with_functions_sampled(self.drift, time), parameters=parameters)

    def _hamiltonians(self) -> dict[str, Any]:
        """Return the drift and each generator that is given, as plain data, by config key."""
        given = {
            generator_key(name): parameter.generator for name, parameter in self.parameters.items()
        }
        sources = {"system.drift": self.drift} | given
        return {key: source for key, source in sources.items() if source is not None}


def _checked_axes(axes: tuple[str, ...]) -> tuple[str, ...]:
    if not axes or len(set(axes)) < len(axes):
        raise ValueError("must name at least one of x, y, z, and each only once")
    return axes


@register("qubit")
class Qubit(System):
    r"""The paper's sensor, a qubit with no factor ½ on its controls:

    $$H = \frac{\omega}{2} \sigma_z + \sum_k u_k(t) \sigma_k$$

    Args:
        omega: ω, the parameter to estimate.
        controls: the axes k that can be driven.
        probe: a ket (2,) or a density matrix (2, 2). Default: |+⟩.

    Examples:
        >>> list(Qubit(omega=0.8, controls=["x", "y"]).build().controls)
        ['x', 'y']
    """

    omega: Annotated[Real, Quantity("parameter")] = 1.0
    controls: Annotated[
        tuple[Literal["x", "y", "z"], ...], BeforeValidator(as_list), AfterValidator(_checked_axes)
    ] = ("x", "y", "z")
    probe: State = [1.0, 1.0]  # noqa: RUF012 (pydantic copies defaults)

    def build(self) -> CustomSystem:
        return CustomSystem(
            parameters={"omega": Parameter(value=self.omega, generator="Z/2")},
            controls={axis: axis.upper() for axis in self.controls},
            probe=self.probe,
        )
