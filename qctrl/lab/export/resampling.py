"""Moves a pulse onto an instrument's samples, keeping its area and its place in time."""

from __future__ import annotations

import math

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem

# A time within this share of a sample from its edge is on that edge.
_ROUNDING = 1e-6
# A shaped pulse is integrated over parts of its steps. There are so many in a step, or in all.
_PARTS_PER_STEP = 256
_MAX_PARTS = 2**20
_NODES = 3


def sample_count(problem: Problem, sample_rate: float) -> int:
    """Return the number of samples that cover the pulse."""
    return max(1, math.ceil(problem.time.total * sample_rate - _ROUNDING))


def resampled(problem: Problem, pulse: Array, sample_rate: float, count: int) -> Array:
    """Return the mean of the controls (count, controls) over each sample, from t = 0 on.

    So each step keeps its area, and a sample on the edge of two steps has a share of both.
    """
    time = problem.time
    parts = 1 if problem.pulse.constant else min(_PARTS_PER_STEP, _MAX_PARTS // time.steps)
    # Times are in samples here.
    per_step = sample_rate * time.total / time.steps
    own_edges = np.arange(time.steps * parts + 1) * per_step / parts
    is_on_edge = np.abs(own_edges - np.rint(own_edges)) < _ROUNDING
    own_edges[is_on_edge] = np.rint(own_edges[is_on_edge])
    edges = np.union1d(own_edges, np.arange(math.ceil(own_edges[-1])))
    lefts = edges[:-1]
    widths = np.diff(edges)
    steps = (np.searchsorted(own_edges, lefts, side="right") - 1) // parts
    nodes, weights = np.polynomial.legendre.leggauss(1 if problem.pulse.constant else _NODES)
    areas = sum(
        problem.controls_at(pulse, steps, (lefts + widths * (1 + node) / 2) / per_step - steps)
        * (widths * weight / 2)[:, None]
        for node, weight in zip(nodes, weights, strict=True)
    )
    samples = lefts.astype(np.intp)
    return np.column_stack([np.bincount(samples, column, count) for column in np.transpose(areas)])


def quantized(samples: Array, bits: int | None) -> Array:
    """Return `samples` rounded to the levels of a signed output, which include 0 and ±1."""
    if bits is None:
        return samples
    top = 2 ** (bits - 1) - 1
    return np.rint(samples * top) / top


def averaged(samples: Array, edges: Array) -> Array:
    """Return the means (intervals, controls) of held `samples` between `edges`, in samples."""
    areas = np.vstack([0 * samples[:1], np.cumsum(samples, axis=0)]).T
    at_edges = [np.interp(edges, np.arange(len(samples) + 1), area) for area in areas]
    return np.ascontiguousarray((np.diff(at_edges) / np.diff(edges)).T)
