"""Block coordinates, which hold a block-diagonal ρ of many spins in O(N³) numbers.

Each entry on or below the diagonal of a block is a pair of coordinates: 2 Re ρ_mn and 2 Im ρ_mn,
or √2 ρ_mm and 0. Then Tr AB = a · b/2, as for traceless operators in Bloch coordinates. No number
of block coordinates is d² − 1, so the size of a state tells which kind it has.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, cached_property
from itertools import accumulate, pairwise
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from qctrl.core.arrays import Array, Sparse
from qctrl.quantum.matrices import FEW_LEVELS
from qctrl.quantum.spins import MAX_SPINS, block_levels
from qctrl.quantum.terms import Term

# The kernel works on four pairs of coordinates at a time.
_SIZE_MULTIPLE = 8


class Blocks:
    """Converts between the blocks of an operator and its coordinates."""

    def __init__(self, levels: Sequence[int]) -> None:
        self._levels = levels
        self.slices = _consecutive_slices(levels)
        """The levels of each block, among those of all the blocks."""
        self._coordinate_slices = _consecutive_slices([d * (d + 1) for d in levels])
        self.size = _size(levels)
        """The number of coordinates."""
        self._generators: WeakKeyDictionary[Term, Sparse] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[object, ...]:
        return blocks_of_size, (self.size,)

    def matrices(self, states: Array) -> list[Array]:
        """Return each block (..., d, d) of the Hermitian operators with these coordinates."""
        matrices = []
        for levels, part in zip(self._levels, self._coordinate_slices, strict=True):
            above, below, scales = _triangle(levels)
            entries = np.ascontiguousarray(states[..., part]).view(complex) / (2 * scales)
            flat = np.empty((*states.shape[:-1], levels**2), complex)
            flat[..., above] = entries.conj()
            flat[..., below] = entries
            matrices.append(flat.reshape(*states.shape[:-1], levels, levels))
        return matrices

    def coordinates(self, matrices: Sequence[Array]) -> Array:
        """Return the coordinates (..., size) of the Hermitian part of the first blocks.

        Any blocks after those in `matrices` are zero.
        """
        coordinates = np.zeros((*matrices[0].shape[:-2], self.size))
        for block, part in zip(matrices, self._coordinate_slices, strict=False):
            above, below, scales = _triangle(block.shape[-1])
            flat = block.reshape(*block.shape[:-2], -1)
            entries = (flat[..., above].conj() + flat[..., below]) * scales
            coordinates[..., part] = np.ascontiguousarray(entries, complex).view(float)
        return coordinates

    def generator(self, term: Term) -> Sparse:
        """Return the real matrix M, such that `term` changes the coordinates as ṙ = M r."""
        if term not in self._generators:
            self._generators[term] = self._build_generator(term)
        return self._generators[term]

    def _build_generator(self, term: Term) -> Sparse:
        # ρ̇ is the Hermitian part of 2Kρ + Σ CρC†, where K = −iH − Σ C†C/2.
        one_sided = -2j * term.hamiltonian - term.loss
        identity = sparse.identity(term.levels, format="csr")
        superoperator = self._sandwich(one_sided, Sparse(identity))
        for jump in term.jumps:
            superoperator = superoperator + self._sandwich(jump, jump)
        generator = Sparse((2 * self._entries.conj().T @ superoperator @ self._entries).real)
        # Drop the rounding error that is left where the sums cancel.
        sizes = np.abs(generator.data)
        generator.data[sizes <= 1e-16 * sizes.max(initial=0)] = 0
        generator.eliminate_zeros()
        return generator

    def _sandwich(self, left: Sparse, right: Sparse) -> Sparse:
        """Return ρ ↦ left ρ right† as a matrix on the entries of all the blocks, row by row.

        Each operator leads from a block to one other block at most, and both to the same.
        """
        block_of = np.repeat(np.arange(len(self._levels)), self._levels)
        position = np.concatenate([np.arange(d) for d in self._levels])
        first_entry = np.cumsum([0, *(d * d for d in self._levels)])
        row_start = first_entry[block_of] + position * np.array(self._levels)[block_of]
        a = left.tocoo()
        b = right.tocoo()
        values, rows, columns = [], [], []
        for block in range(len(self._levels)):
            i = np.flatnonzero(block_of[a.col] == block)[:, None]
            k = np.flatnonzero(block_of[b.col] == block)
            values.append((a.data[i] * b.data[k].conj()).ravel())
            rows.append((row_start[a.row[i]] + position[b.row[k]]).ravel())
            columns.append((row_start[a.col[i]] + position[b.col[k]]).ravel())
        places = np.concatenate(rows), np.concatenate(columns)
        return Sparse((np.concatenate(values), places), shape=(first_entry[-1],) * 2)

    @cached_property
    def _entries(self) -> Sparse:
        """The matrix that takes coordinates to the entries of all the blocks, row by row."""
        parts = []
        for levels in self._levels:
            above, below, scales = _triangle(levels)
            real = 2 * np.arange(len(scales))
            values = np.concatenate([scales, scales, -1j * scales, 1j * scales]) / 2
            places = np.concatenate([above, below] * 2), np.concatenate([real] * 2 + [real + 1] * 2)
            parts.append(Sparse((values, places), shape=(levels**2, 2 * len(scales))))
        entries = Sparse(sparse.block_diag(parts))
        entries.resize(entries.shape[0], self.size)
        return entries


def spin_blocks(spins: int) -> Blocks | None:
    """Return the block coordinates of these spins, or None if Bloch coordinates are few enough."""
    levels = block_levels(spins)
    return blocks_of_size(_size(levels)) if sum(levels) > FEW_LEVELS else None


@cache
def blocks_of_size(size: int) -> Blocks | None:
    """Return the block coordinates of which there are `size`, or None for Bloch coordinates."""
    if _is_size_of_bloch_vector(size):
        return None
    candidates = map(block_levels, range(1, MAX_SPINS + 1))
    return Blocks(next(levels for levels in candidates if _size(levels) == size))


def _size(levels: Sequence[int]) -> int:
    """Return the number of coordinates. Unused ones make it a multiple of 8 that is not d² − 1."""
    size = sum(d * (d + 1) for d in levels)
    size += -size % _SIZE_MULTIPLE
    return size + _SIZE_MULTIPLE * _is_size_of_bloch_vector(size)


def _is_size_of_bloch_vector(size: int) -> bool:
    return math.isqrt(size + 1) ** 2 == size + 1


def _consecutive_slices(lengths: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


@cache
def _triangle(levels: int) -> tuple[Array, Array, Array]:
    """Return the flat indices of each pair of levels above and below the diagonal, and its scale.

    The pairs include the diagonal, whose entries would otherwise count twice.
    """
    rows, columns = np.triu_indices(levels)
    scales = np.where(rows == columns, math.sqrt(0.5), 1.0)
    return rows * levels + columns, columns * levels + rows, scales
