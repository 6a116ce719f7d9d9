"""L-BFGS-B, uphill and on any scale."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.processes import one_thread

# At a maximum, rounding errors can stall the line search. It counts as one if no variable, moved by
# its natural scale, would change the value by more than this share.
_STATIONARY_GRADIENT = 1e-4


class AscentResult(NamedTuple):
    value: float
    point: Array
    stop_reason: str


def lbfgs_ascent(
    function: Callable[[Array], tuple[Any, Array]], start: Array, bounds: tuple[Any, Any],
    iterations: int, tolerance: float = 1e-10,
) -> AscentResult:  # fmt: skip
    """Climb a `function` that gives its value and gradient, until it gains under `tolerance`."""
    from scipy.optimize import Bounds, minimize

    unit = None

    def loss(point: Array) -> tuple[float, Array]:
        nonlocal unit
        value, gradient = function(point)
        unit = unit or abs(value) or 1.0
        return -value / unit, -gradient / unit

    options = {"maxiter": iterations, "gtol": 1e-9, "ftol": tolerance, "maxcor": 20}
    with one_thread():  # BLAS threads only slow down matrices this small.
        best = minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=Bounds(*bounds), options=options
        )
    return AscentResult(float(-best.fun * unit), best.x, _stop_reason(best, bounds, iterations))


def _stop_reason(best: Any, bounds: tuple[Any, Any], iterations: int) -> str:
    """Return why SciPy's minimisation with the result `best` ended."""
    # SciPy gives no status if the bounds fix every variable.
    if best.get("status", 0) == 0:
        return "converged"
    if best.status == 1:
        return "iteration limit" if best.nit >= iterations else "evaluation limit"
    projected_gradient = np.clip(best.x - best.jac, *bounds) - best.x
    is_stationary = np.abs(projected_gradient).max() <= _STATIONARY_GRADIENT * abs(best.fun)
    return "converged" if is_stationary else "line search failed"
