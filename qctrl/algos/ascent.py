"""L-BFGS-B, uphill and on any scale."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from qctrl.core.arrays import Array
from qctrl.core.processes import one_thread


class Summit(NamedTuple):
    value: float
    point: Array
    converged: bool


def ascend(
    function: Callable[[Array], tuple[Any, Array]], start: Array, bounds: tuple[Any, Any],
    iterations: int, tolerance: float = 1e-10,
) -> Summit:  # fmt: skip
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
    return Summit(float(-best.fun * unit), best.x, bool(best.status != 1))
