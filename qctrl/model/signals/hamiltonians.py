"""A drift or a generator, which may depend on the time and on parameters.

As plain data it is a constant operator, an expression, or `{"terms": [...]}`, where each term has
an `operator` and a `coefficient`. That is an expression, a waveform (see `waveforms`), or
`{"total": T, "steps": [[...], ...]}`: even samples over each of equal steps, both ends included.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from numbers import Number
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, ValidationInfo

from qctrl.core.conversion import is_pint_quantity
from qctrl.core.errors import brief
from qctrl.model.grids import Time
from qctrl.model.signals.function_sampling import join_samples, sample_function
from qctrl.model.signals.waveforms import read_waveform, waveform_spline
from qctrl.parsing.coefficients import TIME, Coefficient
from qctrl.parsing.collective import (
    STAND_IN_BLOCKS,
    Collective,
    checked_any_operator,
    is_collective,
    read_collective,
)
from qctrl.parsing.expression_units import convert_expression
from qctrl.parsing.operators import (
    as_nested_lists,
    checked_hermitian,
    is_expression,
    is_file,
    read_operator,
)
from qctrl.parsing.packing import is_packed
from qctrl.parsing.time_expressions import OperatorSum, read_time_expression
from qctrl.quantum.spins import collective_operators


def read_terms(
    source: Any, names: Collection[str] | None, collective: Collective | None = None
) -> OperatorSum:
    """Return a checked Hamiltonian as a sum of coefficients times operators.

    Its expressions may use the parameters in `names`, or any name if that is None. For
    identical spins, `collective` holds the operators that they may name.
    """

    def constant(operator: Any, hermitian: bool) -> OperatorSum:
        if collective is None:
            return OperatorSum.of(read_operator(operator))
        return OperatorSum.of(read_collective(operator, collective, hermitian))

    if isinstance(source, Mapping):
        terms = (
            constant(term["operator"], hermitian=False).times(
                _coefficient(term["coefficient"], names)
            )
            for term in source["terms"]
        )
        return reduce(OperatorSum.__add__, terms)
    if is_expression(source) and not is_packed(source):
        if isinstance(value := read_time_expression(source, names, collective), OperatorSum):
            return value
        if isinstance(value, Coefficient):
            raise ValueError("is a number, but must be an operator; multiply it by one")
    return constant(source, hermitian=True)


def expressions_in(source: Any) -> list[str]:
    """Return the texts in a checked Hamiltonian that may name parameters."""
    parts = (
        [term["coefficient"] for term in source["terms"]]
        if isinstance(source, Mapping)
        else [source]
    )
    return [part for part in parts if is_expression(part) and not is_packed(part)]


def has_python_functions(source: Any) -> bool:
    """Return whether a checked Hamiltonian holds Python functions, which cannot be stored."""
    return isinstance(source, Mapping) and any(callable(t["coefficient"]) for t in source["terms"])


def with_functions_sampled(source: Any, time: Time) -> Any:
    """Return a checked Hamiltonian with each Python function replaced by its samples."""
    if not has_python_functions(source):
        return source
    return {
        "terms": [
            term | {"coefficient": _samples(coefficient, time)}
            if callable(coefficient := term["coefficient"])
            else term
            for term in source["terms"]
        ]
    }


def _samples(function: Callable[[float], complex], time: Time) -> dict[str, Any]:
    """Return the samples of `function`, in the plain form of a coefficient."""
    return {"total": time.total, "steps": as_nested_lists(sample_function(function, time))}


def _coefficient(source: Any, names: Collection[str] | None) -> Coefficient:
    """Return the coefficient that an expression, a waveform or a set of samples describes.

    A Python function gives a placeholder whose value is NaN, since it is sampled before any use.
    """
    if callable(source):
        return Coefficient(frozenset([TIME]), lambda _: (np.nan, {}))
    if isinstance(source, str):
        if not isinstance(value := read_time_expression(source, names), Coefficient | complex):
            raise ValueError("has an operator as a coefficient, which must be a number")
        return Coefficient.of(value)
    if _is_table(source):
        return _spline_coefficient(waveform_spline(source))
    return _stepwise_spline(**source)


def _is_table(source: Any) -> bool:
    """Return whether a coefficient is a waveform: a file, rows, or either with a table's keys."""
    if isinstance(source, Mapping):
        return "steps" not in source
    return is_file(source) or isinstance(source, list | tuple | np.ndarray)


def _stepwise_spline(total: float, steps: Any) -> Coefficient:
    """Return the coefficient that joins the samples of each step by a cubic spline."""
    samples = np.array([[complex(value) for value in step] for step in steps])
    return _spline_coefficient(join_samples(samples, total))


def _spline_coefficient(spline: Any) -> Coefficient:
    """Return a SciPy spline in the time as a coefficient, which refuses to extrapolate."""
    first, last = spline.x[[0, -1]]

    def at(scope: Mapping[str, Any]) -> Any:
        times = np.real(scope[TIME][0])
        slack = 1e-6 * (last - first)
        if times.min() < first - slack or times.max() > last + slack:
            raise ValueError(
                f"has a waveform from t = {first:g} to {last:g}, which must cover all of 0 to "
                f"time.total={times.max():g}; if its times are in another unit, give that with "
                "`units`"
            )
        return spline(times), {}

    return Coefficient(frozenset([TIME]), at, knots=(spline.x,))


def _is_qutip_list(source: Any) -> bool:
    """Return whether `source` has QuTiP's list form, such as [H0, [H1, f]] or [H1, f]."""
    if not isinstance(source, list | tuple) or not source:
        return False
    first = source[0][0] if isinstance(source[0], list | tuple) and source[0] else source[0]
    return hasattr(first, "full")


def _qutip_terms(source: Any) -> list[dict[str, Any]]:
    """Return a `QobjEvo` or a QuTiP list as terms, each with an operator and a coefficient."""
    parts = source.to_list() if hasattr(source, "to_list") else source
    is_pair = (
        len(parts) == 2 and not isinstance(parts[1], list | tuple) and not hasattr(parts[1], "full")
    )
    terms = []
    for part in [parts] if is_pair else parts:
        matrix, coefficient = part if isinstance(part, list | tuple) else (part, 1)
        is_array = isinstance(coefficient, np.ndarray) and coefficient.ndim > 0
        if not hasattr(matrix, "full") or is_array or isinstance(coefficient, Mapping):
            raise ValueError(
                "must be a sum of operators times coefficients, as in QobjEvo([H0, [H1, f]]); "
                "for an array of values, give QobjEvo its tlist"
            )
        terms.append({"operator": matrix, "coefficient": coefficient})
    return terms


def _checked_term(term: Any, field: str) -> dict[str, Any]:
    """Return one term, checked and in its plain form. Raises ValueError with the broken rule."""
    keys = set(term) if isinstance(term, Mapping) else set()
    if keys not in ({"operator"}, {"operator", "coefficient"}):
        raise ValueError("must give each term as {operator: …, coefficient: …}")
    given = term.get("coefficient", 1)
    if is_pint_quantity(given):
        raise ValueError('has a pint Quantity as a coefficient; write it as text, such as "5MHz"')
    given = _without_units(given, field)
    if isinstance(given, Number) or getattr(given, "shape", None) == ():
        given = _number_as_text(given)
    elif _is_table(given):
        given = read_waveform(given)
    elif callable(given) and not hasattr(given, "replace_arguments"):
        given = _as_function_of_time(given)
    try:
        _coefficient(given, None)
    except (TypeError, IndexError):
        raise ValueError("has a coefficient that is no expression, file or table") from None
    except ValueError as error:
        if not isinstance(given, str):
            raise
        raise ValueError(f"has the coefficient `{brief(given)}`, which {error}") from None
    return {"operator": checked_any_operator(term["operator"]), "coefficient": given}


def _number_as_text(number: Any) -> str:
    """Return a number of Python, NumPy or another library as an expression."""
    value = complex(number)
    if not np.isfinite(value):
        raise ValueError(f"has the coefficient {number}, which must be finite")
    return repr(number if type(number) in (int, complex) else value if value.imag else value.real)


def _as_function_of_time(function: Callable[..., complex]) -> Callable[[float], complex]:
    """Return `function` as f(t), also if it has QuTiP's form f(t, args)."""
    for candidate in (function, lambda t: function(t, {})):
        with contextlib.suppress(TypeError, KeyError):
            complex(candidate(0.0))
            return candidate
    raise ValueError("has a function that needs more than t; give it in a QobjEvo with its args")


def _checked_hamiltonian(source: Any, info: ValidationInfo) -> Any:
    """Return a drift or a generator in its plain form. Raises ValueError with the broken rule."""
    field = info.field_name or ""
    source = _without_units(source, field)
    if hasattr(source, "to_list") or _is_qutip_list(source):
        source = {"terms": _qutip_terms(source)}
    elif isinstance(source, list | tuple) and source and isinstance(source[0], Mapping):
        source = {"terms": source}
    if isinstance(source, Mapping):
        terms = source["terms"] if set(source) == {"terms"} else [source]
        if not isinstance(terms, list | tuple) or not terms:
            raise ValueError("must list at least one term")
        return {"terms": [_checked_term(term, field) for term in terms]}
    if is_expression(source) and not is_packed(source):
        # Any name is accepted here. The system checks the names against its parameters.
        with contextlib.suppress(ValueError):
            if isinstance(read_time_expression(source, None), Coefficient | OperatorSum):
                return source
        if is_collective(source):
            read_time_expression(source, None, collective_operators(STAND_IN_BLOCKS))
            return source
        read_time_expression(source, None if TIME in source else ())
    return checked_hermitian(source)


def _without_units(source: Any, field: str) -> Any:
    """Return an expression with its quantities replaced by numbers, and anything else as it is."""
    if not is_expression(source) or is_packed(source):
        return source
    # A generator is multiplied by its parameter, which is the frequency.
    return convert_expression(source, field, seconds=0 if field == "generator" else -1)


Hamiltonian = Annotated[Any, AfterValidator(_checked_hamiltonian)]
