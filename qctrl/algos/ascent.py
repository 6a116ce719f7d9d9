"""Maximisation with L-BFGS-B, for a function of any scale."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.processes import one_thread

# At a maximum, rounding errors can stall the line search. It counts as one if no variable, moved by
# its natural scale, would change the value by more than this share.
_STATIONARY_GRADIENT = 1e-4
# The progress of an ascent is averaged over this many iterations.
_PROGRESS_ITERATIONS = 50


class AscentResult(NamedTuple):
    """The highest value that an ascent found, its point, and why the ascent stopped."""

    value: float
    point: Array
    stop_reason: str


def lbfgs_ascent(
    function: Callable[[Array], tuple[Any, Array]],
    start: Array,
    bounds: tuple[Any, Any],
    iterations: int,
    tolerance: float = 1e-10,
    min_progress: float = 0.0,
) -> AscentResult:
    """Return a local maximum of `function`, which gives its value and gradient at a point.

    The ascent stops when an iteration gains less than `tolerance`, relative to the first value.
    It also stops when its recent iterations gained less than `min_progress` each, on average and
    relative to the present value.
    """
    from scipy.optimize import Bounds, minimize

    first_magnitude = None

    def loss(point: Array) -> tuple[float, Array]:
        nonlocal first_magnitude
        value, gradient = function(point)
        first_magnitude = first_magnitude or abs(value) or 1.0
        return -value / first_magnitude, -gradient / first_magnitude

    losses: list[float] = []
    is_slow = False

    def check_progress(intermediate_result: Any) -> None:
        nonlocal is_slow
        losses.append(intermediate_result.fun)
        if len(losses) > _PROGRESS_ITERATIONS:
            progress = (losses[-1 - _PROGRESS_ITERATIONS] - losses[-1]) / _PROGRESS_ITERATIONS
            is_slow = progress < min_progress * abs(losses[-1])
            if is_slow:
                raise StopIteration

    options = {"maxiter": iterations, "gtol": 1e-9, "ftol": tolerance, "maxcor": 20}
    with one_thread():  # BLAS threads only slow down matrices this small.
        solution = minimize(
            loss,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(*bounds),
            options=options,
            callback=check_progress,
        )
    return AscentResult(
        float(-solution.fun * first_magnitude),
        solution.x,
        "slow progress" if is_slow else _stop_reason(solution, bounds, iterations),
    )


def _stop_reason(solution: Any, bounds: tuple[Any, Any], iterations: int) -> str:
    """Return why SciPy's minimisation with the result `solution` ended."""
    # SciPy gives no status if the bounds fix every variable.
    if solution.get("status", 0) == 0:
        return "converged"
    if solution.status == 1:
        return "iteration limit" if solution.nit >= iterations else "evaluation limit"
    projected_gradient = np.clip(solution.x - solution.jac, *bounds) - solution.x
    is_stationary = np.abs(projected_gradient).max() <= _STATIONARY_GRADIENT * abs(solution.fun)
    return "converged" if is_stationary else "line search failed"
