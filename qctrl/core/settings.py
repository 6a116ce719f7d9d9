"""The base of every typed schema: frozen, keyword-only, and checked when it is made."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from pathlib import PurePath
from typing import Annotated, Any, ClassVar, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_serializer,
)
from pydantic._internal._model_construction import ModelMetaclass

from qctrl.core.errors import InputError, brief, cause_of
from qctrl.core.expressions import read_number
from qctrl.core.reading import check_nested, prefixing_errors

# A message quotes no input with more values than this, because writing it out would take seconds.
_MAX_QUOTED_VALUES = 1_000_000


def _read_count(value: Any) -> Any:
    """Return the number for text such as `2**10`. Other values pass on to the schema.

    Plain digits pass on too, because a float could not hold all of them.
    """
    if isinstance(value, bool):
        raise ValueError("must be a number")
    if isinstance(value, str) and not value.strip().isdigit():
        with contextlib.suppress(ValueError):
            return read_number(value)
    return value


def as_list(value: Any) -> Any:
    """Return a single name as a list of one, and any other value unchanged."""
    return [value] if isinstance(value, str) else value


Real = Annotated[float, BeforeValidator(read_number)]
Positive = Annotated[Real, Field(gt=0)]
NonNegative = Annotated[Real, Field(ge=0)]
Fraction = Annotated[Real, Field(ge=0, le=1)]
Count = Annotated[int, BeforeValidator(_read_count), Field(ge=0)]
PositiveCount = Annotated[int, BeforeValidator(_read_count), Field(ge=1)]
Seed = Annotated[Count, Field(lt=2**63)]
# Hydra reads a folder, or a run id, that happens to be all digits as a number.
Text = Annotated[
    str,
    BeforeValidator(
        lambda value: str(value) if type(value) is int or isinstance(value, PurePath) else value
    ),
]
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_]+$")]


class PositionalError(InputError, TypeError):
    """A schema was given positional arguments, in which constants are too easily swapped."""


def _keywords_only_message(schema: Any, arguments: tuple[Any, ...]) -> str:
    """Return the message that shows how to pass these positional `arguments` by keyword."""
    declared = [key for base in schema.__mro__ for key in vars(base).get("__annotations__", {})]
    # The keys of a subclass come before those that it inherits.
    declared_fields = [key for key in declared if key in schema.model_fields]
    keys = list(dict.fromkeys([*declared_fields, *schema.model_fields]))
    values = (
        repr(argument) if isinstance(argument, str | int | float) else "…" for argument in arguments
    )
    example = ", ".join(f"{key}={value}" for key, value in zip(keys, values, strict=False))
    name = schema.__name__
    known = ", ".join(keys) or "none"
    return f"{name} takes keywords only, as in {name}({example}); its keys are {known}"


class _ExplainsErrors(ModelMetaclass):
    """A metaclass that turns pydantic's errors into an InputError with one plain message."""

    def __call__(cls, /, *arguments: Any, **fields: Any) -> Any:
        if arguments:
            raise PositionalError(_keywords_only_message(cls, arguments))
        try:
            return super().__call__(*arguments, **fields)
        except ValidationError as error:
            raise InputError(_explain(cls, error)) from None


def _explain(schema: Any, error: ValidationError) -> str:
    """Return the first fault in `error` as a message of the form `key=value rule`."""
    fault = error.errors()[0]
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return str(cause)
    key = ".".join(str(part) for part in (schema.group, *fault["loc"]) if part != "")
    if fault["type"] == "missing":
        return f"{key} is required"
    with prefixing_errors(key):
        check_nested(fault["input"], _MAX_QUOTED_VALUES)
    if fault["type"] == "extra_forbidden":
        known = f"; known: {', '.join(schema.model_fields)}" if len(fault["loc"]) == 1 else ""
        rule = f"is not a known key{known}"
    elif fault["type"] == "string_pattern_mismatch":
        rule = "must be made of letters, digits and _"
    else:
        rule = (cause_of(cause) if cause else fault["msg"]).replace("Input should", "must")
    return f"{key}={brief(fault['input'])} {rule}"


class Settings(BaseModel, metaclass=_ExplainsErrors):
    """The base class of every schema, whose instances are validated and frozen.

    Fields are declared as annotated class attributes. `group` is the prefix of their config keys.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)
    group: ClassVar[str] = ""
    omit_if_default: ClassVar[tuple[str, ...]] = ()
    """Fields that are stored only if they differ from the default.

    A new field is listed here, so that the spec of anything that does not use it is unchanged.
    """

    @model_serializer(mode="wrap")
    def _without_defaults(self, dump: Callable[[Any], Any]) -> Any:
        """Serialise the fields, without those of `omit_if_default` that have their default."""
        content = dump(self)
        fields = type(self).model_fields
        for name in self.omit_if_default:
            if getattr(self, name) == fields[name].get_default(call_default_factory=True):
                content.pop(name, None)
        return content

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, which is validated like a new instance."""
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        return type(self)(**(fields | changes))

    # Cached properties must not pass to a copy or a pickle, whose fields may change.

    def __copy__(self) -> Self:
        copy = super().__copy__()
        for name in copy.__dict__.keys() - type(self).model_fields.keys():
            del copy.__dict__[name]
        return copy

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return BaseModel.__deepcopy__(self.__copy__(), memo)

    def __getstate__(self) -> dict[Any, Any]:
        return BaseModel.__getstate__(self.__copy__())


def field_equals(settings: Settings, name: str, number: float) -> bool:
    """Return whether `settings` has a field `name` whose value is `number`."""
    value = getattr(settings, name) if name in type(settings).model_fields else None
    return isinstance(value, int | float) and value == number
