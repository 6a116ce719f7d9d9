"""The choice of the noise time step, within which a path of classical noise is a straight line."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.model.grids import Time
from qctrl.model.noise.base import ClassicalNoise
from qctrl.model.noise.classical import Static
from qctrl.model.noise.ensemble import Ensemble, Resolution
from qctrl.model.noise.modes import covariances, is_static
from qctrl.model.noise.non_gaussian import Discrete, Lorentzian
from qctrl.model.noise.realizations import Source

# A noise time step is short enough if the sensor turns by less than this angle in it.
_MAX_ANGLE = 1.0
# It may turn twice as far if the steps hold all but this share of the noise's variance. They then
# still hold 98% of the noise at the sensor's highest frequency.
_MAX_MISSED_SHARE_OF_SLOW_NOISE = 1e-3
# It is also short enough if the noise that it leaves out adds less than this to a phase's variance.
_MAX_MISSED_VARIANCE = 2e-3
# The noise's own rotations do not commute with the rest, so their order within a step matters.
# The variance of the phase that is misplaced within one step must stay below this. White noise
# then changes F by about half a percent.
_MAX_VARIANCE_IN_A_STEP = 0.15
# That rule gives way at this many steps, since a search would take too long with more.
_MAX_NOISE_STEPS_FOR_STRONG_NOISE = 512
# Two halvings of the grid must be possible, to see what they change.
_MIN_NOISE_STEPS = 4
_MAX_NOISE_STEPS = 200_000


class NoiseGrids:
    """Chooses the noise time step for a pulse, and builds the ensemble of each resolution once."""

    def __init__(self, sources: Sequence[Source], widths: tuple[int, int], time: Time) -> None:
        """Start with no ensembles. `widths` are the numbers of signal terms and of controls."""
        self.sources = sources
        self.widths = widths
        self.time = time
        self._covariances: dict[int, list[tuple[Array, float]]] = {}
        self._ensembles: dict[Resolution, Ensemble] = {}

    def resolution_for(self, speed: float, rates: tuple[float, ...]) -> Resolution:
        """Return the coarsest resolution that suits a sensor which turns at up to `speed`."""
        # Only a Lorentzian depends on the speed. It is rounded so that pulses share an ensemble.
        has_tail = any(isinstance(source.noise, Lorentzian) for source in self.sources)
        fastest = 2.0 ** np.ceil(np.log2(max(speed, 1 / self.time.total)))
        resolution = Resolution(1, rates, speed=float(fastest) if has_tail else 0.0)
        while not self._resolves(resolution, speed):
            resolution = resolution.halved()
        return resolution

    def ensemble(self, resolution: Resolution) -> Ensemble:
        """Return the ensemble of this resolution. Raises InputError if it would be too large."""
        if resolution not in self._ensembles:
            self._ensembles[resolution] = Ensemble(
                self.sources,
                [blocks for blocks, _ in self.covariances(resolution.noise_steps_per_step)],
                self.widths,
                self.time.dt / resolution.noise_steps_per_step,
                resolution,
            )
        return self._ensembles[resolution]

    def covariances(self, noise_steps_per_step: int) -> list[tuple[Array, float]]:
        """Return the covariances of each source on this grid, and the variance that they miss."""
        if noise_steps_per_step not in self._covariances:
            count = self.time.steps * noise_steps_per_step
            if count > _MAX_NOISE_STEPS:
                raise InputError(
                    f"noise is too fast to follow over time.total={self.time.total:g}: it needs "
                    f"more than {_MAX_NOISE_STEPS:,} time steps; move to a rotating frame, or make "
                    "it a jump"
                )
            self._covariances[noise_steps_per_step] = [
                covariances(
                    _typical_noise(source.noise), self.time.dt / noise_steps_per_step, count
                )
                for source in self.sources
            ]
        return self._covariances[noise_steps_per_step]

    def _resolves(self, resolution: Resolution, speed: float) -> bool:
        """Return whether the noise time step is short beside every rotation of the sensor."""
        source_covariances = self.covariances(resolution.noise_steps_per_step)
        if all(is_static(blocks) for blocks, _ in source_covariances):
            return True
        noise_step = self.time.dt / resolution.noise_steps_per_step
        count = self.time.steps * resolution.noise_steps_per_step
        weights = np.square(resolution.rates)
        kept = weights * [blocks[0, 0, 0] + blocks[0, 1, 1] / 3 for blocks, _ in source_covariances]
        missed = weights * [variance for _, variance in source_covariances]
        # Noise that is far faster than the grid averages out, and only its kept part matters.
        misplaced = np.minimum(kept, missed).sum() * noise_step**2
        if count < _MIN_NOISE_STEPS:
            return False
        if misplaced > _MAX_VARIANCE_IN_A_STEP and 2 * count <= _MAX_NOISE_STEPS_FOR_STRONG_NOISE:
            return False
        # Strong slow noise turns the sensor too, which then feels fast noise of that frequency.
        angle = noise_step * np.hypot(speed, np.sqrt(kept.sum()))
        missed_variance = missed.sum() * noise_step * self.time.total
        is_slow = np.all(missed <= _MAX_MISSED_SHARE_OF_SLOW_NOISE * kept)
        max_angle = 2 * _MAX_ANGLE if is_slow else _MAX_ANGLE
        return bool(angle <= max_angle or missed_variance <= _MAX_MISSED_VARIANCE)


def _typical_noise(noise: ClassicalNoise) -> ClassicalNoise:
    """Return a noise whose covariances say how strong and how fast `noise` typically is."""
    if isinstance(noise, Lorentzian):
        return Static(sigma=2 * noise.width)  # It has no variance, but 70% of it lies within this.
    if isinstance(noise, Discrete):
        return Static(sigma=max(map(abs, noise.values)))
    return noise
