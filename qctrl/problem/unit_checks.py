"""Checks that the units of a problem's quantities agree with the rest of it.

A key is converted on its own. Whether that was right may depend on other keys: on the operator that
it multiplies, or on which parameter is the unknown.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from qctrl.core.conversion import Conversion
from qctrl.core.errors import InputError
from qctrl.core.settings import conversions_in
from qctrl.model.noise.base import Noise
from qctrl.model.signals.hamiltonians import expressions_in
from qctrl.model.systems import CustomSystem, System
from qctrl.model.unknowns import Unknown
from qctrl.parsing.expression_units import check_parameters_in_hertz, has_factor_pi
from qctrl.parsing.quantities import Quantity, dimension_of
from qctrl.parsing.units import ANGULAR_FREQUENCY, RATE, Dimension, Unit, read_unit, time_factor
from qctrl.problem.options import Units


@dataclass(frozen=True)
class UnitChecks:
    """The parts of a problem that decide which units its keys may have."""

    system: System
    noise: Noise
    unknowns: Sequence[Unknown]
    units: Units

    def check(self, conversions: Iterable[Conversion]) -> None:
        """Raise InputError if one of the `conversions` does not fit the problem."""
        for conversion in conversions:
            with _naming(conversion):
                self._check_time_unit(conversion)
                if conversion.unit:
                    self._check_key(conversion.key, read_unit(conversion.unit))
        for noise in self.noise.fluctuations():
            for conversion in conversions_in(noise, "noise"):
                is_strength = conversion.key.removeprefix("noise.") in _strengths(noise)
                if is_strength and read_unit(conversion.unit).cycles:
                    with _naming(conversion):
                        _refuse_factor_pi("noise.operator", noise.operator)

    def check_unknown(self, unit: Unit) -> None:
        """Raise ValueError unless a value of the unknown, or an offset of it, can be in `unit`."""
        unknown = self.unknowns[0]
        if len(self.unknowns) > 1:
            raise ValueError("must have no unit, since there are several unknowns")
        if not unknown.is_noise:
            self._check_parameter(unknown.name, unit)
        elif dimension_of(unit) is None:
            return  # It is in units.parameter.
        elif (dimension := self.dimension_of_unknown()) is None:
            raise ValueError(f"must have no unit, like {unknown.name}")
        else:
            dimension.check(unit)
            if unknown.source is not None and unit.cycles:
                _refuse_factor_pi("noise.operator", unknown.source.noise.operator)

    def dimension_of_unknown(self) -> Dimension | None:
        """Return the dimension of the first unknown, or None if the problem does not tell it."""
        unknown = self.unknowns[0]
        if unknown.is_noise:
            if unknown.is_rate:
                return RATE
            return ANGULAR_FREQUENCY if unknown.exponent == 1 else None
        system = self.system.build()
        is_named = any(unknown.name in terms.names for terms in system.sums().values())
        return None if is_named else ANGULAR_FREQUENCY

    def _check_time_unit(self, conversion: Conversion) -> None:
        before = conversion.time_unit
        with contextlib.suppress(InputError):
            if before is None or time_factor(before, self.units.time or "") == 1:
                return
        raise ValueError(
            f"has become a number for units.time={before}, but this problem has "
            f"units.time={self.units.time or 'null'}; give that key again"
        )

    def _check_key(self, key: str, unit: Unit) -> None:
        match key.split("."):
            case ["window", "half_width"] | ["target", "precision"] | ["objective", "sigma"]:
                self.check_unknown(unit)
            case ["system", "parameters", name, "value"]:
                self._check_parameter(name, unit)
            case ["system", name] if name in self.system.build().parameters:
                if not isinstance(self.system, CustomSystem):
                    self._check_parameter(name, unit)
            case ["pulse", "max_amplitude" | "max_norm"]:
                self._check_bound(unit)

    def _check_bound(self, unit: Unit) -> None:
        """Refuse a frequency as the bound of controls that are not in radians per unit of time."""
        if unit.cycles:
            for name, operator in self.system.build().controls.items():
                _refuse_factor_pi(f"system.controls.{name}", operator)
        with contextlib.suppress(ValueError):
            label = self.units.control
            if label is None or ANGULAR_FREQUENCY.factor(read_unit(label), self.units.time) == 1:
                return
        raise ValueError(
            f"becomes a number in {ANGULAR_FREQUENCY.unit_name(self.units.time)}, but "
            f"units.control={self.units.control}; give a bare number, or set units.control=null"
        )

    def _check_parameter(self, name: str, unit: Unit) -> None:
        """Refuse a unit that the parameter `name` of the system cannot have."""
        system = self.system.build()
        dimension = dimension_of(unit)
        if dimension is None:
            if name not in [unknown.name for unknown in self.unknowns]:
                raise ValueError(f"is in units.parameter, but {name} is not an unknown")
            return
        if (generator := system.parameters[name].generator) is not None:
            ANGULAR_FREQUENCY.check(unit)
            if unit.cycles:
                _refuse_factor_pi(f"the generator of {name}", generator)
        for given in conversions_in(system.parameters[name]):
            if given.key == "value" and (own := dimension_of(read_unit(given.unit))) is not None:
                own.check(unit)
        if unit.cycles:
            for source in (system.drift, *(each.generator for each in system.parameters.values())):
                for text in expressions_in(source):
                    check_parameters_in_hertz(text, [name])


def _strengths(noise: Noise) -> list[str]:
    """Return the keys of a classical noise that multiply its operator."""
    fields = type(noise).model_fields
    return [key for key, field in fields.items() if Quantity("noise strength") in field.metadata]


def _refuse_factor_pi(key: str, operator: Any) -> None:
    """Raise ValueError if an operator, whose coefficient is in hertz, has a factor of π too."""
    if any(map(has_factor_pi, expressions_in(operator))):
        raise ValueError(
            f"would get 2π twice, since hertz is multiplied by 2π and {key} has a factor of π too; "
            "leave out that factor, or give a bare number"
        )


@contextlib.contextmanager
def _naming(conversion: Conversion) -> Iterator[None]:
    """Turn a ValueError in a block into an InputError that names the key and its value."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{conversion.key}={conversion.given} {error}") from None
