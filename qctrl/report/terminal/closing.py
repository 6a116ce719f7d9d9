"""The table that ends a run.

Every Fisher information in it is divided by T, and each row says which pulse it belongs to. Each
gain is against the best baseline for the quantity of its row, and names that baseline.
"""

from __future__ import annotations

from functools import partial

from qctrl.core.registry import name_of
from qctrl.lab.tuning.information import describe_gain
from qctrl.problem.baselines import NO_CONTROL, Comparison
from qctrl.problem.early_stop import best_early_stop
from qctrl.problem.estimates import is_above_zero
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.objectives.base import Objective
from qctrl.problem.policy import TRIALS
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sampling import information
from qctrl.report.numbers import information_with_error, with_error, without_rounding_error

# The names of the objectives' values that are variances, or weighted sums of them.
_VARIANCES = {"cfi": "Tr W I⁻¹", "qfim": "Tr W F⁻¹", "bayes": "mean squared error"}
# Bounds that differ by less than this fraction count as equal.
_BOUND_TOLERANCE = 1e-4
# A smaller gain, or a smaller relative error of a gain, is only a rounding error.
_ROUNDING = 1e-12


def closing_rows(result: Result) -> list[dict[str, str]]:
    """Return the sections of a result's table, each a mapping from labels to formatted values."""
    sections = [_objective_rows(result) | _prior_rows(result), _tuning_rows(result)]
    if len(result.problem.unknown_values) == 1:
        sections += [_qfi_rows(result), _sensitivity_rows(result), _window_rows(result)]
    else:
        sections.append(_joint_bound_rows(result))
    sections.append({"stopped": f"{result.stop_reason}, after {result.seconds:.1f} s"})
    return [rows for rows in sections if rows]


def closing_notes(result: Result) -> list[str]:
    """Return the sentences that stand below a result's table."""
    reason = result.baselines.gain_left_out
    notes = (reason and f"No gain is given: {reason}.", _attainability_note(result))
    return [note for note in notes if note]


def baseline_phrase(name: str) -> str:
    """Return the words that name a baseline after a quantity, such as "with no control"."""
    return f"with {name}" if name == NO_CONTROL else f"of {name}"


def _format_value(estimate: MonteCarloEstimate) -> str:
    """Return an estimate as text, with its standard error."""
    return with_error(float(estimate.value), float(estimate.error))


def _format_per_time(
    problem: Problem, estimate: MonteCarloEstimate, time: float | None = None
) -> str:
    """Return a Fisher information over the `time`, which is T by default, with its error."""
    time = time or problem.time.total
    largest = float(information(problem, None)) / time
    return information_with_error(
        float(estimate.value) / time, float(estimate.error) / time, largest
    )


def _objective_rows(result: Result) -> dict[str, str]:
    """Return the rows for an objective other than the QFI, and for the score after penalties."""
    objective = result.problem.objective
    total_time = result.problem.time.total
    rows = {}
    if (name := name_of(objective)) != "qfi":
        value = result.estimates.objective_value
        is_cfi = name == "cfi" and len(result.problem.unknown_values) == 1
        is_information = is_cfi or type(objective).value is Objective.value
        symbol = _VARIANCES.get(name, f"objective={name}")
        if is_information:
            symbol = "CFI/T" if is_cfi else f"objective={name} over T"
        show = partial(_format_per_time, result.problem) if is_information else _format_value
        if result.has_own_measurement:
            # The measurement was optimised for this pulse, so it gives no fair baseline.
            rows[f"{symbol} of this pulse and measurement"] = show(value)
        else:
            # The gain is in the information. A plugin's own value may be any function of that.
            has_gain = is_information or name in _VARIANCES
            rows[f"{symbol} of this pulse"] = show(value) + (
                _gain_suffix(result.compare("objective")) if has_gain else ""
            )
            for baseline, estimates in result.baselines.contenders("objective"):
                label = f"{symbol} {baseline_phrase(baseline)}"
                rows[label] = show(estimates.objective_value)
            if is_cfi:
                rows |= _early_stop_rows(result, is_cfi=True)
    if objective.penalised:
        error = float(result.estimates.objective_information.error)
        rows["score/T of this pulse, after penalties"] = with_error(
            result.score / total_time, error / total_time
        )
    return rows


def _prior_rows(result: Result) -> dict[str, str]:
    """Return the rows for the variance of any prior, and for the Van Trees bound."""
    if (estimation := result.bayesian_estimation) is None:
        return {}
    variance = 1 / result.problem.objective.prior_information(result.problem)
    shots = f"{result.shots:,} shot{'s' * (result.shots > 1)}"
    return {
        "variance of the prior": with_error(variance, 0.0),
        f"Van Trees bound for {shots}": _format_value(estimation.van_trees_bound(result.shots)),
    }


def _attainability_note(result: Result) -> str | None:
    """Return a sentence on which multiparameter bound a lab can reach, if there are bounds."""
    quantum, holevo, nagaoka, _ = result.joint_bounds
    if quantum is None:
        return None
    if nagaoka is None:
        return "A lab that measures each shot on its own may not reach these bounds."
    if nagaoka <= (1 + _BOUND_TOLERANCE) * quantum:
        return "The three bounds agree: measuring each shot on its own need cost nothing."
    joint = (
        ""
        if holevo is None or holevo >= (1 - _BOUND_TOLERANCE) * nagaoka
        else "; Holevo's needs joint measurements of many shots"
    )
    return f"A lab that measures each shot on its own can at best reach Nagaoka–Hayashi{joint}."


def _joint_bound_rows(result: Result) -> dict[str, str]:
    """Return the rows for the quantum Cramér–Rao, Holevo and Nagaoka–Hayashi bounds."""
    *values, left_out = result.joint_bounds
    labels = ("Tr W F⁻¹ of this pulse", "Holevo bound", "Nagaoka–Hayashi bound")
    errors = result.estimates.joint_bound_errors
    rows = {
        label: f"left out: {left_out}" if value is None else with_error(value, error, 6)
        for label, value, error in zip(labels, values, errors, strict=True)
    }
    if name_of(result.problem.objective) == "qfim":
        del rows[labels[0]]
    elif values[0] is not None:
        rows[labels[0]] += _gain_suffix(result.compare("qfi"))
    return rows


def _tuning_rows(result: Result) -> dict[str, str]:
    """Return the rows that compare a tuned pulse with the model's pulse, if it was tuned."""
    if not (tuning_results := result.tuning):
        return {}
    before = tuning_results["objective_of_guess"]
    error = tuning_results.get("objective_of_guess_error", 0.0)
    after = result.objective_value
    true_gain = after / before if is_above_zero(before, error, after) else None
    total_time = result.problem.time.total
    measured = describe_gain(tuning_results["measured_gain"], tuning_results["measured_gain_error"])
    return {
        "CFI/T of the model's pulse on the device": with_error(
            before / total_time, error / total_time
        ),
        "gain over that, as the tuner measured it": measured
        + (f" (truly {true_gain:.3g})" if true_gain else ""),
        "shots": f"{tuning_results['shots']:,}",
    }


def _qfi_rows(result: Result) -> dict[str, str]:
    """Return the rows for F(T)/T of the pulse, its baselines and bound, and the readout axis."""
    total_time = result.problem.time.total
    text = _format_per_time(result.problem, result.estimates.qfi) + _gain_suffix(
        result.compare("qfi")
    )
    rows = {"F(T)/T of this pulse": text}
    rows |= {
        f"F(T)/T {baseline_phrase(name)}": _format_per_time(result.problem, estimates.qfi)
        for name, estimates in result.baselines.contenders("qfi")
    }
    rows |= _early_stop_rows(result, is_cfi=False)
    if result.qfi_bound is not None:
        rows["F(T)/T bound for any control"] = f"{result.qfi_bound / total_time:.5g}"
    elif result.bound_left_out is not None:
        rows["F(T)/T bound for any control"] = result.bound_left_out
    if (axis := result.measurement.axis) is not None:
        is_ideal = result.measurement.before_readout is None and not result.has_own_measurement
        label = "readout axis that attains F" if is_ideal else "best readout axis"
        if result.bayesian_estimation is not None:
            label = "readout axis for the prior"
        rows[label] = ", ".join(f"{x:.4f}" for x in axis.round(4) + 0.0)
    return rows


def _early_stop_rows(result: Result, is_cfi: bool) -> dict[str, str]:
    """Return a row for a baseline that does better when it stops before T, if there is one."""
    if (stop := best_early_stop(result, is_cfi)) is None:
        return {}
    time = result.problem.units.with_time_unit(stop.time)
    symbol = "CFI" if is_cfi else "F(t)"
    label = f"{symbol}/t {baseline_phrase(stop.baseline.name)}, stopped at t = {time}"
    text = _format_per_time(result.problem, stop.information, stop.time)
    if stop.gain is not None and stop.gain.value >= _ROUNDING:
        text += f" (gain over that {_format_gain(float(stop.gain.value), float(stop.gain.error))})"
    return {label: text}


def _gain_suffix(comparison: Comparison) -> str:
    """Return text such as " (gain 2.5× over no control)", or "" if there is no gain."""
    if comparison.gain is None or comparison.gain < _ROUNDING:
        return ""
    factor = _format_gain(comparison.gain, comparison.gain_error or 0.0)
    return f" (gain {factor} over {comparison.baseline})"


def _format_gain(factor: float, error: float) -> str:
    """Return text such as "2.5×" or "2.51 ± 0.02×"."""
    if error > _ROUNDING * factor:
        return f"{with_error(factor, error)}×"
    return f"{factor:{'.3g' if factor < 100 else ',.0f'}}×"


def _sensitivity_rows(result: Result) -> dict[str, str]:
    """Return the rows for the CFI through an imperfect readout, and for the sensitivity."""
    problem = result.problem
    quantities = result.baselines.quantities
    rows = {}
    if "readout" in quantities:
        text = _format_per_time(result.problem, result.estimates.readable_information)
        rows["CFI/T through the readout"] = text + _gain_suffix(result.compare("readout"))
    scale, unit = problem.units.sensitivity(1.0) or (1.0, "")

    def in_units(value: float, error: float) -> str:
        shot = problem.time.total + problem.time.overhead
        if value and not without_rounding_error(shot / value**2, float(information(problem, None))):
            return "inf"
        return f"{with_error(scale * value, scale * error, 4)} {unit}".strip()

    rows["sensitivity of this pulse"] = in_units(result.sensitivity, result.sensitivity_error)
    if (from_fit := result.sensitivity_fit_error) is not None:
        shares = {"the fit": from_fit, "sampling": result.sensitivity_sampling_error}
        rows["its error"] = ", ".join(
            f"{scale * error:.2g} from {source}" for source, error in shares.items()
        )
    if "sensitivity" in quantities and (best := result.compare("sensitivity")).gain is not None:
        label = f"sensitivity {baseline_phrase(best.baseline)}"
        rows[label] = in_units(best.baseline_value, best.baseline_error)
    return rows


def _window_rows(result: Result) -> dict[str, str]:
    """Return the rows for the window mean of F(T)/T, for the pulse and for any network."""
    scan = result.fixed_pulse_window
    span = f"over {scan.omega[0]:.5g} to {scan.omega[-1]:.5g}"
    if unit := result.problem.unit_of_unknown:
        span += f" {unit}"
    largest = float(information(result.problem, None)) / result.problem.time.total
    mean = information_with_error(scan.mean, scan.mean_error, largest, 5)
    suffix = _gain_suffix(result.compare("window_mean"))
    rows = {"window mean of F(T)/T, this pulse": f"{mean} {span}{suffix}"}
    if (single := result.window.single_rollout) is None:
        return rows
    mean = information_with_error(single.mean, single.mean_error, largest, 5)
    rows["window mean of F(T)/T, a single rollout"] = f"{mean}, of the network's mean action"
    mean = information_with_error(result.window.mean, result.window.mean_error, largest, 5)
    # A deterministic network, such as the conditioned policy, gives the same pulse in every trial.
    is_same = result.window.mean == single.mean
    source = "the same" if is_same else f"the best of {TRIALS} trials"
    rows["window mean of F(T)/T, the network"] = f"{mean}, {source}"
    return rows
