"""A candidate explanation of the scans, its score, and its least-squares fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.lab.fitting.decay import DETUNING, RABI_DECAY, RABI_DELAY, DecayModel
from qctrl.lab.fitting.levels import Levels, Measurements
from qctrl.model.noise.base import Noise
from qctrl.model.noise.parameters import own_parameters, with_own_parameters
from qctrl.problem.fit_record import RABI_RATE

# These keys of the built-in models are pure numbers of either sign.
SIGNED_KEYS = ("theta", "phi", "exponent")
# Each parameter costs ln n in χ², as in the Bayesian information criterion, and at least this. One
# of the noise costs 2 ln n, since it is the best of a search over many models and frequencies.
_MIN_PENALTY = 7.0
# A weak pull towards its start keeps a parameter that the data do not determine from drifting.
_PULL = 0.01
_MAX_STEP = 3e-3
_STEP_ATTEMPTS = 6
# The coherence is linear in any parameter over a change of this size.
LINEAR_CHANGE = 1e-3
_INVALID = 1e6


class Component(NamedTuple):
    """One noise model of a candidate."""

    model: Noise
    keys: tuple[str, ...]
    """The keys of the model that are fitted."""
    handicap: float = 0.0
    """What is added to the score, so that a more usual model wins a tie."""

    @property
    def values(self) -> dict[str, float]:
        """The values of the `keys`."""
        values = own_parameters(self.model, 2) if self.keys else {}
        return {key: values[key] for key in self.keys}

    def at(self, values: Mapping[str, float]) -> Component:
        """Return this component with other values. Raises InputError if they are not allowed."""
        return self._replace(model=with_own_parameters(self.model, 2, values))


@dataclass(frozen=True, eq=False)
class Candidate:
    """Noise models, the settings of the measurement, and which levels are fitted."""

    components: tuple[Component, ...] = ()
    settings: Mapping[str, float] = field(default_factory=dict)
    """The fitted settings of `DecayModel`, by name."""
    levels: Levels = Levels.KNOWN

    @property
    def models(self) -> list[Noise]:
        """The model of each component."""
        return [component.model for component in self.components]

    def without(self, place: int) -> Candidate:
        """Return this candidate without the component at `place`."""
        return replace(self, components=self.components[:place] + self.components[place + 1 :])

    def with_component(self, component: Component, place: int) -> Candidate:
        """Return this candidate with `component` inserted at `place`."""
        components = (*self.components[:place], component, *self.components[place:])
        return replace(self, components=components)


class Coordinates:
    """Maps the fitted numbers of a candidate to a point (numbers,), which is zero at `start`.

    A number that must keep its sign has a logarithmic coordinate. The others are in units in which
    a change of 1 matters.
    """

    def __init__(self, start: Candidate, model: DecayModel) -> None:
        self.start = start
        self.labels: list[tuple[int | None, str]] = []
        """For each number, the place of its component, or None for a setting, and its key."""
        values: list[float] = []
        for place, component in enumerate(start.components):
            self.labels += [(place, key) for key in component.keys]
            values += component.values.values()
        self.labels += [(None, name) for name in start.settings]
        self._values = np.array([*values, *start.settings.values()])
        self._units = np.array([self._unit(place, key, model) for place, key in self.labels])
        self._components: dict[tuple[int, bytes], Component] = {}

    def values(self, point: Array) -> Array:
        """Return the fitted numbers at `point`."""
        scaled = self._values * np.exp(np.clip(point, -200, 200))
        return np.where(self._units == 0, scaled, self._values + self._units * point)

    def slopes(self) -> Array:
        """Return the derivative of each number by its coordinate, at the start."""
        return np.where(self._units == 0, self._values, self._units)

    def candidate(self, point: Array) -> Candidate:
        """Return the candidate at `point`. Raises InputError if a model does not allow it."""
        values = self.values(point)
        components = []
        first = 0
        for place, component in enumerate(self.start.components):
            own = values[first : first + len(component.keys)]
            first += len(own)
            # An unchanged component stays the same object, whose exponent `DecayModel` has cached.
            key = place, own.tobytes()
            if key not in self._components:
                changes = dict(zip(component.keys, own.tolist(), strict=True))
                self._components[key] = component.at(changes)
            components.append(self._components[key])
        settings = dict(zip(self.start.settings, values[first:].tolist(), strict=True))
        return replace(self.start, components=tuple(components), settings=settings)

    def _unit(self, place: int | None, key: str, model: DecayModel) -> float:
        """Return the unit of a linear coordinate, or 0 for a logarithmic one."""
        if place is not None:
            is_signed = key.startswith("values.") or key in SIGNED_KEYS
            sizes = np.abs(list(self.start.components[place].values.values()))
            return float(is_signed) if "." not in key else is_signed * (sizes.max() or 1.0) / 10
        if key in (RABI_RATE, RABI_DECAY):
            return 1 / model.times[model.is_rabi].max()
        if key == DETUNING:
            return 1 / model.times[model.is_ramsey].max()
        return 1 / self.start.settings[RABI_RATE] if key == RABI_DELAY else 1.0


class Comparison:
    """Compares candidates with the measurements.

    Args:
        model: computes the coherence of a candidate.
        data: the measurements.
        has_errors: whether their errors are known, and not only in proportion.
    """

    def __init__(self, model: DecayModel, data: Measurements, has_errors: bool) -> None:
        self.model = model
        self.data = data
        self.has_errors = has_errors
        self.penalty = max(_MIN_PENALTY, math.log(len(data.values)))
        self._noise_penalty = max(_MIN_PENALTY, 2 * math.log(len(data.values)))
        self.correction: Callable[[Candidate], Array | float] = lambda candidate: 0.0
        """Returns what the engine adds to the coherence of the formulas."""

    def coherence(self, candidate: Candidate) -> Array:
        """Return the coherence (points,) of a candidate."""
        formula = self.model.coherence(candidate.models, candidate.settings)
        return formula + self.correction(candidate)

    def residuals(self, candidate: Candidate) -> Array:
        """Return (fit − value)/error at each point."""
        return self.data.residuals(self.coherence(candidate), candidate.levels)

    def misfit(self, residuals: Array) -> Array:
        """Return −2 ln(likelihood) for `residuals` (…, points), up to a constant.

        It is χ² if the fit is good. Otherwise the errors are scaled up to the scatter, so that a
        small fault of the model does not justify many more parameters.
        """
        count = residuals.shape[-1]
        mean_square = np.nan_to_num(np.mean(residuals**2, axis=-1), nan=np.inf)
        scale = np.maximum(mean_square, 1.0 if self.has_errors else 1e-8)
        with np.errstate(invalid="ignore"):
            return count * (np.log(scale) + np.nan_to_num(mean_square / scale))

    def parameter_count(self, candidate: Candidate) -> int:
        """Return how many numbers a candidate fits."""
        count = sum(len(component.keys) for component in candidate.components)
        return count + len(candidate.settings) + self.data.level_count(candidate.levels)

    def score(self, candidate: Candidate) -> float:
        """Return the misfit plus a penalty for each parameter. Lower is better."""
        of_noise = sum(len(component.keys) for component in candidate.components)
        others = self.parameter_count(candidate) - of_noise
        try:
            misfit = float(self.misfit(self.residuals(candidate)))
        except InputError:
            return math.inf
        handicaps = sum(component.handicap for component in candidate.components)
        return misfit + self._noise_penalty * of_noise + self.penalty * others + handicaps

    def best(self, candidates: Sequence[Candidate]) -> Candidate:
        """Return the first of the candidates with the lowest score."""
        return min(candidates, key=self.score)

    def fitted(self, start: Candidate, is_final: bool = False) -> Candidate:
        """Return the candidate at the local minimum of χ² that is reached from `start`."""
        from scipy.optimize import least_squares

        coordinates = Coordinates(start, self.model)
        size = len(coordinates.labels)
        if not size or not math.isfinite(self.score(start)):
            return start
        scale = 1.0 if self.has_errors else max(np.std(self.residuals(start)), 1e-4)

        def residuals(point: Array) -> Array:
            try:
                found = self.residuals(coordinates.candidate(point)) / scale
            except InputError:
                found = np.full(len(self.data.values), np.nan)
            return np.append(found, _PULL * point)

        spans = self.data.spans / self.data.errors / scale
        change = np.append(LINEAR_CHANGE * np.maximum(spans, 1), np.ones(size))
        solution = least_squares(
            lambda point: np.nan_to_num(
                residuals(point), nan=_INVALID, posinf=_INVALID, neginf=_INVALID
            ),
            np.zeros(size),
            Jacobian(residuals, size, change),
            ftol=1e-7 if is_final else 1e-4,
            max_nfev=100 if is_final else 25,
        )
        return coordinates.candidate(solution.x)


class Jacobian:
    """The derivatives (outputs, inputs) of a function, by finite differences.

    Each step is about the largest that changes no output by more than `change`. So it
    stays clear of rounding errors, and suits a frequency as well as an amplitude.

    Args:
        function: returns the outputs at a point, or NaN if that is not allowed.
        inputs: the length of a point.
        change: for each output, a change over which it is still linear.
    """

    def __init__(
        self, function: Callable[[Array], Array], inputs: int, change: Array | float
    ) -> None:
        self._function = function
        self._steps = np.full(inputs, _MAX_STEP)
        self._change = change

    def __call__(self, point: Array) -> Array:
        here = self._function(point)
        columns = np.zeros((len(point), len(here)))
        for index, direction in enumerate(np.eye(len(point))):
            for _ in range(_STEP_ATTEMPTS):
                step = self._steps[index]
                difference = self._function(point + step * direction) - here
                if not np.isfinite(difference).all():
                    self._steps[index] = -step / 2
                    continue
                columns[index] = difference / step
                if (excess := np.max(np.abs(difference) / self._change)) <= 2:
                    break
                self._steps[index] = step / excess
        return columns.T
