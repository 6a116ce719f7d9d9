"""The base classes of noise models, and the models that only collect jumps or other models.

They share a module because they refer to each other: any `Noise` lists its classical parts, and a
sum of two is a `CombinedNoise`.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, PlainValidator, model_validator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import REGISTRIES, register, spec_of
from qctrl.core.settings import Name, Settings, as_list, field_equals
from qctrl.parsing.collective import AnyHermitian, AnyOperator
from qctrl.parsing.quantities import Rate

DEFAULT_OPERATOR = "Z/2"


class Jump(Settings):
    r"""One jump $C = \sqrt{\text{rate}} \times \text{operator}$ of the Lindblad equation.

    Args:
        operator: any operator (d, d), as an expression, an array, a file or a QuTiP object.
        rate: at least 0, in inverse units of time.
        name: lets the rate be estimated, as one of a problem's `unknowns`.
    """

    group = "noise.jump"

    operator: AnyOperator
    rate: Rate
    name: Name | None = None


class Noise(Settings):
    r"""Base of all noise models. Their jumps $C_j$ add this to the master equation:

    $$\dot\rho = \sum_j \left(C_j \rho C_j^\dagger - \tfrac12 \{C_j^\dagger C_j, \rho\}\right)$$

    A subclass declares its keys as annotated fields, and lists its `operators`. Models add up:

    Examples:
        >>> from qctrl import Dephasing, Emission
        >>> len((Dephasing() + Emission()).operators(levels=2))
        3
    """

    group = "noise"
    omit_if_default: ClassVar[tuple[str, ...]] = ("label",)

    label: Name | None = None
    """Takes the place of the model's name in the names of its parameters, as in `bath.sigma`."""

    @abstractmethod
    def operators(self, levels: int) -> Sequence[Jump]:
        """Return the jumps of this noise on a system of `levels` levels."""

    def fluctuations(self) -> Sequence[ClassicalNoise]:
        """Return the classical noise models that this noise contains."""
        return ()

    def parts(self) -> Sequence[Noise]:
        """Return the single models of which this noise is the sum."""
        return (self,)

    def with_rate(self, name: str, rate: float, levels: int) -> Noise:
        """Return this noise with the jumps named `name` at another rate."""
        jumps = self.operators(levels)
        # A key may share the rate's name and mean something else, as `jumps` does.
        if self._is_key_of_rate(name, levels):
            changed = self.replace(**{name: rate})
            if changed._is_key_of_rate(name, levels):
                return changed
        moved = CustomNoise(
            jumps=tuple(jump.replace(rate=rate) if jump.name == name else jump for jump in jumps)
        )
        return CombinedNoise(models=(moved, *self.fluctuations())) if self.fluctuations() else moved

    def _is_key_of_rate(self, name: str, levels: int) -> bool:
        """Return whether `name` is a key that holds the rate of the jumps named `name`."""
        rates = [jump.rate for jump in self.operators(levels) if jump.name == name]
        return name in type(self).model_fields and all(field_equals(self, name, r) for r in rates)

    def __add__(self, other: Noise) -> Noise:
        return CombinedNoise(models=(self, other))


class ClassicalNoise(Noise):
    """Base of all classical noise. A subclass gives its `correlation` or its `spectrum`.

    Args:
        operator: H gets β(t) × this. Default: Z/2, which makes β a qubit's detuning, or Jz for
            `Spins`.
        controls: instead, these controls are multiplied by 1 + β(t).
    """

    operator: AnyHermitian | None = None
    controls: Annotated[tuple[Name, ...] | None, BeforeValidator(as_list)] = None

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        if self.controls is not None and (self.operator is not None or not self.controls):
            raise InputError(
                f"noise.controls={list(self.controls)} must name at least one control, and "
                "noise.operator must then be null: one β acts on the one or the other"
            )
        return self

    def operators(self, levels: int) -> Sequence[Jump]:
        return ()

    def fluctuations(self) -> Sequence[ClassicalNoise]:
        return (self,)

    def correlation(self, lags: Array) -> Array | None:
        """Return ⟨β(t) β(t + s)⟩ for each s ≥ 0 of `lags`, or None if only S is known."""
        return None

    def spectrum(self, frequencies: Array) -> Array | None:
        """Return the two-sided S(ω) for each ω ≥ 0, or None if only the correlation is known.

        The correlation is (1/2π) ∫ S(ω) e^(iωs) dω over all ω.
        """
        return None

    def corners(self) -> Array:
        """Return the frequencies at which `spectrum` must be sampled to resolve its features."""
        return np.zeros(0)


AnyNoise = Annotated[Noise, PlainValidator(REGISTRIES["noise"].build), PlainSerializer(spec_of)]


@register("none")
class NoNoise(Noise):
    """No noise: the evolution is unitary."""

    def operators(self, levels: int) -> Sequence[Jump]:
        return ()


@register("custom")
class CustomNoise(Noise):
    r"""Any jump operators $C_j$, which add this to the master equation:

    $$\dot\rho = \sum_j \left(C_j \rho C_j^\dagger - \tfrac12 \{C_j^\dagger C_j, \rho\}\right)$$

    Args:
        jumps: a list of `Jump`s, or of their keys `operator` (d, d), `rate` and `name`.

    Examples:
        >>> CustomNoise(jumps=[{"operator": "ZI", "rate": 0.05}]).jumps[0].rate
        0.05
    """

    jumps: tuple[Jump, ...] = ()

    def operators(self, levels: int) -> Sequence[Jump]:
        return self.jumps


@register("combined")
class CombinedNoise(Noise):
    """Several noise models at once."""

    models: tuple[AnyNoise, ...] = ()
    """A list of noise models, each with its `name` and keys."""

    @model_validator(mode="after")
    def _check_labels(self) -> Self:
        labels = [part.label for part in self.parts() if part.label is not None]
        for label in labels:
            if labels.count(label) > 1:
                raise InputError(f"noise.label={label} must be given to only one model")
        return self

    def operators(self, levels: int) -> Sequence[Jump]:
        return [jump for model in self.models for jump in model.operators(levels)]

    def fluctuations(self) -> Sequence[ClassicalNoise]:
        return [noise for model in self.models for noise in model.fluctuations()]

    def parts(self) -> Sequence[Noise]:
        return [part for model in self.models for part in model.parts()]
