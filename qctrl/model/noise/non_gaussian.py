"""Classical noise that is not Gaussian: a Lorentzian line, a multiplet, and telegraph noise."""

from __future__ import annotations

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import register
from qctrl.core.settings import Real
from qctrl.model.noise.base import ClassicalNoise
from qctrl.parsing.quantities import NoiseStrength, Quantity, Rate

MAX_DISCRETE_VALUES = 4096


@register("lorentzian")
class Lorentzian(ClassicalNoise):
    """A β that is constant in a shot, with a Lorentzian distribution. It gives T₂* = 1/width.

    Args:
        width: the half-width at half maximum.
    """

    width: NoiseStrength = 0.1


@register("discrete")
class Discrete(ClassicalNoise):
    """A β that is constant in a shot, and has one of a few values, as in a hyperfine multiplet.

    The values are averaged exactly, so they add no sampling error.

    Args:
        values: the values of β.
        weights: their probabilities, which are scaled to add up to 1. Default: all equal.

    Examples:
        >>> Discrete(values=[-1, 0, 1], weights=[1, 2, 1]).probabilities.tolist()
        [0.25, 0.5, 0.25]
    """

    values: Annotated[
        tuple[Real, ...],
        Field(min_length=1, max_length=MAX_DISCRETE_VALUES),
        Quantity("noise strength"),
    ]
    weights: tuple[Real, ...] | None = None

    @model_validator(mode="after")
    def _check_weights(self) -> Self:
        if self.weights is None:
            return self
        given = f"noise.weights={brief(self.weights)}"
        if len(self.weights) != len(self.values):
            raise InputError(f"{given} must have one weight for each of {len(self.values)} values")
        if min(self.weights) < 0:
            raise InputError(f"{given} must not be negative, since they are probabilities")
        if max(self.weights) == 0:
            raise InputError(f"{given} must not all be zero")
        return self

    @property
    def probabilities(self) -> Array:
        """The probability of each of the `values`."""
        weights = np.ones(len(self.values)) if self.weights is None else np.array(self.weights)
        weights = weights / weights.max()
        return weights / weights.sum()

    def correlation(self, lags: Array) -> Array:
        return np.full(lags.shape, self.probabilities @ np.square(self.values))


@register("telegraph")
class Telegraph(ClassicalNoise):
    r"""β = ±amplitude, which flips at random times, as from one fluctuating charge or spin.

    For the amplitude $v$ and the rate $\gamma$, its correlation is

    $$\langle\beta(t)\beta(t + s)\rangle = v^2 e^{-2\gamma|s|}.$$

    Args:
        amplitude: the size of β.
        rate: the rate at which β leaves either value.
    """

    amplitude: NoiseStrength = 0.1
    rate: Rate = 0.1

    def correlation(self, lags: Array) -> Array:
        return self.amplitude**2 * np.exp(-2 * self.rate * lags)

    def spectrum(self, frequencies: Array) -> Array | None:
        if not self.rate:
            return None
        return 4 * self.amplitude**2 * self.rate / (4 * self.rate**2 + frequencies**2)
