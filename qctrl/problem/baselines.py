"""Fair gains: each figure of merit is compared with the best baseline for that same figure.

The baselines are no control and the standard sequences. The best sequence for one figure need not
be the best for another. A fixed readout needs a last π/2 pulse, for example, which only lowers F.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.settings import Settings
from qctrl.model.grids import Window
from qctrl.model.readout import Readout
from qctrl.problem.estimates import PulseEstimates, gain, is_above_zero
from qctrl.problem.finalists import best_finalist
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.objectives.base import Objective
from qctrl.problem.objectives.robust import Robust
from qctrl.problem.oscillation import signal_oscillates
from qctrl.problem.problem import Problem, cached_per_problem
from qctrl.problem.sequences import PulseSequence, baseline_sequences

Quantity = Literal["qfi", "objective", "readout", "sensitivity", "window_mean"]

NO_CONTROL = "no control"
# Under classical noise, sequences are ranked for the window mean at this many of its points.
_RANKING_POINTS = 7
# A sequence must beat no control by this factor, so that rounding never decides between them.
_TIE = 1 + 1e-9


class Baseline(NamedTuple):
    """No control or a standard sequence, with its figures of merit."""

    name: str
    estimates: PulseEstimates


@dataclass(frozen=True)
class Comparison:
    """One figure of merit of a pulse, beside that of the best baseline for this figure."""

    value: float
    error: float
    """One standard error of `value`; 0 if not sampled. The other errors are alike."""
    baseline: str
    """The name of the baseline, such as "no control" or "XY16, 16 pulses"."""
    baseline_value: float
    baseline_error: float
    gain: float | None
    """The factor by which the pulse is better. It is None if there is no fair one."""
    gain_error: float | None


class Baselines:
    """Finds the baselines of one pulse on first use, and simulates each of them only once.

    Args:
        own: the figures of merit of the pulse.
        given: the problem as it was posed, if its probe or its measurement was then optimised.
            Those are part of the design, so a baseline keeps the given probe.
    """

    def __init__(self, own: PulseEstimates, given: Problem | None) -> None:
        self._own = own
        self.problem = problem = own.problem
        if given is not None and not _is_same(given.system, problem.system):
            self.problem = problem.replace(system=given.system)
        self.has_own_measurement = given is not None and not _is_same(
            given.objective, problem.objective
        )
        self._estimates = {own.pulse.tobytes(): own} if self.problem is problem else {}
        self._best: dict[Quantity, Baseline] = {}
        self._sequences: dict[Quantity | None, PulseSequence | None] = {}

    @property
    def quantities(self) -> list[Quantity]:
        """The figures of merit that can be compared.

        A measurement that was optimised for the pulse would be unfair to a baseline. So nothing
        that depends on such a measurement is compared.
        """
        problem = self.problem
        applies: dict[Quantity, bool] = {
            "qfi": True,
            "objective": not self.has_own_measurement,
            "readout": problem.fixed_measurement is None and not problem.readout.is_perfect,
            "sensitivity": not self.has_own_measurement,
            "window_mean": len(problem.unknown_values) == 1,
        }
        return [quantity for quantity, is_compared in applies.items() if is_compared]

    @cached_property
    def gain_left_out(self) -> str | None:
        """The reason why no gain would be fair, or None."""
        if not signal_oscillates(self.problem) or self.sequence("qfi") is not None:
            return None
        return (
            "the signal oscillates, and no standard sequence could be built from these controls "
            "within their bounds. A sensor that is left alone would not be a fair baseline"
        )

    @cached_property
    def no_control(self) -> Baseline:
        return self._baseline(NO_CONTROL, self.problem.no_control())

    def sequence(self, quantity: Quantity | None = None) -> Baseline | None:
        """Return the best standard sequence for a `quantity` or else the score, if there is one."""
        if quantity == "sensitivity":
            return self.sequence(self._behind_sensitivity)
        if (best := self._best_sequence(quantity)) is None:
            return None
        # A fixed measurement may see next to nothing of the best sequence for F. To sample so
        # small a figure precisely would take long, and nobody asks for it.
        reports_objective = self.problem.dynamics.ensemble is None or any(
            other is not None and np.array_equal(other.pulse, best.pulse)
            for other in map(self._best_sequence, (None, "objective"))
        )
        return self._baseline(best.title, best.pulse, reports_objective)

    def contenders(self, quantity: Quantity | None) -> list[Baseline]:
        """Return the best sequence for a `quantity`, if it has any pulses, and then no control."""
        sequence = self.sequence(quantity)
        if sequence is None or not sequence.estimates.has_pulses:
            return [self.no_control]
        return [sequence, self.no_control]

    def best(self, quantity: Quantity) -> Baseline:
        """Return the better of no control and the best sequence for a `quantity`."""
        if quantity not in self._best:
            first, *others = self.contenders(quantity)
            if others and self._merit(quantity, first) <= _TIE * self._merit(quantity, others[0]):
                first = self.no_control
            self._best[quantity] = first
        return self._best[quantity]

    @property
    def with_best_score(self) -> Baseline:
        """The baseline with the highest score, which includes any penalties."""
        return max(reversed(self.contenders(None)), key=lambda baseline: baseline.estimates.score)

    def compare(self, quantity: Quantity) -> Comparison:
        """Return a `quantity` of the pulse and of its best baseline, and the gain."""
        if not isinstance(quantity, str) or quantity not in self.quantities:
            raise InputError(
                f"quantity={brief(quantity)} must be one that this result can compare: "
                f"{', '.join(self.quantities)}"
            )
        name, estimates = self.best(quantity)
        value = _value_and_error(quantity, self._own)
        baseline = _value_and_error(quantity, estimates)
        # An infinite variance is that of a baseline which is blind to some of the parameters.
        has_gain = self.gain_left_out is None and math.isfinite(baseline[0])
        factor = _gain_and_error(quantity, self._own, estimates) if has_gain else None
        return Comparison(*value, name, *baseline, *(factor or (None, None)))

    def _best_sequence(self, quantity: Quantity | None) -> PulseSequence | None:
        if quantity not in self._sequences:
            ranking = self._ranking_problem(quantity)
            found = baseline_sequences(ranking)
            if len(found) > 1 and (quantity == "readout" or ranking is not self.problem):
                readout = self.problem.readout if quantity == "readout" else None
                found = [best_finalist(ranking, found, readout)]
            self._sequences[quantity] = found[0] if found else None
        return self._sequences[quantity]

    def _baseline(self, name: str, pulse: Array, reports_objective: bool = True) -> Baseline:
        """Return a baseline, which shares the estimates of any equal pulse."""
        key = pulse.tobytes()
        if key not in self._estimates:
            self._estimates[key] = PulseEstimates(
                self.problem, pulse, self._own.seed, reports_objective
            )
        return Baseline(name, self._estimates[key])

    def _merit(self, quantity: Quantity, baseline: Baseline) -> float:
        """Return the number by which baselines are chosen for a `quantity`. More is better."""
        if quantity != "window_mean":
            return float(_information(quantity, baseline.estimates).value)
        # A precise scan is costly, so only the winner gets one.
        simulator = self._ranking_problem(quantity).simulator
        return float(simulator.score(baseline.estimates.pulse[None])[0])

    @property
    def _behind_sensitivity(self) -> Quantity:
        """The quantity whose information sets the sensitivity."""
        problem = self.problem
        if len(problem.unknown_values) > 1 or problem.fixed_measurement is not None:
            return "objective"
        return "qfi" if problem.readout.is_perfect else "readout"

    def _ranking_problem(self, quantity: Quantity | None) -> Problem:
        """Return the problem whose objective ranks the sequences for a `quantity`."""
        problem = self.problem
        objective = problem.objective
        if quantity == "window_mean":
            return _with_objective(problem, Robust(), _ranking_window(problem))
        if quantity in ("qfi", "readout") or self.has_own_measurement:
            objective = self._own.quantum_objective
        elif quantity == "objective" and objective.penalised:
            objective = objective.replace(energy_penalty=0, slew_penalty=0)
        return _with_objective(problem, objective, problem.window)


def _information(quantity: Quantity, estimates: PulseEstimates) -> MonteCarloEstimate:
    """Return the Fisher information behind a `quantity` other than the window mean."""
    if quantity == "qfi":
        return estimates.weighted_qfi
    if quantity == "objective":
        known = estimates.problem.objective.prior_information(estimates.problem)
        return estimates.objective_information.map(lambda information: information + known)
    return estimates.readable_information


def _value_and_error(quantity: Quantity, estimates: PulseEstimates) -> tuple[float, float]:
    """Return a `quantity` as it is reported, and its standard error."""
    if quantity == "window_mean":
        return estimates.window.mean, estimates.window.mean_error
    attributes = {
        "qfi": "quantum_value",
        "objective": "objective_value",
        "readout": "readable_information",
        "sensitivity": "sensitivity",
    }
    estimate = getattr(estimates, attributes[quantity])
    if quantity == "sensitivity" and not np.isfinite(estimates.objective_value.value):
        return math.inf, 0.0
    return float(estimate.value), float(estimate.error)


def _gain_and_error(
    quantity: Quantity, own: PulseEstimates, baseline: PulseEstimates
) -> tuple[float, float] | None:
    """Return the gain in a `quantity` and its error, or None if the baseline may be zero."""
    if quantity == "window_mean":
        return _window_gain_and_error(own, baseline)
    ratio = gain(_information(quantity, own), _information(quantity, baseline))
    if ratio is None:
        return None
    if quantity == "sensitivity":
        ratio = ratio.map(lambda values: np.sqrt(np.maximum(values, 0)))
    return float(ratio.value), float(ratio.error)


def _window_gain_and_error(
    own: PulseEstimates, baseline: PulseEstimates
) -> tuple[float, float] | None:
    """Return the ratio of two window means and its error. Their errors count as independent."""
    scan = own.window
    other = baseline.window
    if not is_above_zero(other.mean, other.mean_error, scan.mean):
        return None
    if own is baseline:
        return 1.0, 0.0
    ratio = scan.mean / other.mean
    return ratio, math.hypot(scan.mean_error, ratio * other.mean_error) / other.mean


def _ranking_window(problem: Problem) -> Window:
    """Return the problem's window, with fewer points if each would need noise realisations."""
    window = problem.window
    is_ranked_already = _is_same(problem.objective, Robust())
    if problem.dynamics.ensemble is None or is_ranked_already:
        return window
    return window.replace(points=min(window.points, _RANKING_POINTS))


def _with_objective(problem: Problem, objective: Objective, window: Window) -> Problem:
    """Return the problem with another objective and window. Each such variant is made once."""
    variants = _variants(problem)
    for variant in (problem, *variants):
        if _is_same(variant.objective, objective) and _is_same(variant.window, window):
            return variant
    changes: dict[str, Settings] = {"objective": objective, "window": window}
    if objective.measurement_in(problem.dynamics.space) is None:
        # The readout may be for the outcomes of a POVM that is no longer there.
        changes["readout"] = Readout()
    variant = problem.model_copy(update=changes)
    # The dynamics are costly to build, and depend on none of these.
    vars(variant)["dynamics"] = problem.dynamics
    variants.append(variant)
    return variant


def _is_same(first: Settings, second: Settings) -> bool:
    return type(first) is type(second) and first.model_dump(mode="json") == second.model_dump(
        mode="json"
    )


@cached_per_problem
def _variants(problem: Problem) -> list[Problem]:
    """Return the list in which `_with_objective` keeps the variants of a problem."""
    return []
