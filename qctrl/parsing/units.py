"""Units such as `kHz` or `rad/us`, and the factors that convert them to a problem's units.

A problem has one unit, that of time. Its Hamiltonians are in radians per that unit.

A reader of files uses this module in one of two ways. If it has the problem, as for a pulse file:

    times = column * TIME.factor(read_unit("ns"), problem.units.time)

If it runs in the validator of a field, as for `noise.table`, it takes the unit from `time_unit`:

    factor = ANGULAR_FREQUENCY.factor(read_unit("kHz"), time_unit())
    record_conversion("table", "frequencies in kHz", f"× {factor:g}")  # The run prints this.

If no problem is being built, `time_unit` raises UnitsUnknownError. Let that pass: the part is then
validated again, from the same arguments, when a problem is built from it. So call `time_unit` only
if the file does state a unit, and return converted numbers, which are what is stored.

Errors are ValueErrors that state the broken rule, and read on from the name of a key or a column.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, Literal

from qctrl.core.conversion import problem_units
from qctrl.core.errors import InputError, brief
from qctrl.core.reading import plain_characters

MAX_UNIT_CHARACTERS = 40
# The usual units of time are listed, so that a problem that only names one need not import pint.
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12}

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_SPELLINGS: dict[str, Any] = {
    r"[µμ]": "u",
    r"°": "deg",
    r"[·⋅×]": "*",
    r"[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+": lambda match: f"^{match[0].translate(_SUPERSCRIPTS)}",
    r"\*\*": "^",
    r" ?([*/^]) ?": r"\1",
    r"(?<=[a-z])-1$": "^-1",
    r"^/": "1/",
    r"(?:√|sqrt)\(?([A-Za-z]+)\)?": r"\1^0.5",
    # Samples per second, which pint would read as siemens.
    r"^([kMG]?)(?:Sa?/s|SPS|sps)$": r"\1Hz",
    r" ": "*",
}
# pint evaluates its text, so it gets only names with small powers, and one level of brackets.
_POWER = r"(?:\^-?\d(?:\.5)?)?"
_NAME = rf"[A-Za-z_]+{_POWER}"
_FACTOR = rf"(?:{_NAME}|\({_NAME}(?:[*/]{_NAME})*\){_POWER})"
_UNIT = re.compile(rf"(?:1/)?{_FACTOR}(?:[*/]{_FACTOR})*")


@dataclass(frozen=True)
class Unit:
    """A unit, as scale × second^`seconds` × radian^`radians` × cycle^`cycles` × `other`.

    A hertz is a cycle per second here, although pint takes it for 1/s. So kHz²/Hz has the scale
    10⁶, seconds = −1 and cycles = 1. `other` is any other dimension in pint's base units, and is
    empty for times, frequencies and angles.
    """

    text: str
    scale: float
    seconds: float = 0
    radians: float = 0
    cycles: float = 0
    other: tuple[tuple[str, float], ...] = ()

    @property
    def powers(self) -> tuple[Any, ...]:
        """All but the scale, which is equal for units that convert into each other."""
        return self.seconds, self.radians, self.cycles, self.other

    @property
    def is_time(self) -> bool:
        return self.powers == (1, 0, 0, ())

    @property
    def is_frequency(self) -> bool:
        """Whether it is like Hz, rad/s or 1/s."""
        turns = (self.radians, self.cycles)
        return self.seconds == -1 and not self.other and turns in ((0, 0), (1, 0), (0, 1))

    @property
    def is_angle(self) -> bool:
        return self.powers == (0, 1, 0, ())


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@lru_cache(maxsize=256)
def read_unit(text: str) -> Unit:
    """Return the unit that `text` names, such as "kHz", "rad/µs", "1/ms", "GS/s" or "Hz^2/Hz".

    Raises ValueError if it names none, or one with an offset or a logarithm, such as dBm.
    """
    if text in SECONDS:
        return Unit(text, SECONDS[text], seconds=1)
    unknown = ValueError(f"has the unit `{brief(text, MAX_UNIT_CHARACTERS)}`, which is not known")
    if len(text) > MAX_UNIT_CHARACTERS:
        raise unknown
    spelled = " ".join(plain_characters(text).split())
    for pattern, replacement in _SPELLINGS.items():
        spelled = re.sub(pattern, replacement, spelled)
    if not _UNIT.fullmatch(spelled):
        raise unknown
    registry = _registry()
    try:
        # Multiplying fails for a unit with an offset or a logarithm.
        quantity = 2 * registry.Quantity(1.0, registry.parse_units(spelled)) / 2
        root = quantity.to_root_units()
    except Exception:  # pint's parser raises errors of many types.
        raise unknown from None
    if not 0 < root.magnitude < math.inf:
        raise unknown
    powers = dict(root.unit_items())
    return Unit(
        text,
        scale=rounded(root.magnitude),
        seconds=powers.pop("second", 0),
        radians=powers.pop("radian", 0),
        cycles=sum(power for name, power in quantity.unit_items() if name.endswith("hertz")),
        other=tuple(sorted(powers.items())),
    )


def rounded(value: float) -> float:
    """Return `value` without the rounding error of a conversion, so that 100 ns is 0.1 µs."""
    short = float(f"{value:.12g}")
    return short if abs(short - value) <= 1e-15 * abs(value) else value


def time_unit() -> str | None:
    """Return `units.time` of the problem that is being built, for the validator of a field."""
    return problem_units().time


def seconds_in(time: str | None) -> float:
    """Return the seconds in the problem's unit of `time`. Raise ValueError if that is not one."""
    if time is None:
        raise ValueError(
            "has a unit, so the problem needs a unit of time; set units.time, as in units.time=us"
        )
    try:
        if (unit := read_unit(time)).is_time:
            return unit.scale
    except ValueError:
        pass
    raise ValueError(f"cannot be converted to units.time={time}; choose s, ms, us, ns or ps")


def time_factor(given: str, wanted: str) -> float:
    """Return how many units of time `wanted` make one `given`. Raise InputError if unknown."""
    try:
        return 1.0 if given == wanted else TIME.factor(read_unit(given), wanted)
    except ValueError:
        raise InputError(f"times in {given} cannot be converted to units.time={wanted}") from None


@dataclass(frozen=True)
class Dimension:
    """What a number measures, which decides the units that it may have and their factors."""

    kind: Literal["time", "angular frequency", "frequency", "rate", "angle"]
    examples: str

    def accepts(self, unit: Unit) -> bool:
        """Return whether `unit` has this dimension. `factor` still refuses a rate in hertz."""
        if self.kind == "time":
            return unit.is_time
        return unit.is_angle if self.kind == "angle" else unit.is_frequency

    def check(self, unit: Unit) -> None:
        """Raise ValueError unless a number of this dimension can be given in `unit`."""
        if not self.accepts(unit):
            article = "an" if self.kind.startswith("a") else "a"
            raise ValueError(
                f"is in {unit.text}, but must be {article} {self.kind}, in a unit such as "
                f"{self.examples}"
            )
        if self.kind == "rate" and unit.cycles:
            raise ValueError(
                f"is a rate in {unit.text}, which may or may not be meant with a factor of 2π; "
                "give it per unit of time, as in 0.05/us for 1/(20 µs)"
            )

    def factor(self, unit: Unit, time: str | None) -> float:
        """Return the factor that takes a number in `unit` to a problem whose unit is `time`.

        Hertz gets 2π in an angular frequency, and rad/s loses it in a plain frequency. 1/s is
        taken as it is. Raises ValueError for a wrong dimension, or if `time` is None.
        """
        self.check(unit)
        if self.kind == "angle":
            return unit.scale
        factor = rounded(unit.scale / seconds_in(time) ** unit.seconds)
        if self.kind == "angular frequency":
            return factor * math.tau**unit.cycles
        return factor / math.tau**unit.radians if self.kind == "frequency" else factor

    def unit_name(self, time: str | None) -> str | None:
        """Return the name of this dimension's unit in a problem whose unit is `time`, if any."""
        if self.kind == "angle":
            return "rad"
        if time is None:
            return None
        prefix = {"time": "", "angular frequency": "rad/"}.get(self.kind, "1/")
        return prefix + ("µs" if time == "us" else time)


TIME = Dimension("time", "ns or us")
ANGULAR_FREQUENCY = Dimension("angular frequency", "MHz or rad/us")
FREQUENCY = Dimension("frequency", "MHz or GS/s")
"""Cycles or samples per unit of time, with no 2π."""
RATE = Dimension("rate", "1/us")
ANGLE = Dimension("angle", "deg or rad")
