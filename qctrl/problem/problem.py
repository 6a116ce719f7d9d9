"""The problem that every algorithm solves."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    model_validator,
)

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import REGISTRIES, spec_of
from qctrl.core.settings import Settings, as_list, conversions_in
from qctrl.model.dynamics import Dynamics
from qctrl.model.grids import Time, Window
from qctrl.model.noise.base import AnyNoise
from qctrl.model.noise.ensemble import Resolution
from qctrl.model.noise.lindblad import Dephasing
from qctrl.model.noise.parameters import with_parameters
from qctrl.model.pulses import PulseShape, Square
from qctrl.model.readout import Readout
from qctrl.model.systems import CustomSystem, Qubit, System
from qctrl.model.unknowns import Unknown
from qctrl.parsing.quantities import Quantity, split_quantity
from qctrl.problem.display import renderers
from qctrl.problem.fit_record import FitRecord
from qctrl.problem.limits import check_limits, check_pulse, max_angle
from qctrl.problem.objectives.base import QFI, Objective
from qctrl.problem.options import Sampling, Units
from qctrl.problem.simulator import EXACT_TOLERANCE, Simulator
from qctrl.problem.unit_checks import UnitChecks
from qctrl.quantum.measurement import Measurement

Derived = TypeVar("Derived")

_FLOAT = np.dtype(float)
_AS_SPEC = PlainSerializer(spec_of)
AnySystem = Annotated[System, PlainValidator(REGISTRIES["system"].build), _AS_SPEC]
AnyShape = Annotated[PulseShape, PlainValidator(REGISTRIES["pulse"].build), _AS_SPEC]
AnyObjective = Annotated[Objective, PlainValidator(REGISTRIES["objective"].build), _AS_SPEC]


class Problem(Settings):
    r"""A sensor, its noise, the pulses allowed, and what they are scored by:

    $$\dot\rho = -i \left[H_\text{drift} + \sum_a \theta_a G_a + \sum_k u_k(t) H_k, \rho\right]
    + \text{noise}$$

    A pulse u is an array (steps, columns). The arguments are the config groups of the command line,
    with the same defaults. Each is an object, a registered name, or a dict of its keys.

    Args:
        system: the Hamiltonian and the probe: a `Qubit`, `Spins` or a `CustomSystem`.
        noise: such as `Dephasing`, `Emission`, `OrnsteinUhlenbeck`, a sum of them, or "none".
        pulse: the shape and limits of the controls: `Square`, `Gaussian` or `Blackman`.
        time: a `Time`, with ΔT and T.
        objective: "qfi", "robust", "cfi", "qfim" or "bayes".
        window: the `half_width` and `points` of the parameter's range in which a pulse is tested.
        unknowns: what to estimate: the system's parameters (the default), named noise rates, or a
            noise's strength such as "spectral_line.sigma".
        readout: a `Readout`, if the detector is not perfect.
        sampling: the `error` and `members` with which classical noise is sampled.
        units: the units of `time`, `control` and `parameter`, and `parameter_scale`. With `time`,
            any key may be a quantity such as "8us" or "5MHz", or a pint Quantity.
        fit: the uncertainty of a fitted model, which a fit fills in. None leaves it out of results.

    Examples:
        >>> problem = Problem(noise="emission", time={"dt": 1, "total": 20})
        >>> problem.columns, problem.no_control().shape
        (('u_x', 'u_y', 'u_z'), (20, 3))
    """

    omit_if_default = ("readout", "sampling", "units", "fit")

    system: AnySystem = Field(default_factory=Qubit)
    noise: AnyNoise = Field(default_factory=Dephasing)
    pulse: AnyShape = Field(default_factory=Square)
    time: Time = Field(default_factory=Time)
    objective: AnyObjective = Field(default_factory=QFI)
    window: Window = Field(default_factory=Window)
    unknowns: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    readout: Readout = Field(default_factory=Readout)
    sampling: Sampling = Field(default_factory=Sampling)
    units: Units = Field(default_factory=Units)
    fit: FitRecord | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _sample_functions_of_time(cls, fields: Any, validate: Callable[[Any], Self]) -> Self:
        """Replace Python functions of time in the system by their samples, which can be stored.

        Sampling needs a valid `system` and `time`. So such a problem is validated twice: as it was
        given, and then with the sampled system.
        """
        problem = validate(fields)
        if not isinstance(problem.system, CustomSystem):
            return problem
        sampled = problem.system.storable(problem.time)
        if sampled is problem.system:
            return problem
        given = {name: getattr(problem, name) for name in problem.model_fields_set}
        return validate(given | {"system": sampled})

    @model_validator(mode="after")
    def _check(self) -> Self:
        if conversions := conversions_in(self):
            self.unit_checks.check(conversions)
        check_limits(self)
        self.objective.check(self)
        if not self.objective.awaits_povm:
            self.check_measurement()
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _convert_to_units(cls, fields: Any, validate: Callable[[Any], Self]) -> Self:
        """Validate the parts with their quantities converted to the problem's `units`."""
        if not isinstance(fields, dict):
            return validate(fields)
        try:
            units = Units.model_validate(fields.get("units", {}))
        except ValidationError:
            # The field's own check reports the fault, which must not hide behind a quantity.
            return validate({"units": fields["units"]})
        with units.converting():
            return validate(fields)

    def check_measurement(self) -> None:
        """Raise InputError if the objective's POVM or the readout does not fit the system.

        The check is put off for as long as an algorithm may still design the measurement.
        """
        levels = self.dynamics.levels
        unknowns = len(self.unknown_values)
        if (fixed := self.ideal_measurement) is not None:
            self.dynamics.space.check_measurement(getattr(self.objective, "povm", None), fixed)
            self.readout.check_outcomes(fixed.outcomes, f"objective.povm has {fixed.outcomes}")
        elif not self.readout.is_perfect:
            advice = "say what is measured, with objective=cfi objective.povm=…"
            if self.dynamics.levels > self.dynamics.space.probe_levels:
                raise InputError(f"readout is given for system=spins: {advice}, such as Jz")
            self.readout.check_outcomes(levels, f"the system has {levels} levels; {advice}")
            if unknowns > 1:
                raise InputError(f"readout is given, and there are {unknowns} unknowns: {advice}")

    @cached_property
    def ideal_measurement(self) -> Measurement | None:
        """The objective's measurement before any readout, or None if it prescribes none."""
        return self.objective.measurement_in(self.dynamics.space)

    @cached_property
    def fixed_measurement(self) -> Measurement | None:
        """The objective's measurement followed by the readout, or None if it prescribes none."""
        self.check_measurement()
        fixed = self.ideal_measurement
        return fixed and self.readout.applied(fixed)

    @cached_property
    def dynamics(self) -> Dynamics:
        """The system and its noise as sparse operators."""
        return Dynamics(self.system, self.noise, self.unknowns, self.time, self.pulse.limits)

    @property
    def unit_checks(self) -> UnitChecks:
        """The checks that a quantity's unit fits this problem."""
        return UnitChecks(self.system, self.noise, self.dynamics.unknowns, self.units)

    @property
    def unit_of_unknown(self) -> str | None:
        """The name of the unit of the first unknown's value, if the problem tells it."""
        if self.units.time is None:
            return None
        if self.units.parameter is not None and self.units.parameter_scale == 1:
            return self.units.parameter
        dimension = self.unit_checks.dimension_of_unknown()
        return None if dimension is None else dimension.unit_name(self.units.time)

    @cached_property
    def simulator(self) -> Simulator:
        """The simulator of this problem at full accuracy."""
        return self.simulator_at(EXACT_TOLERANCE)

    def simulator_at(self, tolerance: float, resolution: Resolution | None = None) -> Simulator:
        """Return the simulator of this accuracy, which is built on first use.

        `tolerance` is the error allowed for shaped pulses. `resolution` is for classical noise.
        """
        if (tolerance, resolution) not in self._simulators:
            self._simulators[tolerance, resolution] = Simulator(self, tolerance, resolution)
        return self._simulators[tolerance, resolution]

    @cached_property
    def _simulators(self) -> dict[tuple[float, Resolution | None], Simulator]:
        return {}

    @cached_property
    def _derived(self) -> dict[Callable[[Problem], Any], Any]:
        """The results of the functions that are decorated with `cached_per_problem`."""
        return {}

    def resolution_for(self, pulses: Array, offsets: Array) -> Resolution:
        """Return the resolution of the classical noise for these pulses and parameter offsets."""
        count = self.control_count
        amplitudes = np.abs(pulses[..., :count]).reshape(-1, count).max(axis=0)
        detuning = np.abs(offsets).max(axis=0) @ self.dynamics.rates[1 : 1 + offsets.shape[1]]
        return self.dynamics.resolution_for(amplitudes, detuning)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns of a pulse."""
        kinds = ("u",) if self.pulse.width_range() is None else ("u", "width")
        return tuple(f"{kind}_{name}" for kind in kinds for name in self.dynamics.control_terms)

    @property
    def unknown_values(self) -> dict[str, float]:
        """The parameters to estimate, in the order of the Fisher matrix."""
        return {unknown.name: unknown.value for unknown in self.dynamics.unknowns}

    @cached_property
    def control_count(self) -> int:
        """The number of controls. Their amplitudes are the first columns of a pulse."""
        return len(self.dynamics.control_terms)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and highest value of each column of a pulse."""
        upper = self.pulse.limits(list(self.dynamics.control_terms))
        limits = np.array([0.0 - upper, upper])
        if widths := self.pulse.width_range():
            limits = np.hstack([limits, np.outer(widths, np.full(len(upper), self.time.dt))])
        return limits[0], limits[1]

    @cached_property
    def safe_amplitude(self) -> float:
        """An amplitude below which no pulse is too strong for the engine."""
        return max_angle(self) / (self.dynamics.control_rates.sum() * self.time.total)

    @cached_property
    def _pulse_shape(self) -> tuple[int, int]:
        return self.time.steps, len(self.columns)

    def no_control(self) -> Array:
        """Return the pulse u = 0 (steps, columns), with any widths in the middle of their range."""
        return np.tile(np.mean(self.bounds, axis=0), (self.time.steps, 1))

    def outside_bounds(self, pulse: Array) -> Array:
        """Return the (step, column) of each entry of `pulse` that is outside the bounds.

        An entry that exceeds a bound only by the rounding in a file counts as inside.
        """
        return np.argwhere(~np.isclose(pulse, self.confined(pulse), rtol=1e-5, atol=0))

    @cached_property
    def in_norm(self) -> Array:
        """A mask (columns,) of the columns whose joint norm `pulse.max_norm` limits."""
        names = self.pulse.in_norm(list(self.dynamics.control_terms))
        return np.append(names, np.zeros(len(self.columns) - len(names), bool))

    def confined(self, pulses: Array, first_step: int = 0) -> Array:
        """Return a copy of `pulses` (…, steps, columns) that is projected into all the bounds.

        If `pulses` holds only some of the steps, `first_step` is the index of the first.
        """
        pulses = np.clip(pulses, *self.bounds)
        if self.pulse.max_norm is not None:
            norms = np.linalg.norm(pulses[..., self.in_norm], axis=-1, keepdims=True)
            pulses[..., self.in_norm] /= np.maximum(norms / self.pulse.max_norm, 1)
        if self.pulse.zero_ends:
            steps = first_step + np.arange(pulses.shape[-2])
            pulses[..., (steps == 0) | (steps == self.time.steps - 1), : self.control_count] = 0
        return pulses

    def controls_at(self, pulse: Array, steps: Array, fractions: Array) -> Array:
        """Return the controls u_k (samples, controls) at these `fractions` of these `steps`."""
        amplitudes, widths = np.hsplit(pulse[steps], [self.control_count])
        widths = widths / self.time.dt if widths.size else np.ones(1)
        return amplitudes * self.pulse.envelope(fractions[:, None], widths)

    def checked_pulse(self, pulse: Any, subject: str = "pulse", *, batch: bool = False) -> Array:
        """Return `pulse` as a C-ordered array of floats, or raise InputError about `subject`.

        With `batch`, it may be (pulses, steps, columns). The bounds are not checked, because they
        limit only a search.
        """
        try:
            array = np.asarray(pulse, order="C")
            if array.dtype != _FLOAT:
                if array.dtype.kind == "c":
                    raise TypeError
                array = array.astype(float)
        except (TypeError, ValueError):
            raise InputError(f"{subject}={brief(pulse)} must be an array of real numbers") from None
        shape = self._pulse_shape
        if array.shape[-2:] != shape or array.ndim > 2 + batch or not array.size:
            raise InputError(
                f"{subject} has shape {array.shape}, but must have {shape}: a row for each step, "
                f"and the columns {', '.join(self.columns)}"
            )
        check_pulse(self, array, subject)
        return array

    def within_bounds(self, pulse: Any, subject: str) -> Array:
        """Return a checked copy of a starting pulse. Raise InputError if it breaks a bound."""
        pulse = self.checked_pulse(pulse, subject)
        outside = self.outside_bounds(pulse)
        if len(outside):
            step, column = outside[0]
            raise InputError(
                f"{subject} has {self.columns[column]}={pulse[step, column]:g} in step {step + 1}, "
                f"but must stay within the bounds of pulse: {self.bounds[0][column]:g} to "
                f"{self.bounds[1][column]:g}"
                + ", and pulse.max_norm" * (self.pulse.max_norm is not None)
                + ", and pulse.zero_ends" * self.pulse.zero_ends
            )
        return self.confined(pulse)

    def require_one_unknown(self, purpose: str) -> Unknown:
        """Return the only unknown. If there are several, raise an InputError about `purpose`."""
        unknowns = self.dynamics.unknowns
        if len(unknowns) > 1:
            raise InputError(
                f"{purpose} needs one unknown parameter, but there are {len(unknowns)} "
                f"({', '.join(unknown.name for unknown in unknowns)}); choose one with "
                f"unknowns=[{unknowns[0].name}], or optimise for all with objective=qfim"
            )
        return unknowns[0]

    @cached_property
    def window_offsets(self) -> Array:
        """The points of the window, as offsets from the value of the one unknown."""
        unknown = self.require_one_unknown("a window")
        half_width = self.window.half_width
        if half_width is None and unknown.is_noise:
            half_width = unknown.value / 2
        elif half_width is None:
            half_width = np.pi / (self.time.total * self.dynamics.rates[1])
        return half_width * np.linspace(-1, 1, self.window.points)

    def at(self, value: Any) -> Problem:
        """Return this problem with its one unknown at another value, which may have a unit."""
        unknown = self.require_one_unknown("moving the parameter")
        try:
            if (quantity := split_quantity(value)) is not None:
                self.unit_checks.check_unknown(quantity[1])
                with self.units.converting():
                    value = Quantity("parameter").convert(value, unknown.name)
        except ValueError as error:
            raise InputError(f"{unknown.name}={brief(value)} {error}") from None
        levels = self.dynamics.space.noise_levels
        if "." in unknown.name:
            moved = with_parameters(self.noise, levels, {unknown.name: value})
            return self.replace(noise=moved)
        if unknown.is_rate:
            return self.replace(noise=self.noise.with_rate(unknown.name, value, levels))
        return self.replace(system=self.system.with_parameter(unknown.name, value))

    def spec(self) -> dict[str, Any]:
        """Return the plain data from which `Problem(**spec)` makes this problem again."""
        return self.model_dump(mode="json")

    def _repr_html_(self) -> str:
        return renderers().problem_html(self)


def cached_per_problem(function: Callable[[Problem], Derived]) -> Callable[[Problem], Derived]:
    """Decorate a function of a problem, so that it is computed once for each problem.

    `functools.cache` would need a problem to be hashable, and would keep it alive. Here the result
    lives as long as the problem, and is not passed on to a copy or a pickle.
    """

    @wraps(function)
    def cached(problem: Problem) -> Derived:
        if function not in problem._derived:
            problem._derived[function] = function(problem)
        return problem._derived[function]

    return cached
