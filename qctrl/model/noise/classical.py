"""Classical noise: a stationary Gaussian β(t) on an operator, or on the strength of controls."""

from __future__ import annotations

import math

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.registry import register
from qctrl.model.noise.base import ClassicalNoise
from qctrl.parsing.quantities import NoiseStrength, NonNegativeAngularFrequency, PositiveTime


@register("static")
class Static(ClassicalNoise):
    """A β that is constant in a shot: an ensemble's spread, or drift from shot to shot.

    Args:
        sigma: σ, its standard deviation.
    """

    sigma: NoiseStrength = 0.1

    def correlation(self, lags: Array) -> Array:
        return np.full(lags.shape, self.sigma**2)


@register("ornstein_uhlenbeck")
class OrnsteinUhlenbeck(ClassicalNoise):
    r"""Gaussian noise with the correlation time `tau`, as from a bath of spins:

    $$\langle\beta(t)\beta(t + s)\rangle = \sigma^2 e^{-|s|/\tau_c}$$

    Args:
        sigma: σ, the standard deviation of β.
        tau: τ, its correlation time.
    """

    sigma: NoiseStrength = 0.1
    tau: PositiveTime = 10.0

    def correlation(self, lags: Array) -> Array:
        return self.sigma**2 * np.exp(-lags / self.tau)

    def spectrum(self, frequencies: Array) -> Array:
        return 2 * self.sigma**2 * self.tau / (1 + (frequencies * self.tau) ** 2)


@register("spectral_line")
class SpectralLine(ClassicalNoise):
    r"""Gaussian noise in a line of this `center` and `width`, as from precessing nuclei:

    $$\langle\beta(t)\beta(t + s)\rangle = \sigma^2 \cos(\omega_c s) \, e^{-w^2 s^2/2}$$

    Args:
        sigma: σ, the standard deviation of β.
        center: the angular frequency of the line.
        width: its standard deviation in angular frequency; 0 is a pure tone of random phase.
    """

    sigma: NoiseStrength = 0.1
    center: NonNegativeAngularFrequency = 1.0
    width: NonNegativeAngularFrequency = 0.1

    def correlation(self, lags: Array) -> Array:
        return self.sigma**2 * np.cos(self.center * lags) * np.exp(-((self.width * lags) ** 2) / 2)

    def spectrum(self, frequencies: Array) -> Array | None:
        if not self.width:
            return None
        sides = (frequencies + np.array([[-self.center], [self.center]])) / self.width
        return math.sqrt(math.pi / 2) * self.sigma**2 / self.width * np.exp(-(sides**2) / 2).sum(0)

    def corners(self) -> Array:
        return np.abs(self.center + self.width * np.linspace(-4, 4, 33))
