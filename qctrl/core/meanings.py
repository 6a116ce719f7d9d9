"""The description of each key of a schema, read from its docstrings for `--help`."""

from __future__ import annotations

import ast
import contextlib
import inspect
import re
import textwrap
from functools import cache
from itertools import pairwise

from qctrl.core.settings import Settings


def meanings(schema: type[Settings]) -> dict[str, str]:
    """Return the description of each field of `schema`, or "" where it has none.

    A description comes from the `Args:` of a class, or from the docstring below the field. A
    subclass overrides its bases.
    """
    found: dict[str, str] = {}
    for cls in reversed(schema.__mro__):
        found |= _documented_keys(cls) if issubclass(cls, Settings) else {}
    return {
        key: " ".join(found.get(key, "").split()).replace("`", "") for key in schema.model_fields
    }


@cache
def _documented_keys(cls: type) -> dict[str, str]:
    """Return the descriptions that `cls` itself gives, without those of its bases."""
    _, _, arguments = inspect.cleandoc(cls.__doc__ or "").partition("Args:\n")
    found = dict(re.findall(r"(?m)^    (\w+): (.*(?:\n {8}.*)*)", arguments.partition("\n\n")[0]))
    with contextlib.suppress(OSError, TypeError, SyntaxError):  # A plugin may have no source.
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(cls))).body
        for field, following in pairwise(getattr(definition, "body", [])):
            match field, following:
                case ast.AnnAssign(target=ast.Name(key)), ast.Expr(ast.Constant(str(text))):
                    found[key] = text.partition("\n\n")[0]
    return found
