"""More than two levels, by a Chebyshev series of sparse products: on a ket, on ρ, or by a table."""

from __future__ import annotations

import importlib
import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, reduce
from operator import add
from typing import Any, ClassVar

import numpy as np

from qctrl.core.arrays import Array, Sparse
from qctrl.engine.model import Segments
from qctrl.engine.propagators.base import Propagator
from qctrl.engine.propagators.matrix_layout import Combination, lay_out
from qctrl.quantum import bloch
from qctrl.quantum.terms import Term

# A gradient takes up to three products for each term of the series, and sums over their entries.
_PRODUCTS = 5.0
# Terms are kept for the way back, and not worked out again, in up to this many floats. Vectors
# that are longer than the second number are no quicker to fetch.
_KEPT_FLOATS, _LONGEST_KEPT = 3 * 2**20, 2**12


class ChebyshevPropagator(Propagator):
    """A subclass says how its kernel lays out a pair as one flat *vector*, and its matrices."""

    kernel: ClassVar[str]
    parts: ClassVar[int] = 2
    """Values for each entry of a matrix."""
    rows_at_once: ClassVar[int] = 1
    reach: ClassVar[float] = 1.0
    """The radius of the generator's spectrum, over the spread of the Hamiltonian."""

    def cost(self, angle: float) -> float:
        x = self.reach * angle
        terms = 7 + x + 6 * x ** (1 / 3) if x < 48 else 1.8 * x
        return 150 + _PRODUCTS * terms * self._product_cost

    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        vectors = self._forward(segments, start, save_after, keep=False)[0]
        pairs = self._pairs(vectors.reshape(len(vectors) * len(save_after), -1))
        return pairs.reshape(len(vectors), len(save_after), 2, -1)

    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        save_after = np.arange(len(segments.durations) + 1)
        tape = self._forward(segments, start, save_after, keep=True)
        return self._pairs(tape[0].reshape(len(tape[0]), len(save_after), -1)[:, -1]), tape

    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        vectors = self._vectors(cotangents[:, ::-1], 0)
        gradient = self._kernels.backward(self._equation, (*segments,), *tape, vectors)
        return gradient, self._pairs(vectors)[:, ::-1]

    def _forward(
        self, segments: Segments, start: Array, save_after: Array, keep: bool
    ) -> tuple[Array, Array, Array]:
        """The vectors at the `save_after`, the kernel's memory, and where in it it kept what."""
        from qctrl.engine.kernels.chebyshev import allocate_memory

        start, (rows, count, _) = self._vectors(start, 1), segments.varying.shape
        size = start.shape[1] * self.rows_at_once
        memory = allocate_memory(size, _KEPT_FLOATS if keep and size <= _LONGEST_KEPT else 0)
        kept = np.zeros((rows * keep, count), np.intp)
        vectors = self._kernels.forward(
            self._equation, (*segments,), start, save_after, memory, kept
        )
        return vectors, memory, kept

    @abstractmethod
    def _vectors(self, pairs: Array, trace: int) -> Array:
        """New vectors. The first of each pair has this `trace`: a cotangent has none."""

    @abstractmethod
    def _pairs(self, vectors: Array) -> Array:
        """The reverse of `_vectors`."""

    @abstractmethod
    def _operator(self, term: Term) -> Sparse:
        """What the kernel's first matrix holds of `term`."""

    @property
    @abstractmethod
    def _size(self) -> int:
        """The rows of each matrix."""

    @property
    @abstractmethod
    def _product_cost(self) -> float:
        """Nanoseconds, for one row."""

    def _work(self) -> int:
        return 0

    def _generator(self, adjoint: bool) -> tuple[Any, ...]:
        return lay_out(self._both(_maybe_adjoint(self._operator, adjoint)), self._size, self.parts)

    def _both(self, part_of: Callable[[Term], Any]) -> list[Combination]:
        """Each term's part by the index of its coefficient, and then by that of its slope."""
        parts = [part_of(term) for term in self.model.terms]
        first_varying = 1 + len(self.model.steady)
        sloped = [*range(1, first_varying), *(first_varying + k for k in self.model.sloped)]
        return [
            {1 + index: part for index, part in enumerate(parts)},
            {len(parts) + index: parts[index] for index in sloped},
        ]

    @cached_property
    def _entries(self) -> tuple[int, int]:
        """Of the generator, and of its derivative."""
        whole, slope = self._both(lambda term: abs(self._operator(term)))
        return reduce(add, whole.values()).nnz, reduce(add, slope.values()).nnz

    @cached_property
    def _kernels(self) -> Any:
        return importlib.import_module(f"qctrl.engine.kernels.{self.kernel}")  # numba is slow.

    @cached_property
    def _equation(self) -> Any:
        from qctrl.engine.kernels.chebyshev import Equation, Matrices

        varying = dict(enumerate(map(self._operator, self.model.varying)))
        return Equation(
            Matrices(*self._generator(adjoint=False)),
            Matrices(*self._generator(adjoint=True)),
            Matrices(*lay_out([varying], self._size, self.parts)),
            np.array([self.reach * term.spread for term in self.model.terms]),
            np.array([term.damping for term in self.model.terms]),
            self._work(),
        )


def _maybe_adjoint(part_of: Callable[[Any], Sparse], adjoint: bool) -> Callable[[Any], Sparse]:
    return (lambda one: part_of(one).conj().T) if adjoint else part_of


class KetPropagator(ChebyshevPropagator):
    kernel = "ket"
    # A ket may take any global phase, so the spectrum can be centred.
    reach = 0.5

    def _vectors(self, pairs: Array, trace: int) -> Array:
        return pairs.swapaxes(1, 2).copy().view(float).reshape(len(pairs), -1)

    def _pairs(self, vectors: Array) -> Array:
        return vectors.view(complex).reshape(len(vectors), -1, 2).swapaxes(1, 2).copy()

    def _operator(self, term: Term) -> Sparse:
        return -1j * term.centred

    @property
    def _size(self) -> int:
        return self.model.levels

    @property
    def _product_cost(self) -> float:
        return 10 + 0.6 * sum(self._entries) + 2 * self._size

    def _work(self) -> int:
        return int(self._kernels.WORK)


class SparsePropagator(ChebyshevPropagator):
    """The last coordinate is the trace, which makes the equation linear."""

    kernel = "sparse"
    parts = 1
    rows_at_once = 4

    def _vectors(self, pairs: Array, trace: int) -> Array:
        vectors = np.empty((len(pairs), self._size, 2))
        vectors[:, :-1], vectors[:, -1] = pairs.swapaxes(1, 2), (trace, 0)
        return vectors.reshape(len(pairs), -1)

    def _pairs(self, vectors: Array) -> Array:
        return vectors.reshape(len(vectors), -1, 2)[:, :-1].swapaxes(1, 2).copy()

    def _operator(self, term: Term) -> Sparse:
        # What is left where sums of the basis cancel is rounding error.
        table = np.where(np.abs(term.table) > 1e-16 * np.abs(term.table).max(), term.table, 0.0)
        return Sparse(np.vstack([table, np.zeros(self._size)]))

    @property
    def _size(self) -> int:
        return self.model.levels**2

    @property
    def _product_cost(self) -> float:
        return 5 + 0.17 * sum(self._entries) + 0.8 * self._size


class DensityPropagator(ChebyshevPropagator):
    """A vector holds √2 (Re ρ + Im ρ), which is as long as the Bloch vector, in panels."""

    kernel = "density"
    _PANEL = 8

    def _vectors(self, pairs: Array, trace: int) -> Array:
        operators = math.sqrt(2) * bloch.matrices(pairs, trace)
        return self._in_panels(operators.real + operators.imag).reshape(len(pairs), -1)

    def _pairs(self, vectors: Array) -> Array:
        size, levels = self._size, self.model.levels
        panels = vectors.reshape(len(vectors), 2, -1, size, self._PANEL)
        real = panels.swapaxes(2, 3).reshape(len(vectors), 2, size, size)[..., :levels, :levels]
        # The coordinates see only the Hermitian part of (1 + i) R, which is ρ.
        return bloch.coordinates((1 + 1j) / math.sqrt(2) * real)

    def _in_panels(self, matrices: Array) -> Array:
        padded = np.zeros((*matrices.shape[:-2], self._size, self._size))
        padded[..., : self.model.levels, : self.model.levels] = matrices
        return padded.reshape(*padded.shape[:-1], -1, self._PANEL).swapaxes(-2, -3)

    def _operator(self, term: Term) -> Sparse:
        return -1j * term.hamiltonian - term.loss / 2

    def _generator(self, adjoint: bool) -> tuple[Any, ...]:
        terms, add_axes = self.model.terms, _maybe_adjoint(lambda jump: jump, adjoint)
        matrices = self._both(_maybe_adjoint(self._operator, adjoint))
        for index, term in enumerate(terms):
            for jump in map(add_axes, _general_jumps(term)):
                slope = {len(terms) + index: jump / 2} if index else {}
                matrices += [{0: jump}, {1 + index: jump / 2}, slope]
        tables = []
        if any(map(_diagonal_jumps, terms)):
            tables = self._both(self._entrywise)
        return lay_out(matrices, self._size, self.parts, tables)

    def _entrywise(self, term: Term) -> Array:
        """What the diagonal jumps multiply each entry of ρ by."""
        diagonals = np.reshape(_diagonal_jumps(term), (-1, self.model.levels))
        return self._in_panels(diagonals.T @ diagonals).ravel()

    @property
    def _size(self) -> int:
        return self.model.levels + -self.model.levels % self._PANEL

    @cached_property
    def _product_cost(self) -> float:
        jumps = [jump for term in self.model.terms for jump in _general_jumps(term)]
        entries = 2 * self._entries[0] + self._entries[1] + 4 * sum(jump.nnz for jump in jumps)
        return 0.18 * entries * self._size + (1 + 0.6 * len(jumps)) * self._size**2

    def _work(self) -> int:
        return int(self._kernels.SHEETS * self._size**2 // 2)


def _is_real_diagonal(jump: Sparse) -> bool:
    return bool(np.count_nonzero(jump.diagonal().real) == jump.nnz and not jump.data.imag.any())


def _general_jumps(term: Term) -> list[Sparse]:
    return [jump for jump in term.jumps if not _is_real_diagonal(jump)]


def _diagonal_jumps(term: Term) -> list[Array]:
    return [jump.diagonal().real for jump in term.jumps if _is_real_diagonal(jump)]
