"""Randomised quasi-Monte Carlo samples of the standard normal distribution."""

from __future__ import annotations

from functools import cache

import numpy as np

from qctrl.core.arrays import Array

# Only the leading dimensions gain from evenly spread points. The others are plain random numbers.
SOBOL_DIMENSIONS = 32


def normal_samples(count: int, dimensions: int, random: np.random.Generator) -> Array:
    """Return standard normal samples (count, dimensions), evenly spread in the first dimensions."""
    from scipy.special import ndtri

    samples = random.standard_normal((count, dimensions))
    points = _scrambled_sobol(count, min(dimensions, SOBOL_DIMENSIONS), random)
    samples[:, : points.shape[1]] = ndtri(np.clip(points, 1e-15, 1 - 1e-15))
    return samples


def graded_normals(
    normals: Array, rare_probability: float, random: np.random.Generator
) -> tuple[Array, Array]:
    """Return standard normal samples in the order of `normals`, and the probability of each.

    This is stratified sampling, with strata that shrink towards negative values. The first stratum
    has at most the `rare_probability`. Without it, a small sample would miss a rare event, and so
    would its standard error.
    """
    from scipy.special import ndtri

    count = len(normals)
    power = max(1.0, -np.log(rare_probability) / np.log(max(count, 2)))
    edges = np.linspace(0, 1, count + 1) ** power
    strata = np.argsort(np.argsort(normals))
    probabilities = np.diff(edges)[strata]
    points = edges[strata] + probabilities * random.random(count)
    return ndtri(np.clip(points, 1e-300, 1 - 1e-15)), probabilities


def _scrambled_sobol(count: int, dimensions: int, random: np.random.Generator) -> Array:
    """Return Sobol points (count, dimensions) after Owen's nested scrambling.

    SciPy offers only a linear scrambling. Its errors are mostly tiny and now and then large, so
    the scatter of a few samples understates them. Those of nested scrambling are nearly normal.
    """
    digits = (count - 1).bit_length()
    integers = _sobol_integers(digits)[:count, :dimensions]
    # Each binary digit is flipped by the node of a binary tree that the digits before it lead to.
    flips = random.integers(2, size=(2**digits, dimensions))
    scrambled = integers.copy()
    for level in range(digits):
        nodes = 2**level + (integers >> (digits - level))
        scrambled ^= np.take_along_axis(flips, nodes, axis=0) << (digits - 1 - level)
    return (scrambled + random.random(scrambled.shape)) / 2**digits


@cache
def _sobol_integers(digits: int) -> Array:
    """Return the first 2^digits Sobol points, multiplied by 2^digits."""
    from scipy.stats import qmc

    points = qmc.Sobol(SOBOL_DIMENSIONS, scramble=False).random_base2(digits)
    return (points * 2**digits).astype(np.int64)
