"""Gives the API reference the signatures of classes whose arguments are pydantic fields."""

import inspect

import griffe
from pydantic import BaseModel

import qctrl


class FieldSignatures(griffe.Extension):
    """Adds an `__init__` with each field and its default, which the source does not spell out."""

    def on_package(self, *, pkg, **_):
        for name in qctrl.__all__:
            public = getattr(qctrl, name)
            if inspect.isclass(public) and issubclass(public, BaseModel):
                # A class's own keys come before those that it inherits.
                own = inspect.get_annotations(public)
                fields = sorted(public.model_fields.items(), key=lambda item: item[0] not in own)
                keys = (parameter(key, field) for key, field in fields)
                parameters = griffe.Parameters(griffe.Parameter("self"), *keys)
                init = griffe.Function("__init__", parameters=parameters)
                pkg[name].final_target.set_member("__init__", init)


def parameter(name, field):
    """Return a field as a keyword argument."""
    default = None
    if field.default_factory is not None:
        default = f"{field.default_factory.__name__}()"
    elif not field.is_required():
        default = repr(field.default)
    return griffe.Parameter(name, kind=griffe.ParameterKind.keyword_only, default=default)
