"""A pulse, how it was found, and its figures of merit, which are computed from the pulse."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from qctrl.core.arguments import wrong_type
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.metrology import fisher
from qctrl.metrology.joint_bounds import JointBounds
from qctrl.metrology.optimal_measurement import optimal_measurement
from qctrl.parsing import quantities
from qctrl.problem import replay
from qctrl.problem.baselines import Baseline, Baselines, Comparison, Quantity
from qctrl.problem.bayesian_estimation import BayesianEstimation
from qctrl.problem.bound_choice import bound_left_out, bound_trajectory
from qctrl.problem.display import renderers
from qctrl.problem.estimates import PulseEstimates
from qctrl.problem.fit_uncertainty import FitUncertainty, propagate_fit
from qctrl.problem.fit_warnings import fit_warnings
from qctrl.problem.objectives.bayes import Bayes
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.problem.window import WindowScan, scan_policy
from qctrl.quantum.measurement import Measurement
from qctrl.quantum.states import coordinates_of, matrices_of


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    r"""A pulse and its figures of merit, as `optimize`, `evaluate` and `generate` return them.

    The quantum Fisher information is $F = \mathrm{Tr}\,\rho L^2$, where
    $\partial_\theta\rho = (\rho L + L\rho)/2$. Over $n$ shots, no unbiased estimate of θ has a
    variance below $1/(nF)$. Each quantity is computed from the pulse when it is first asked for.

    Args:
        problem: the problem that the pulse is for.
        pulse: an array (steps, columns).
        stop_reason: why the search ended.
        policy: the trained network, if there is one.
        guess: the pulse that the search began from.
    """

    problem: Problem
    pulse: Array
    """A row for each step, and a column for each of `problem.columns`."""
    stop_reason: str = "finished"
    policy: Policy | None = None
    guess: Array | None = None
    history: dict[str, Array] = field(default_factory=dict)
    """The learning curve, by column: step, evaluations, seconds, score, best_score and more."""
    seconds: float = 0.0
    seed: int = 0
    given: Problem | None = None
    """The problem as it was posed, if its probe or its measurement was then optimised.

    The baselines use its probe.
    """
    tuning: dict[str, float] = field(default_factory=dict)
    """From `task=tune`: shots, measured_gain, measured_gain_error and objective_of_guess."""
    shots: int = 1
    """The number of shots that the `van_trees_bound` is for. A command takes `target.shots`."""

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise wrong_type("problem", self.problem, Problem)
        shape = (self.problem.time.steps, len(self.problem.columns))
        if getattr(self.pulse, "shape", None) != shape:
            object.__setattr__(self, "pulse", self.problem.checked_pulse(self.pulse))

    @cached_property
    def estimates(self) -> PulseEstimates:
        """The figures of merit, each with its `value` and its standard `error`."""
        return PulseEstimates(self.problem, self.pulse, self.seed)

    @property
    def _final_state(self) -> Array:
        return self.estimates.final_state

    @cached_property
    def baselines(self) -> Baselines:
        """The baselines behind `compare`, `baseline` and `sequence`."""
        return Baselines(self.estimates, self.given)

    @cached_property
    def baseline(self) -> Result:
        """The result of the same sensor with no control."""
        return _result_of(self.baselines.no_control, "finished")

    @cached_property
    def sequence(self) -> Result | None:
        """The standard sequence with the best score, if any applies. Its `stop_reason` names it."""
        best = self.baselines.sequence()
        return best and _result_of(best, best.name)

    def compare(self, quantity: Quantity = "qfi") -> Comparison:
        """Compare a figure of merit with that of the best baseline for this same figure.

        The baselines are no control and the standard sequences. There is no gain if the best has
        no information, or if the signal oscillates and no sequence could be built.

        Args:
            quantity: "qfi" for F(T), or Tr W F⁻¹ with several unknowns; "objective" for the
                `objective_value`; "readout" for the information through an imperfect readout in
                its best basis; "sensitivity"; or "window_mean", with this pulse held fixed.

        Returns:
            The `value`, the name of the `baseline`, the `baseline_value` and the `gain`, with
            their standard errors `error`, `baseline_error` and `gain_error`.
        """
        return self.baselines.compare(quantity)

    @property
    def state(self) -> Array:
        """The density matrix (d, d) at T. Under local noise, `Spins` have a block for each j."""
        return matrices_of(self._final_state[:1])[0]

    @property
    def qfi_trajectory(self) -> Array:
        """F(t) at the end of each step, as (steps,)."""
        return self._single_entry(self.estimates.qfim_trajectory)

    @property
    def no_control_trajectory(self) -> Array:
        """F(t) with u = 0 at the end of each step, as (steps,)."""
        return self.baseline.qfi_trajectory

    @property
    def qfi(self) -> float:
        """The quantum Fisher information F(T)."""
        return float(self._single_entry(self.qfim))

    @property
    def qfi_error(self) -> float:
        """One standard error of F(T), or of 1/Tr F⁻¹ for several unknowns; 0 if not sampled."""
        return float(self.estimates.qfi.error)

    @property
    def gain(self) -> float | None:
        """F(T) over that of the best baseline for F, or None. `compare` says more."""
        self.problem.require_one_unknown("Result.gain")
        return self.compare("qfi").gain

    @property
    def gain_error(self) -> float | None:
        """One standard error of `gain`."""
        self.problem.require_one_unknown("Result.gain")
        return self.compare("qfi").gain_error

    @property
    def sensitivity(self) -> float:
        """√((T + overhead)/F): the standard deviation, times the root of the time spent measuring.

        F is the classical information of a fixed measurement or an imperfect readout, if there is
        one. For several parameters, the objective's Tr W F⁻¹ stands in for 1/F.
        """
        return float(self.estimates.sensitivity.value)

    @property
    def sensitivity_error(self) -> float:
        """One standard error of `sensitivity`, from sampling and from the fit of the model."""
        return math.hypot(self.sensitivity_sampling_error, self.sensitivity_fit_error or 0.0)

    @property
    def sensitivity_sampling_error(self) -> float:
        """The part of `sensitivity_error` that is due to sampling; 0 if not sampled."""
        return float(self.estimates.sensitivity.error)

    @property
    def sensitivity_fit_error(self) -> float | None:
        """The part of `sensitivity_error` that is due to the errors of a fitted model.

        It is infinite if the sensitivity depends on a parameter that the scans did not determine.
        It is None if the model was not fitted, or was changed after its fit.
        """
        return self._fit_uncertainty and self._fit_uncertainty.error

    @cached_property
    def _fit_uncertainty(self) -> FitUncertainty | None:
        return propagate_fit(self.estimates)

    @property
    def fit_warnings(self) -> list[str]:
        """What the scans behind a fitted model do not show about this pulse."""
        return fit_warnings(self.problem, self.pulse, self._fit_uncertainty)

    @property
    def readable_information(self) -> float:
        """The Fisher information of the measurement that is made, which sets the `sensitivity`."""
        return float(self.estimates.readable_information.value)

    @property
    def joint_bounds(self) -> JointBounds:
        """The bounds on Tr W Cov × shots, for several unknowns."""
        return self.estimates.joint_bounds

    @property
    def holevo_bound(self) -> float | None:
        """For several unknowns, the lower bound on Tr W Cov × shots for joint measurements."""
        return self.joint_bounds.holevo

    @property
    def nagaoka_hayashi_bound(self) -> float | None:
        """The lower bound on Tr W Cov × shots if each shot is measured alone, as in most labs."""
        return self.joint_bounds.nagaoka_hayashi

    @property
    def qfi_per_time(self) -> float:
        """F(T)/T, the information for each unit of sensing time."""
        return self.qfi / self.problem.time.total

    @property
    def qfi_no_control(self) -> float:
        """F(T) with u = 0."""
        return self.baseline.qfi

    @property
    def qfim(self) -> Array:
        """The quantum Fisher information matrix (unknowns, unknowns) at T."""
        return fisher.qfim(self._final_state)

    def qfim_trajectories(self) -> tuple[Array, Array]:
        """Return the QFI matrices (steps, unknowns, unknowns) with this pulse and with u = 0."""
        return self.estimates.qfim_trajectory, self.baseline.estimates.qfim_trajectory

    @cached_property
    def bound_trajectory(self) -> Array | None:
        """The upper bound on F(t) under any control, as (steps,).

        It is None unless the only unknown is a parameter of the Hamiltonian.
        """
        return bound_trajectory(self.problem.dynamics, self.problem.time)

    @property
    def bound_left_out(self) -> str | None:
        """The reason why `qfi_bound` was not computed although a bound exists, or else None."""
        return bound_left_out(self.problem.dynamics)

    @property
    def qfi_bound(self) -> float | None:
        """The upper bound on F(T) under any control, or None if none is known."""
        return None if self.bound_trajectory is None else float(self.bound_trajectory[-1])

    @property
    def has_own_measurement(self) -> bool:
        """Whether the measurement was optimised together with the pulse."""
        return self.baselines.has_own_measurement

    @cached_property
    def measurement(self) -> Measurement:
        """The measurement at T whose classical Fisher information is the QFI.

        With an imperfect `readout`, it is the best measurement through that readout. If the
        objective's measurement was optimised, or there are several unknowns, it is the objective's.
        For `objective=bayes`, it is the measurement behind the mean squared error.
        """
        if self.bayesian_estimation is not None:
            return self.bayesian_estimation.measurement
        problem = self.problem
        fixed = problem.ideal_measurement
        if fixed is not None and (self.has_own_measurement or len(problem.unknown_values) > 1):
            return problem.readout.applied(fixed)
        problem.require_one_unknown("Result.measurement")
        if fixed is None and not problem.readout.is_perfect:
            return problem.readout.best_measurement(coordinates_of(self._final_state))[1]
        return optimal_measurement(self._final_state)

    @cached_property
    def bayesian_estimation(self) -> BayesianEstimation | None:
        """The analysis behind `outcome_estimates` and `van_trees_bound`, for `objective=bayes`."""
        objective = self.problem.objective
        return (
            BayesianEstimation(self.estimates, objective) if isinstance(objective, Bayes) else None
        )

    @property
    def outcome_estimates(self) -> Array | None:
        """For `objective=bayes`, the posterior mean after each outcome of the `measurement`."""
        estimation = self.bayesian_estimation
        return None if estimation is None else estimation.outcomes[1]

    @property
    def van_trees_bound(self) -> float | None:
        """For `objective=bayes`, the lower bound on the mean squared error of `shots` shots."""
        estimation = self.bayesian_estimation
        return None if estimation is None else float(estimation.van_trees_bound(self.shots).value)

    @property
    def objective_value(self) -> float:
        """The value that the objective reports: F(T), Tr W F⁻¹, or the mean squared error."""
        return float(self.estimates.objective_value.value)

    @property
    def objective_error(self) -> float:
        """One standard error of `objective_value`; 0 if not sampled."""
        return float(self.estimates.objective_value.error)

    @property
    def objective_no_control(self) -> float:
        """The `objective_value` with u = 0."""
        return self.baseline.objective_value

    @property
    def score(self) -> float:
        """The number that algorithms maximise: the objective's information minus its penalties."""
        return self.estimates.score

    @property
    def fixed_pulse_window(self) -> WindowScan:
        """F(T)/T over the window, with this pulse held fixed."""
        return self.estimates.window

    @cached_property
    def window(self) -> WindowScan:
        """F(T)/T over the window. A policy designs a new pulse for each value of the parameter."""
        if self.policy is None:
            return self.fixed_pulse_window
        return scan_policy(self.problem, self.policy, self.seed)

    @property
    def blind_spot(self) -> str | None:
        """A sentence that names a combination of parameters that cannot be estimated, or None."""
        states = self.estimates.objective_states.value[None]
        return self.problem.objective.blind_spot(self.problem, states)

    def with_metadata(self, **metadata: Any) -> Result:
        """Return a copy with another `stop_reason` or `seconds`, which keeps the cached values."""
        result = copy.copy(self)
        vars(result).update(metadata)
        return result

    def waveform(self, sample_rate: Any) -> tuple[Array, Array]:
        """Return the start time of each sample, and the controls (samples, controls) to hold.

        `sample_rate` is in samples per unit of time, or is a quantity such as "1GS/s".
        """
        try:
            with self.problem.units.converting():
                sample_rate = quantities.Quantity("frequency").convert(sample_rate, "sample_rate")
        except ValueError as error:
            raise InputError(f"sample_rate={brief(sample_rate)} {error}") from None
        return replay.waveform(self.problem, self.pulse, sample_rate)

    def to_qutip(self, dims: list[int] | None = None) -> replay.QutipModel:
        """Return the arguments with which `qutip.mesolve` replays this pulse.

        `dims` lists the dimensions of the subsystems, whose product is the number of levels.
        """
        return replay.to_qutip(self.problem, self.pulse, dims)

    def plot(
        self, *panels: str, ax: Any = None, label: str | None = None, color: Any = None
    ) -> Any:
        """Draw the result, at a journal's width.

        Args:
            panels: any of "pulse", "information", "window", "learning", "detuning", "drive_error",
                "filter" and "bloch". Default: all that apply to this result, except "bloch".
            ax: your own Matplotlib axes, one for each of `panels`. They may show other results.
            label: the name of this result in the legend.
            color: the Matplotlib colour of its curves. Baselines and bounds keep their own.

        Returns:
            A new Matplotlib figure, or `ax`.
        """
        return renderers().plot_result(self, panels, ax, label, color)

    def _repr_html_(self) -> str:
        return renderers().result_html(self)

    def _single_entry(self, matrices: Array) -> Array:
        """Return F from QFI matrices (…, 1, 1). Raise InputError if there are several unknowns."""
        self.problem.require_one_unknown("Result.qfi")
        return matrices[..., 0, 0]

    def __repr__(self) -> str:
        values: dict[str, Any] = {"objective_value": self.objective_value}
        if len(self.problem.dynamics.unknowns) == 1:
            values["qfi_per_time"] = self.qfi_per_time
        listed = ", ".join(f"{name}={value:.6g}" for name, value in values.items())
        return f"Result({listed}, stop_reason={self.stop_reason!r})"


def _result_of(baseline: Baseline, stop_reason: str) -> Result:
    """Return the result of a baseline, which shares what has been simulated for it."""
    estimates = baseline.estimates
    result = Result(estimates.problem, estimates.pulse, stop_reason, seed=estimates.seed)
    return result.with_metadata(estimates=estimates)
