"""Checks of the types of the arguments of public functions."""

from __future__ import annotations

import functools
import inspect
import numbers
import os
import types
import typing
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from qctrl.core.errors import InputError, brief

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_DESCRIPTIONS: dict[type, str] = {str: "a string", os.PathLike: "a path"}
_HOW_TO_OBTAIN = {
    "Problem": ', such as Problem(noise="emission") or load_problem("experiment=nv_ac")',
    "Policy": ", a trained network: Result.policy or load_policy()",
    "Result": ", as optimize() or evaluate() returns it",
}


class ArgumentTypeError(InputError, TypeError):
    """An argument of the wrong type."""


def wrong_type(name: str, value: Any, *kinds: type) -> ArgumentTypeError:
    """Return the error for an argument that is an instance of none of `kinds`."""
    wanted = (
        _DESCRIPTIONS.get(kind) or f"a qctrl.{kind.__name__}{_HOW_TO_OBTAIN.get(kind.__name__, '')}"
        for kind in kinds
        if kind is not types.NoneType
    )
    return ArgumentTypeError(f"{name}={brief(value)} must be {' or '.join(wanted)}")


def check_real(name: str, value: Any) -> None:
    """Raise ArgumentTypeError unless `value` is a single real number, which may be NumPy's."""
    is_single = isinstance(value, np.ndarray) and value.size == 1
    if not isinstance(value.item() if is_single else value, numbers.Real):
        raise ArgumentTypeError(f"{name}={brief(value)} must be a real number")


def checks_types(
    *names: str,
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Return a decorator that checks that these arguments have the types of their annotations."""

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
            try:
                given = signature.bind(*arguments, **keywords).arguments
            except TypeError:
                given = {}  # The call below says what is missing, and names the function.
            for name in filter(given.__contains__, names):
                kinds = _accepted_types(function, name)
                is_variadic = signature.parameters[name].kind is inspect.Parameter.VAR_POSITIONAL
                for value in given[name] if is_variadic else [given[name]]:
                    if not isinstance(value, kinds):
                        raise wrong_type(name, value, *kinds)
            return function(*arguments, **keywords)

        return checked

    return decorate


@functools.cache
def _accepted_types(function: Callable[..., Any], name: str) -> tuple[type, ...]:
    """Return the classes that the annotation of the argument `name` allows."""
    annotation = typing.get_type_hints(function)[name]
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    options = typing.get_args(annotation) if is_union else (annotation,)
    return tuple(typing.get_origin(option) or option for option in options)
