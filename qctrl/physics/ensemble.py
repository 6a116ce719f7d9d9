"""Draws of all the classical noise of a problem. F is that of their mean state."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.physics.classical_noise import ClassicalNoise
from qctrl.physics.grids import Time
from qctrl.physics.noise_modes import covariances, is_static, modes

# Cells are fine enough once the sensor turns by less than this in one, or once what they miss
# could add no more than the second number to the variance of a phase.
_CELL_ANGLE, _MISSED = 1.0, 2e-3
_MOST_CELLS = 200_000
# The strongest modes get evenly spread weights, from a Sobol sequence.
_SOBOL_MODES = 32


class Source(NamedTuple):
    noise: ClassicalNoise
    on_controls: bool
    places: list[int]
    """Which controls it multiplies, or else which of the signals' terms."""
    rate: float
    """How fast β = 1 can turn the state."""


class Members(NamedTuple):
    """The m₀ and m₁ of each member and cell. Static noise has one cell, and none has no terms."""

    added: Array
    """(members, cells, 2, signals' terms)"""
    gains: Array
    """(members, cells, 2, controls)"""

    def __len__(self) -> int:
        return len(self.added)


ALONE = Members(np.zeros((1, 1, 2, 0)), np.zeros((1, 1, 2, 0)))


class Ensemble:
    def __init__(
        self, sources: Sequence[Source], widths: tuple[int, int], time: Time, speed: float
    ) -> None:
        """`widths` counts the signals' terms and the controls. `speed` bounds any rotation."""
        self._sources, self._widths, self.cells_in_a_step = sources, widths, 1
        while True:
            cell, count = time.dt / self.cells_in_a_step, time.steps * self.cells_in_a_step
            found = [covariances(source.noise, cell, count) for source in sources]
            missed = sum(
                s.rate**2 * variance for s, (_, variance) in zip(sources, found, strict=True)
            )
            if speed * cell <= _CELL_ANGLE or missed * cell * time.total <= _MISSED:
                break
            if 2 * count > _MOST_CELLS:
                raise InputError(
                    f"noise is too fast to follow over time.total={time.total:g}, if the sensor "
                    f"turns at a rate of {speed:.3g}; move to a rotating frame, or make it a jump"
                )
            self.cells_in_a_step *= 2
        self._modes = [
            np.sqrt(blocks[:1, :1, :1]) * [1, 0]
            if is_static(blocks)
            else modes(source.noise, blocks, source.rate * time.total)
            for source, (blocks, _) in zip(sources, found, strict=True)
        ]
        pairs = list(zip(sources, self._modes, strict=True))
        strengths = [s.rate**2 * np.mean(one[..., 0] ** 2, axis=1) for s, one in pairs]
        self._ranks = np.argsort(np.argsort(-np.concatenate(strengths), kind="stable"))
        self.rate = float(np.sqrt(sum(map(np.sum, strengths))))
        """How fast the noise typically turns the state."""
        self.tilt = float(np.sqrt(sum(s.rate**2 * np.sum(m[:, 0, 1] ** 2) for s, m in pairs)))
        """The same for its change from the middle of a cell to an end."""
        self.is_static = all(one.shape[1] == 1 and not one[..., 1].any() for one in self._modes)

    @property
    def size(self) -> int:
        """The numbers in each member."""
        return 2 * sum(self._widths) * max(one.shape[1] for one in self._modes) + len(self._ranks)

    def draw(self, count: int, random: np.random.Generator, matched: bool = False) -> Members:
        """An even `count` of members, in pairs of opposite noise.

        If they are `matched`, the strongest modes have exactly the right covariance. That leaves
        a search less to learn from its samples, but is slightly biased, so it is not for results.
        """
        weights = _normals(count // 2, len(self._ranks), random)
        if matched:
            leading = weights[:, : max(1, len(weights) * 3 // 4)]
            left, _, right = np.linalg.svd(leading, full_matrices=False)
            leading[:] = np.sqrt(len(weights)) * left @ right
        weights = weights[:, self._ranks]
        each = np.split(weights, np.cumsum([len(one) for one in self._modes])[:-1], axis=1)
        parts = []
        for on_controls, width in enumerate(self._widths):
            own = [i for i, one in enumerate(self._sources) if one.on_controls == on_controls]
            cells = max([1, *(self._modes[i].shape[1] for i in own)])
            total = np.zeros((len(weights), cells, 2, width * bool(own)))
            for i in own:
                drawn = np.tensordot(each[i], self._modes[i], 1)
                for place in self._sources[i].places:
                    total[..., place] += drawn
            parts.append(np.concatenate([total, -total]))
        return Members(*parts)


def _normals(count: int, dimensions: int, random: np.random.Generator) -> Array:
    from scipy.special import ndtri
    from scipy.stats import qmc

    weights = random.standard_normal((count, dimensions))
    with warnings.catch_warnings(action="ignore"):  # It prefers a power of two.
        points = qmc.Sobol(min(dimensions, _SOBOL_MODES), seed=random).random(count)
    weights[:, : points.shape[1]] = ndtri(np.clip(points, 1e-12, 1 - 1e-12))
    return weights
