"""The base of the propagators that sum a Chebyshev series of sparse products."""

from __future__ import annotations

import importlib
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
from qctrl.quantum.terms import Term

# A gradient takes up to three products for each term of the series, and sums over their entries.
_PRODUCTS = 5.0
# Up to this many floats of terms are kept for the backward pass, and not computed again.
_KEPT_FLOATS = 3 * 2**20
# Longer vectors take as long to fetch from memory as to compute again.
_MAX_KEPT_SIZE = 2**12
_NO_BOUNDS = np.zeros((0, 0))


class ChebyshevPropagator(Propagator):
    """Evolves any number of levels; see `kernels/chebyshev.py` for the series.

    A subclass defines its matrices, and how its kernel lays out a pair as one flat *vector*.
    """

    kernel: ClassVar[str]
    """The name of its module in `kernels`."""
    parts: ClassVar[int] = 2
    """The number of values for each entry of a matrix: 1 if it is real, and 2 if complex."""
    rows_at_once: ClassVar[int] = 1
    """The number of rows of a batch that one vector of the kernel holds."""
    spectral_ratio: ClassVar[float] = 1.0
    """The radius of the generator's spectrum, over the spread of the Hamiltonian."""

    def cost(self, angle: float) -> float:
        x = self.spectral_ratio * angle
        terms = 7 + x + 6 * x ** (1 / 3) if x < 48 else 1.8 * x
        return 150 + _PRODUCTS * terms * self._product_cost

    def evolve(self, segments: Segments, start: Array, save_after: Array) -> Array:
        vectors = self._forward(segments, start, save_after, keep=False)[0]
        pairs = self._to_pairs(vectors.reshape(len(vectors) * len(save_after), -1))
        return pairs.reshape(len(vectors), len(save_after), 2, -1)

    def forward(self, segments: Segments, start: Array) -> tuple[Array, Any]:
        save_after = np.arange(len(segments.durations) + 1)
        tape = self._forward(segments, start, save_after, keep=True)
        return self._to_pairs(tape[0].reshape(len(tape[0]), len(save_after), -1)[:, -1]), tape

    def backward(self, segments: Segments, tape: Any, cotangents: Array) -> tuple[Array, Array]:
        vectors = self._to_vectors(cotangents[:, ::-1], 0)
        gradient = self._kernels.backward(self._equation, self._fields(segments), *tape, vectors)
        return gradient, self._to_pairs(vectors)[:, ::-1]

    def _forward(
        self, segments: Segments, start: Array, save_after: Array, keep: bool
    ) -> tuple[Array, Array, Array]:
        """Return the saved vectors, the kernel's memory, and the positions of the kept terms.

        If `keep` is set, the terms of the series are kept for the backward pass while they fit.
        """
        from qctrl.engine.kernels.chebyshev import allocate_memory

        start = self._to_vectors(start, 1)
        (rows, count, _) = segments.varying.shape
        size = start.shape[1] * self.rows_at_once
        memory = allocate_memory(size, _KEPT_FLOATS if keep and size <= _MAX_KEPT_SIZE else 0)
        kept = np.zeros((rows * keep, count), np.intp)
        vectors = self._kernels.forward(
            self._equation, self._fields(segments), start, save_after, memory, kept
        )
        return vectors, memory, kept

    def _fields(self, segments: Segments) -> tuple[Array, ...]:
        """Return `segments` in the form that the kernels take."""
        return *segments, self._rotations(segments)

    def _rotations(self, segments: Segments) -> Array:
        """Return bounds (rows, segments) on the norm of the Hamiltonian part, or no rows.

        The kernels have a bound of their own, which adds up the norms of the terms.
        """
        return _NO_BOUNDS

    @property
    def _series_tolerance(self) -> float:
        """The size below which a term of the series is left out."""
        return 3e-15

    @abstractmethod
    def _to_vectors(self, pairs: Array, trace: int) -> Array:
        """Return `pairs` as new vectors.

        The first of each pair has this `trace`: 1 for a state, and 0 for a cotangent.
        """

    @abstractmethod
    def _to_pairs(self, vectors: Array) -> Array:
        """Return the pairs that `vectors` hold, which inverts `_to_vectors`."""

    @abstractmethod
    def _operator(self, term: Term) -> Sparse:
        """Return the contribution of `term` to the kernel's first matrix."""

    @property
    @abstractmethod
    def _size(self) -> int:
        """The number of rows of each matrix."""

    @property
    @abstractmethod
    def _product_cost(self) -> float:
        """The nanoseconds that one product with the generator takes for one row of a batch."""

    def _scratch_size(self) -> int:
        """Return the size, in lanes, of the scratch memory that the kernel needs."""
        return 0

    def _generator(self, adjoint: bool) -> tuple[Any, ...]:
        """Return the fields of `Matrices` for the generator, or for its `adjoint`."""
        matrices = self._with_slope(maybe_adjoint(self._operator, adjoint))
        return lay_out(matrices, self._size, self.parts)

    def _varying(self, terms: Combination) -> tuple[Any, ...]:
        """Return the fields of `Matrices` for the varying `terms`."""
        return lay_out([terms], self._size, self.parts)

    def _with_slope(self, part_of: Callable[[Term], Any]) -> list[Combination]:
        """Return the sum of each term's `part_of`, and its slope, as two `Combination`s."""
        parts = [part_of(term) for term in self.model.terms]
        first_varying = 1 + len(self.model.steady)
        sloped = [*range(1, first_varying), *(first_varying + k for k in self.model.sloped)]
        return [
            {1 + index: part for index, part in enumerate(parts)},
            {len(parts) + index: parts[index] for index in sloped},
        ]

    @cached_property
    def _entry_counts(self) -> tuple[int, int]:
        """The number of nonzero entries of the generator, and that of its slope."""
        generator, slope = self._with_slope(lambda term: abs(self._operator(term)))
        return reduce(add, generator.values()).nnz, reduce(add, slope.values()).nnz

    @cached_property
    def _kernels(self) -> Any:
        """The module of the kernels, which is imported late since numba is slow to load."""
        return importlib.import_module(f"qctrl.engine.kernels.{self.kernel}")

    @cached_property
    def _equation(self) -> Any:
        """The model as the kernels' `Equation`."""
        from qctrl.engine.kernels.chebyshev import Equation, Matrices

        varying = dict(enumerate(map(self._operator, self.model.varying)))
        return Equation(
            Matrices(*self._generator(adjoint=False)),
            Matrices(*self._generator(adjoint=True)),
            Matrices(*self._varying(varying)),
            np.array([self.spectral_ratio * term.spread for term in self.model.terms]),
            np.array([term.damping for term in self.model.terms]),
            self._scratch_size(),
            self._series_tolerance,
        )


def maybe_adjoint(part_of: Callable[[Any], Sparse], adjoint: bool) -> Callable[[Any], Sparse]:
    """Return `part_of` or, if `adjoint` is set, a function that returns its result's adjoint."""
    return (lambda term: part_of(term).conj().T) if adjoint else part_of
