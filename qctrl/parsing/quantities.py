"""Keys that accept a quantity, such as `8us`, `5MHz` or a pint Quantity, in place of a number."""

from __future__ import annotations

import contextlib
import math
import numbers
import re
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator

from qctrl.core.conversion import is_pint_quantity, problem_units, record_conversion
from qctrl.core.errors import InputError, brief
from qctrl.core.expressions import read_number
from qctrl.core.reading import plain_characters
from qctrl.core.settings import NonNegative, Positive
from qctrl.parsing.units import (
    ANGLE,
    ANGULAR_FREQUENCY,
    FREQUENCY,
    RATE,
    TIME,
    Dimension,
    Unit,
    read_unit,
    rounded,
    time_unit,
)

_MAX_CHARACTERS = 200
_DIMENSIONS: dict[str, Dimension] = {
    each.kind: each for each in (TIME, ANGULAR_FREQUENCY, FREQUENCY, RATE, ANGLE)
}
_DIMENSIONS["noise strength"] = ANGULAR_FREQUENCY
_KINDS = (*_DIMENSIONS, "parameter")
# Where a number may end and a unit begin.
_BOUNDARY = re.compile(r"(?:(?<=[\d.)π])|(?<=pi))(?= ?[*/]? ?[A-Za-zµμ°])")
# A form such as 1/(20us).
_RECIPROCAL = re.compile(r"([^/]+)/ ?\((.+)\)")
# A form such as 8us/2, which an interpolation ${time.total}/2 gives.
_TRAILING_FACTOR = re.compile(r"^(-?[\d.]+(?:[eE][+-]?\d+)?) ?([A-Za-zµμ/]+) ?([*/] ?[\d.]+)$")
TWICE_TWO_PI = (
    "would get 2π twice, since hertz is multiplied by 2π here; leave out the factor, as in 5MHz "
    "for 2π × 5 MHz"
)


@dataclass(frozen=True)
class Quantity:
    """Declares the dimension of a plugin's key, so that users may give it with a unit.

    The key's value is then a plain number, or a list of them, in the problem's units.

    Args:
        kind: "time", "angular frequency" (hertz gets 2π), "frequency" (it does not), "rate" (hertz
            is refused) or "angle". "noise strength" is the β of a `ClassicalNoise`. "parameter" is
            a time, an angular frequency or an angle, or is in `units.parameter`.

    Examples:
        >>> from typing import Annotated
        >>> from qctrl import Problem, Static
        >>> class Drift(Static):
        ...     period: Annotated[float, Quantity("time")] = 1.0
        >>> Problem(noise=Drift(period="2ms"), units={"time": "us"}).noise.period
        2000.0
    """

    kind: str

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise InputError(f"kind={brief(self.kind)} must be one of: {', '.join(_KINDS)}")

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return BeforeValidator(self._validate).__get_pydantic_core_schema__(source, handler)

    def _validate(self, value: Any, info: Any) -> Any:
        # A noise's `controls` are validated before the keys of its subclasses.
        if self.kind == "noise strength" and (info.data or {}).get("controls"):
            if any(map(split_quantity, _entries(value) or [value])):
                raise ValueError(
                    "must have no unit: with noise.controls it is a fraction of the controls"
                )
            return value
        return self.convert(value, info.field_name or "")

    def convert(self, value: Any, field: str) -> Any:
        """Return a value or a list of values with each quantity converted, and record how."""
        if (entries := _entries(value)) is not None:
            return [self.convert(entry, field) for entry in entries]
        if (parts := split_quantity(value)) is None:
            return value
        number, unit = parts
        is_parameter = self.kind == "parameter"
        dimension = dimension_of(unit) if is_parameter else _DIMENSIONS[self.kind]
        if dimension is None:
            return _in_parameter_units(number, unit, field)
        if is_parameter and unit.powers == (-1, 0, 0, ()):
            dimension = RATE  # The factor is the same, and the unknown may be a rate.
        dimension.check(unit)
        if dimension is ANGULAR_FREQUENCY and unit.cycles and _has_pi(value):
            raise ValueError(TWICE_TWO_PI)
        return convert_number(number, unit, dimension, field)


def convert_number(number: float, unit: Unit, dimension: Dimension, field: str) -> float:
    """Return `number` × `unit` in the units of the problem being built, and record how."""
    if not math.isfinite(number):
        raise ValueError("must be finite")
    time = None if dimension is ANGLE else time_unit()
    gets_two_pi = dimension is ANGULAR_FREQUENCY and bool(unit.cycles)
    if gets_two_pi and _is_multiple_of_two_pi(number):
        raise ValueError(TWICE_TWO_PI)
    result = rounded(number * dimension.factor(unit, time))
    given = f"{number:.6g} {unit.text}".replace(" 1/", "/")
    outcome = f"{result:.6g} {dimension.unit_name(time)}".replace(" 1/", "/")
    record_conversion(
        field, given, f"2π × {given} = {outcome}" if gets_two_pi else outcome, unit.text
    )
    return result


def dimension_of(unit: Unit) -> Dimension | None:
    """Return what `unit` measures in a Hamiltonian, where any frequency is angular, or None."""
    return next((each for each in (TIME, ANGULAR_FREQUENCY, ANGLE) if each.accepts(unit)), None)


def split_quantity(value: Any) -> tuple[float, Unit] | None:
    """Return the number and the unit of a quantity, or None if `value` is not one.

    Raises ValueError if it has a unit that is not known.
    """
    if is_pint_quantity(value):
        magnitude = value.magnitude
        magnitude = magnitude.item() if getattr(magnitude, "shape", None) == () else magnitude
        if not isinstance(magnitude, numbers.Real):
            raise ValueError("must be a real number with a unit")
        if not (unit := f"{value.units:~C}"):
            raise ValueError("is a pint Quantity without a unit; give a plain number")
        return float(magnitude), read_unit(unit)
    if not isinstance(value, str) or len(value) > _MAX_CHARACTERS or _number(value) is not None:
        return None
    text = " ".join(plain_characters(value).split())
    text = re.sub(r"(?<=\d) ?(?=pi\b|π)", "*", text)
    text = _TRAILING_FACTOR.sub(r"(\1)\3\2", text)
    if reciprocal := _RECIPROCAL.fullmatch(text):
        above = _number(reciprocal[1])
        below = None if above is None else split_quantity(reciprocal[2])
        if above is not None and below is not None and below[0] and below[1].is_time:
            return above / below[0], read_unit(f"1/{below[1].text}")
    for boundary in reversed(list(_BOUNDARY.finditer(text))):
        head = text[: boundary.start()]
        tail = text[boundary.start() :].strip().removeprefix("*").strip()
        # The brackets show whether the unit belongs to all of the number, which 1+2us leaves open.
        if (number := _number(head)) is None or re.match(r"(pi|π)\b", tail):
            continue
        if number and _number(f"({head})*2") != _number(f"{head}*2"):
            raise ValueError("has a unit on only a part of a sum; write brackets, as in (1+2)us")
        return number, read_unit("1" + tail if tail.startswith("/") else tail)
    return None


def _number(text: str) -> float | None:
    with contextlib.suppress(ValueError):
        return float(read_number(text))
    return None


def _entries(value: Any) -> list[Any] | None:
    """Return the entries of a list that may hold quantities, or None for any other value."""
    is_array = is_pint_quantity(value) and getattr(value.magnitude, "ndim", 0) > 0
    is_flat = isinstance(value, list | tuple) and not any(
        isinstance(x, list | tuple) for x in value
    )
    return list(value) if is_array or is_flat else None


def _has_pi(value: Any) -> bool:
    return isinstance(value, str) and bool(re.search(r"(?i)pi|π", value))


def _is_multiple_of_two_pi(number: float) -> bool:
    """Return whether `number` is 2π times a number of a few digits, as Python's 2*pi*5 is."""
    cycles = number / math.tau
    return bool(cycles) and math.isclose(cycles, float(f"{cycles:.5g}"), rel_tol=1e-14)


def _in_parameter_units(number: float, unit: Unit, field: str) -> float:
    """Return the value of a parameter that is given in a unit like `units.parameter`."""
    units = problem_units()
    try:
        own = read_unit(units.parameter or "")
    except ValueError:
        own = None
    if own is None or own.powers != unit.powers:
        raise ValueError(
            f"is in {unit.text}, but must be a frequency, a time or an angle; for any other unit, "
            "set units.parameter and units.parameter_scale"
        )
    result = rounded(number * unit.scale / own.scale / units.parameter_scale)
    outcome = f"{result:.6g}, since 1 is {units.parameter_scale:.6g} {own.text}"
    record_conversion(field, f"{number:.6g} {unit.text}", outcome, unit.text)
    return result


PositiveTime = Annotated[Positive, Quantity("time")]
PositiveAngularFrequency = Annotated[Positive, Quantity("angular frequency")]
NonNegativeAngularFrequency = Annotated[NonNegative, Quantity("angular frequency")]
Rate = Annotated[NonNegative, Quantity("rate")]
NoiseStrength = Annotated[NonNegative, Quantity("noise strength")]
