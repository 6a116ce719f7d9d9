"""The base of every typed schema: frozen, keyword-only, and checked when it is made."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from pathlib import PurePath
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_serializer,
    model_validator,
)
from pydantic._internal._model_construction import ModelMetaclass

from qctrl.core.conversion import (
    Conversion,
    UnitsUnknownError,
    collecting_conversions,
    is_pint_quantity,
    problem_units,
)
from qctrl.core.errors import InputError, brief, cause_of
from qctrl.core.expressions import TAKES_NO_UNIT, read_number
from qctrl.core.reading import check_nested, prefixing_errors

# A message quotes no input with more values than this, because writing it out would take seconds.
_MAX_QUOTED_VALUES = 1_000_000
_ARGUMENTS = "deferred_arguments"
_CONVERSIONS = "_conversions"

AnySettings = TypeVar("AnySettings", bound="Settings")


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
    """A metaclass that turns pydantic's errors into an InputError with one plain message.

    It also puts off the validation of settings whose quantities cannot be converted yet.
    """

    def __call__(cls, /, *arguments: Any, **fields: Any) -> Any:
        if arguments:
            raise PositionalError(_keywords_only_message(cls, arguments))
        try:
            return super().__call__(*arguments, **fields)
        except ValidationError as error:
            raise InputError(_explain(cls, error)) from None
        except UnitsUnknownError:
            return _deferred(cls, fields)


def _deferred(schema: Any, fields: dict[str, Any]) -> Any:
    """Return an instance that holds only its arguments, until a problem gives them units."""
    for key in fields.keys() - schema.model_fields.keys():
        known = ", ".join(schema.model_fields)
        raise InputError(f"{schema.group}.{key} is not a known key; known: {known}")
    settings = schema.model_construct()
    settings.__dict__.clear()
    # pydantic compares, copies and pickles this slot.
    object.__setattr__(settings, "__pydantic_private__", {_ARGUMENTS: fields})
    return settings


def _deferred_arguments(settings: Settings) -> dict[str, Any] | None:
    """Return the arguments of settings whose validation was put off, or else None."""
    return (settings.__pydantic_private__ or {}).get(_ARGUMENTS)


def converted(settings: AnySettings) -> AnySettings:
    """Return `settings`, validated now if that was put off for want of the problem's units.

    Raises UnitsUnknownError if they are still not known.
    """
    if (arguments := _deferred_arguments(settings)) is None:
        return settings
    problem_units()
    return type(settings)(**arguments)


def conversions_in(value: Any, key: str = "") -> list[Conversion]:
    """Return how the quantities in settings and in all their parts were converted.

    `key` is the config key of `value`, which prefixes the keys in the result.
    """
    prefix = f"{key}." if key else ""
    found = []
    if isinstance(value, Settings):
        own = value.__dict__.get(_CONVERSIONS, ())
        found = [conversion._replace(key=prefix + conversion.key) for conversion in own]
        parts = {name: value.__dict__.get(name) for name in type(value).model_fields}
    elif isinstance(value, dict | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        parts = {str(name): part for name, part in items if isinstance(part, Settings)}
    else:
        return []
    for name, part in parts.items():
        found += conversions_in(part, f"{prefix}{name}")
    return found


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

    @model_validator(mode="wrap")
    @classmethod
    def _convert_quantities(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        """Validate `given`, and keep the record of how its quantities were converted."""
        if isinstance(given, Settings):
            return validate(converted(given))
        with collecting_conversions() as found:
            settings = validate(given)
        for key, value in given.items() if isinstance(given, dict) else ():
            # NumPy and float() would drop the unit.
            if is_pint_quantity(value) and all(each.key != key for each in found):
                name = f"{cls.group}.{key}".lstrip(".")
                raise InputError(f"{name}={brief(value)} {TAKES_NO_UNIT}")
        if found:
            settings.__dict__[_CONVERSIONS] = found
        return settings

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in type(self).model_fields and _deferred_arguments(self) is not None:
                raise InputError(
                    f"{self!r} has units, and becomes numbers only in a Problem with units.time; "
                    "build the problem, and use its part, such as problem.time or problem.noise"
                )
            return super().__getattr__(name)

    def __repr_args__(self) -> Any:
        arguments = _deferred_arguments(self)
        return super().__repr_args__() if arguments is None else arguments.items()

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
        fields = _deferred_arguments(self) or {
            name: getattr(self, name) for name in type(self).model_fields
        }
        copy = type(self)(**(fields | changes))
        if kept := [one for one in self.__dict__.get(_CONVERSIONS, ()) if one.key not in changes]:
            copy.__dict__[_CONVERSIONS] = kept + copy.__dict__.get(_CONVERSIONS, [])
        return copy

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
