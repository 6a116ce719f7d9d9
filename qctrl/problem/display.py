"""The functions that draw results and problems, which the layer `report` supplies.

`Result.plot` and the `_repr_html_` of `Result` and `Problem` are public methods, but the code that
draws needs `report`, `store` and `lab`, which all import these classes. Importing it from here
would be a cycle. A subclass with these methods would not do either, because the algorithms, which
lie below `report`, create the results. So `api.py` passes the functions down, once, through
`set_renderers`. Importing any part of qctrl imports `api.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

# `Result` and `Problem` import this module, so it cannot name them.
ResultT = TypeVar("ResultT")
ProblemT = TypeVar("ProblemT")


@dataclass(frozen=True)
class Renderers(Generic[ResultT, ProblemT]):
    """The functions behind `Result.plot`, `Fit.plot` and the tables that a notebook shows.

    Args:
        plot_result: takes a result, the names of panels, Matplotlib axes, a label and a colour.
            The last three may be None.
        result_html: returns the table of a result.
        problem_html: returns the table of a problem.
        plot_fit: returns the figure of a `Fit`.
        fit_html: returns the table of a `Fit`.
    """

    plot_result: Callable[[ResultT, Sequence[str], Any, str | None, Any], Any]
    result_html: Callable[[ResultT], str]
    problem_html: Callable[[ProblemT], str]
    plot_fit: Callable[[Any], Any]
    fit_html: Callable[[Any], str]


_renderers: Renderers[Any, Any]


def set_renderers(functions: Renderers[ResultT, ProblemT]) -> None:
    """Make results and problems draw themselves with these `functions`."""
    global _renderers
    _renderers = functions


def renderers() -> Renderers[Any, Any]:
    """Return the functions that were given to `set_renderers`."""
    return _renderers
