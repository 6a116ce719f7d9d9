"""Realisations of all the classical noise of a problem.

The Fisher information of the problem is that of the state averaged over the realisations.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.model.grids import Time
from qctrl.model.noise.base import ClassicalNoise
from qctrl.model.noise.modes import covariances, is_static, modes
from qctrl.model.noise.quasi_random import normal_samples

# A noise time step is short enough if the sensor turns by less than this angle in it.
_MAX_ANGLE = 1.0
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
DEFAULT_TOLERANCE = 1e-4


class Source(NamedTuple):
    """A classical noise model, and what it acts on."""

    noise: ClassicalNoise
    on_controls: bool
    places: list[int]
    """The indices of the controls that it multiplies, or else the index of its signal term."""


class Resolution(NamedTuple):
    """How finely the classical noise is represented."""

    noise_steps_per_step: int
    """The number of noise time steps in each step of the pulse."""
    rates: tuple[float, ...]
    """For each source, how fast β = 1 can turn the state."""
    tolerance: float = DEFAULT_TOLERANCE
    """The variance of a phase that the modes which are left out may add."""

    def halved(self) -> Resolution:
        """Return this resolution with half the noise time step."""
        return self._replace(noise_steps_per_step=2 * self.noise_steps_per_step)


class NoiseRealizations(NamedTuple):
    """Sampled paths of the noise, as β = m₀ + m₁x in each noise time step (see `modes.py`).

    The axis of length 2 holds m₀ and m₁. Static noise has one time step. An array on which no noise
    acts has a last axis of length 0.
    """

    added: Array
    """What is added to each signal term, (realisations, noise time steps, 2, terms)."""
    gains: Array
    """The relative error of each control, (realisations, noise time steps, 2, controls)."""

    def __len__(self) -> int:
        return len(self.added)

    def coarsened(self) -> NoiseRealizations:
        """Return the same realisations, as noise time steps of twice the length would hold them."""
        return NoiseRealizations(_linear_over_pairs(self.added), _linear_over_pairs(self.gains))


# A single realisation with no noise, for problems that have no classical noise.
NOISELESS_REALIZATION = NoiseRealizations(np.zeros((1, 1, 2, 0)), np.zeros((1, 1, 2, 0)))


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
        resolution = Resolution(1, rates)
        while not self._resolves(resolution, speed):
            resolution = resolution.halved()
        return resolution

    def ensemble(self, resolution: Resolution) -> Ensemble:
        """Return the ensemble of this resolution. Raises InputError if it would be too large."""
        if resolution not in self._ensembles:
            self._ensembles[resolution] = Ensemble(self, resolution)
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
                covariances(source.noise, self.time.dt / noise_steps_per_step, count)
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
        return bool(angle <= _MAX_ANGLE or missed_variance <= _MAX_MISSED_VARIANCE)


class Ensemble:
    """The distribution of the noise realisations at one resolution."""

    def __init__(self, grids: NoiseGrids, resolution: Resolution) -> None:
        self.resolution = resolution
        self._sources = grids.sources
        self._widths = grids.widths
        source_covariances = grids.covariances(resolution.noise_steps_per_step)
        self._modes = [
            np.sqrt(blocks[:1, :1, :1]) * [1, 0]
            if is_static(blocks)
            else modes(source.noise, blocks, rate * grids.time.total, resolution.tolerance)
            for source, rate, (blocks, _) in zip(
                grids.sources, resolution.rates, source_covariances, strict=True
            )
        ]
        pairs = list(zip(resolution.rates, self._modes, strict=True))
        strengths = [rate**2 * np.mean(shapes[..., 0] ** 2, axis=1) for rate, shapes in pairs]
        # Each mode's rank by strength: the strongest get the most evenly spread samples.
        self._ranks = np.argsort(np.argsort(-np.concatenate(strengths), kind="stable"))
        self.rate = float(np.sqrt(sum(map(np.sum, strengths))))
        """How fast the noise typically turns the state."""
        tilt_variance = sum(rate**2 * np.sum(shapes[:, 0, 1] ** 2) for rate, shapes in pairs)
        self.tilt = float(np.sqrt(tilt_variance))
        """The typical change of that rate from the middle of a noise time step to its end."""
        self.is_static = all(
            shapes.shape[1] == 1 and not shapes[..., 1].any() for shapes in self._modes
        )

    @property
    def size(self) -> int:
        """How many numbers it takes to hold one realisation."""
        noise_steps = max(shapes.shape[1] for shapes in self._modes)
        return 2 * sum(self._widths) * noise_steps + len(self._ranks)

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that it takes to draw one realisation."""
        return 0.02 * sum(shapes.size for shapes in self._modes) + 5 * self.size

    def draw(
        self, count: int, random: np.random.Generator, matched: bool = False
    ) -> NoiseRealizations:
        """Return an even `count` of realisations, in antithetic pairs.

        If they are `matched`, the strongest modes have exactly the right covariance. That leaves
        a search less to learn from its samples, but is slightly biased, so it is not for results.
        """
        weights = normal_samples(count // 2, len(self._ranks), random)
        if matched:
            leading = weights[:, : max(1, len(weights) * 3 // 4)]
            left, _, right = np.linalg.svd(leading, full_matrices=False)
            leading[:] = np.sqrt(len(weights)) * left @ right
        weights = weights[:, self._ranks]
        mode_counts = [len(shapes) for shapes in self._modes]
        source_weights = np.split(weights, np.cumsum(mode_counts)[:-1], axis=1)
        parts = []
        for on_controls, width in enumerate(self._widths):
            indices = [
                i for i, source in enumerate(self._sources) if source.on_controls == on_controls
            ]
            noise_steps = max([1, *(self._modes[i].shape[1] for i in indices)])
            total = np.zeros((len(weights), noise_steps, 2, width * bool(indices)))
            for i in indices:
                drawn = np.tensordot(source_weights[i], self._modes[i], 1)
                for term in self._sources[i].places:
                    total[..., term] += drawn
            parts.append(np.concatenate([total, -total]))
        return NoiseRealizations(*parts)


def _linear_over_pairs(noise: Array) -> Array:
    """Return `noise` projected onto one linear function in each pair of noise time steps.

    Both arrays are (realisations, noise time steps, 2, terms).
    """
    paired = noise.shape[1] // 2 * 2
    left = noise[:, 0:paired:2]
    right = noise[:, 1:paired:2]
    mean = (left[:, :, 0] + right[:, :, 0]) / 2
    # The line's change from the middle of the pair to the middle of one of its steps.
    tilt = 3 * (right[:, :, 0] - left[:, :, 0]) / 8 + (left[:, :, 1] + right[:, :, 1]) / 8
    projected = noise.copy()
    projected[:, 0:paired:2] = np.stack([mean - tilt, tilt], axis=2)
    projected[:, 1:paired:2] = np.stack([mean + tilt, tilt], axis=2)
    return projected
