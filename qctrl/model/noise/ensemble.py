"""The joint distribution of all the classical noise of a problem, and samples of it.

The Fisher information of the problem is that of the state averaged over the realisations.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.model.noise.gaussian_paths import GaussianPaths
from qctrl.model.noise.modes import is_static
from qctrl.model.noise.non_gaussian import MAX_DISCRETE_VALUES, Discrete, Lorentzian, Telegraph
from qctrl.model.noise.paths import (
    LorentzianPaths,
    PathSampler,
    StaticGaussianPaths,
    TelegraphPaths,
    constant_paths,
)
from qctrl.model.noise.quasi_random import SOBOL_DIMENSIONS, graded_normals, normal_samples
from qctrl.model.noise.realizations import NoiseRealizations, Source

DEFAULT_TOLERANCE = 1e-4
_MAX_FLIPS = 1e5


class Resolution(NamedTuple):
    """How finely the classical noise is represented."""

    noise_steps_per_step: int
    """The number of noise time steps in each step of the pulse."""
    rates: tuple[float, ...]
    """For each source, how fast β = 1 can turn the state."""
    tolerance: float = DEFAULT_TOLERANCE
    """The variance of a phase that the modes which are left out may add."""
    speed: float = 0.0
    """How fast the sensor turns, which says how far the tail of a Lorentzian is followed."""

    def halved(self) -> Resolution:
        """Return this resolution with half the noise time step."""
        return self._replace(noise_steps_per_step=2 * self.noise_steps_per_step)


class Ensemble:
    """The distribution of the noise realisations at one resolution.

    A `Discrete` noise is not sampled. Each combination of the discrete values gets its own share of
    the realisations, whose weights add up to its probability.

    Args:
        sources: the noise models.
        blocks: the covariances of each source, as `covariances` returns them.
        widths: the numbers of signal terms and of controls.
        noise_step: the length of a noise time step.
        resolution: the resolution that has this step.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        blocks: Sequence[Array],
        widths: tuple[int, int],
        noise_step: float,
        resolution: Resolution,
    ) -> None:
        self.resolution = resolution
        self._widths = widths
        self._samplers = [
            (source, _sampler_for(source, covariances, noise_step, rate, resolution))
            for source, covariances, rate in zip(sources, blocks, resolution.rates, strict=True)
            if not isinstance(source.noise, Discrete)
        ]
        self._discrete, self._probabilities = _discrete_combinations(sources)
        variances = np.square(resolution.rates) @ [each[0].diagonal() for each in blocks]
        self.is_static = all(sampler.steps == 1 for _, sampler in self._samplers)
        self.rate = math.sqrt(variances[0])
        """How fast the noise typically turns the state."""
        self.tilt = 0.0 if self.is_static else math.sqrt(max(variances[1], 0))
        """The typical change of that rate from the middle of a noise time step to its end."""

    @property
    def is_exact(self) -> bool:
        """Whether all the noise is discrete, so that `draw` always returns the whole of it."""
        return not self._samplers

    @property
    def size(self) -> int:
        """How many numbers it takes to hold one realisation."""
        noise_steps = max([1, *(sampler.steps for _, sampler in self._samplers)])
        dimensions = sum(sampler.dimensions for _, sampler in self._samplers)
        return 2 * sum(self._widths) * noise_steps + dimensions // 2

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that it takes to draw one realisation."""
        return sum(sampler.cost for _, sampler in self._samplers) / 2 + self.size

    def count(self, wanted: int) -> int:
        """Return how many realisations `draw` gives if it is asked for the even number `wanted`."""
        combinations = len(self._probabilities)
        return combinations if self.is_exact else max(wanted, 2 * combinations)

    def draw(
        self, wanted: int, random: np.random.Generator, matched: bool = False
    ) -> NoiseRealizations:
        """Return `count(wanted)` realisations, whose sampled noise is in pairs of opposite sign.

        If they are `matched`, the strongest modes have exactly the right covariance. That leaves
        a search less to learn from its samples, but is slightly biased, so it is not for results.
        """
        count = self.count(wanted)
        copies = 1 if self.is_exact else 2
        sizes = _shares(count // copies, self._probabilities)
        weights = (self._probabilities / sizes).repeat(sizes)
        added, gains = parts = [self._zeros(count, on_controls) for on_controls in (False, True)]
        if self._samplers:
            leading = self._leading_coordinates(count // 2, random, matched)
            rare = np.array([sampler.rare_probability for _, sampler in self._samplers])
            if not matched and rare.min() < 1:
                weights *= _oversample_rare_paths(leading[rare.argmin()], sizes, rare.min(), random)
            for (source, sampler), coordinates in zip(self._samplers, leading, strict=True):
                _add(
                    parts[source.on_controls][: count // 2],
                    source,
                    sampler.draw(coordinates, random),
                )
            for part in parts:
                np.negative(part[: count // 2], out=part[count // 2 :])
        for source, values in self._discrete:
            paths = constant_paths(np.tile(values.repeat(sizes), copies))
            _add(parts[source.on_controls], source, paths)
        is_uniform = np.ptp(weights) <= 1e-15 * weights.max()
        return NoiseRealizations(
            added, gains, None if is_uniform else np.tile(weights, copies) / copies
        )

    @property
    def can_be_aligned(self) -> bool:
        """Whether `aligned_with` has any effect."""
        return any(isinstance(sampler, GaussianPaths) for _, sampler in self._samplers)

    def aligned_with(self, gradients: NoiseRealizations) -> Ensemble:
        """Return the same distribution, with samples that are spread evenly where it matters.

        `gradients` holds the derivatives of a result by some realisations. Under a long sequence,
        a result depends mostly on a few combinations of the noise's many modes: those that pass the
        filter of the sequence. Evenly spread samples of them give a far smaller error.
        """
        parts = gradients.added, gradients.gains
        aligned = copy.copy(self)
        aligned._samplers = [
            (source, sampler.aligned_with(parts[source.on_controls][..., source.places].sum(3)))
            for source, sampler in self._samplers
        ]
        return aligned

    def _zeros(self, count: int, on_controls: bool) -> Array:
        """Return `gains` or `added` for `count` realisations, before any noise is added."""
        steps = [each.steps for source, each in self._samplers if source.on_controls == on_controls]
        steps += [1 for source, _ in self._discrete if source.on_controls == on_controls]
        return np.zeros((count, max([1, *steps]), 2, self._widths[on_controls] * bool(steps)))

    def _leading_coordinates(
        self, count: int, random: np.random.Generator, matched: bool
    ) -> list[Array]:
        """Return the standard normal values (count, coordinates) that each sampler is given.

        The strongest coordinates of all the samplers get the most evenly spread values.
        """
        strengths = np.concatenate([sampler.strengths for _, sampler in self._samplers])
        owners = np.arange(len(self._samplers)).repeat(
            [len(sampler.strengths) for _, sampler in self._samplers]
        )
        matched_count = max(1, count * 3 // 4) if matched else 0
        given = max(SOBOL_DIMENSIONS, matched_count, int(np.isinf(strengths).sum()))
        owners = owners[np.argsort(-strengths, kind="stable")[:given]]
        normals = normal_samples(count, len(owners), random)
        if matched and len(owners):
            left, _, right = np.linalg.svd(normals[:, :matched_count], full_matrices=False)
            normals[:, :matched_count] = math.sqrt(count) * left @ right
        return [normals[:, owners == index] for index in range(len(self._samplers))]


def _sampler_for(
    source: Source, blocks: Array, noise_step: float, rate: float, resolution: Resolution
) -> PathSampler:
    """Return the sampler of a source that has the covariances `blocks`, and this `rate`."""
    noise = source.noise
    if not blocks[0, 0, 0] or not rate:
        return StaticGaussianPaths(0.0)
    if isinstance(noise, Lorentzian):
        return LorentzianPaths(noise.width, resolution.speed / rate)
    if isinstance(noise, Telegraph):
        flips = noise.rate * noise_step * len(blocks)
        if flips > _MAX_FLIPS:
            raise InputError(
                f"noise.rate={noise.rate:g} gives {flips:.3g} flips in time.total; the limit is "
                f"{_MAX_FLIPS:g}. Noise so fast is white: on Z/2, it is noise=dephasing with "
                "theta=0 and gamma = amplitude²/(2 × rate)"
            )
        return TelegraphPaths(noise.amplitude, max(flips, 1e-100) / len(blocks), len(blocks))
    if is_static(blocks):
        return StaticGaussianPaths(math.sqrt(blocks[0, 0, 0]))
    return GaussianPaths(noise, blocks, noise_step, rate, resolution.tolerance)


def _discrete_combinations(sources: Sequence[Source]) -> tuple[list[tuple[Source, Array]], Array]:
    """Return each discrete source with its value in each combination, and their probabilities."""
    discrete = [(source, source.noise) for source in sources if isinstance(source.noise, Discrete)]
    choices = [np.flatnonzero(noise.probabilities) for _, noise in discrete]
    if (count := math.prod(map(len, choices))) > MAX_DISCRETE_VALUES:
        raise InputError(
            f"noise has {count:,} combinations of discrete values; the limit is "
            f"{MAX_DISCRETE_VALUES:,}. Many small couplings add up to noise=static"
        )
    indices = np.array(list(itertools.product(*choices)), np.intp).T
    values = []
    probabilities = np.ones(count)
    for (source, noise), chosen in zip(discrete, indices, strict=True):
        values.append((source, np.array(noise.values)[chosen]))
        probabilities *= noise.probabilities[chosen]
    return values, probabilities


def _shares(count: int, probabilities: Array) -> Array:
    """Return positive integers that add up to `count`, about in proportion to `probabilities`."""
    spare = count - len(probabilities)
    return 1 + np.diff(np.rint(spare * np.cumsum(probabilities)), prepend=0).astype(np.intp)


def _oversample_rare_paths(
    leading: Array, sizes: Array, rare_probability: float, random: np.random.Generator
) -> Array:
    """Grade the first of the `leading` coordinates in place, and return the factors of the weights.

    Each block of `sizes` rows is graded by itself, so that its weights keep their sum.
    """
    factors = []
    for block in np.split(leading, np.cumsum(sizes)[:-1]):
        block[:, 0], probabilities = graded_normals(block[:, 0], rare_probability, random)
        factors.append(len(block) * probabilities)
    return np.concatenate(factors)


def _add(part: Array, source: Source, paths: Array) -> None:
    """Add the `paths` of a source to each of its places in `part`, which is `added` or `gains`."""
    for place in source.places:
        part[..., place] += paths
