"""The table that ends a run.

Every Fisher information in it is divided by T, and each row says which pulse it belongs to.
"""

from __future__ import annotations

from qctrl.core.registry import name_of
from qctrl.lab.tuning.information import describe_gain
from qctrl.problem import estimates
from qctrl.problem.early_stop import best_early_stop
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.objectives.base import Objective
from qctrl.problem.policy import TRIALS
from qctrl.problem.result import Result
from qctrl.report.numbers import with_error

# The symbols of the objectives whose values are weighted sums of variances.
_VARIANCES = {"cfi": "Tr W I⁻¹", "qfim": "Tr W F⁻¹"}
# Bounds that differ by less than this fraction count as equal.
_BOUND_TOLERANCE = 1e-4


def closing_rows(result: Result) -> list[dict[str, str]]:
    """Return the sections of a result's table, each a mapping from labels to formatted values."""
    sections = [_objective_rows(result), _tuning_rows(result)]
    if len(result.problem.unknown_values) == 1:
        sections += [_qfi_rows(result), _sensitivity_rows(result), _window_rows(result)]
    else:
        sections.append(_joint_bound_rows(result))
    sections.append({"stopped": f"{result.stop_reason}, after {result.seconds:.1f} s"})
    return [rows for rows in sections if rows]


def gain_over_baseline(value: float, baseline: float) -> float | None:
    """Return value/baseline, or None if the baseline is no more than a rounding error."""
    return value / baseline if baseline > 1e-12 * value else None


def _format_ratio(estimate: MonteCarloEstimate, divisor: float) -> str:
    """Return estimate/divisor as text, with its standard error."""
    return with_error(float(estimate.value) / divisor, float(estimate.error) / divisor)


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
        divisor = total_time if is_information else 1
        if result.has_own_measurement:
            # The measurement was optimised for this pulse, so it gives no fair baseline.
            rows[f"{symbol} of this pulse and measurement"] = _format_ratio(value, divisor)
        else:
            baseline = result.baseline.estimates.objective_value
            factor = estimates.gain(value, baseline) if is_information else None
            rows[f"{symbol} of this pulse"] = _format_ratio(value, divisor) + _gain_suffix(factor)
            rows[f"{symbol} with no control"] = _format_ratio(baseline, divisor)
            if is_cfi:
                rows |= _early_stop_rows(result, [result.baseline], is_cfi=True)
    if objective.penalised:
        error = float(result.estimates.objective_information.error)
        rows["score/T of this pulse, after penalties"] = with_error(
            result.score / total_time, error / total_time
        )
    return rows


def attainability_note(result: Result) -> str | None:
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
    return rows


def _tuning_rows(result: Result) -> dict[str, str]:
    """Return the rows that compare a tuned pulse with the model's pulse, if it was tuned."""
    if not (tuning_results := result.tuning):
        return {}
    before = tuning_results["objective_of_guess"]
    true_gain = gain_over_baseline(result.objective_value, before)
    measured = describe_gain(tuning_results["measured_gain"], tuning_results["measured_gain_error"])
    return {
        "CFI/T of the model's pulse on the device": f"{before / result.problem.time.total:.7g}",
        "gain over that, as the tuner measured it": measured
        + (f" (truly {true_gain:.3g})" if true_gain else ""),
        "shots": f"{tuning_results['shots']:,}",
    }


def _qfi_rows(result: Result) -> dict[str, str]:
    """Return the rows for F(T)/T of the pulse, its baselines and bound, and the readout axis."""
    total_time = result.problem.time.total
    baselines = [result.baseline]
    if result.sequence is not None and result.sequence.pulse.any():
        baselines.insert(0, result.sequence)
    strongest = max(baselines, key=lambda baseline: baseline.qfi)
    factor = estimates.gain(result.estimates.qfi, strongest.estimates.qfi)
    text = _format_ratio(result.estimates.qfi, total_time) + _gain_suffix(factor)
    rows = {"F(T)/T of this pulse": text}
    rows |= {
        f"F(T)/T {_baseline_phrase(baseline)}": _format_ratio(baseline.estimates.qfi, total_time)
        for baseline in baselines
    }
    rows |= _early_stop_rows(result, baselines, is_cfi=False)
    if result.qfi_bound is not None:
        rows["F(T)/T bound for any control"] = f"{result.qfi_bound / total_time:.5g}"
    elif result.bound_left_out is not None:
        rows["F(T)/T bound for any control"] = result.bound_left_out
    if (axis := result.measurement.axis) is not None:
        is_ideal = result.measurement.before_readout is None and not result.has_own_measurement
        rows["readout axis that attains F" if is_ideal else "best readout axis"] = ", ".join(
            f"{x:.4f}" for x in axis.round(4) + 0.0
        )
    return rows


def _baseline_phrase(baseline: Result) -> str:
    """Return the words that name a baseline in a label: its sequence, or "with no control"."""
    is_sequence = baseline.pulse[:, : baseline.problem.control_count].any()
    return f"of {baseline.stop_reason}" if is_sequence else "with no control"


def _early_stop_rows(result: Result, baselines: list[Result], is_cfi: bool) -> dict[str, str]:
    """Return a row for a baseline that does better when it stops before T, if there is one."""
    if (stop := best_early_stop(result, baselines, is_cfi)) is None:
        return {}
    symbol = "CFI" if is_cfi else "F(t)"
    label = f"{symbol}/t {_baseline_phrase(stop.baseline)}, stopped at t = {stop.time:g}"
    return {
        label: _format_ratio(stop.information, stop.time)
        + _gain_suffix(stop.gain, "gain over that")
    }


def _gain_suffix(factor: MonteCarloEstimate | None, name: str = "gain") -> str:
    """Return text such as " (gain 2.5×)", or "" if there is no factor."""
    if factor is None or not factor.value:
        return ""
    if factor.error:
        return f" ({name} {with_error(float(factor.value), float(factor.error))}×)"
    return f" ({name} {float(factor.value):{'.3g' if factor.value < 100 else ',.0f'}}×)"


def _sensitivity_rows(result: Result) -> dict[str, str]:
    """Return the rows for the sensitivity, and for the CFI through an imperfect readout."""
    problem = result.problem
    rows = {}
    if problem.fixed_measurement is None and not problem.readout.is_perfect:
        rows["CFI/T through the readout"] = _format_ratio(
            result.estimates.readable_information, problem.time.total
        )
    scale, unit = problem.units.sensitivity(1.0) or (1.0, "")
    amount = with_error(scale * result.sensitivity, scale * result.sensitivity_error, 4)
    return rows | {"sensitivity of this pulse": f"{amount} {unit}".strip()}


def _window_rows(result: Result) -> dict[str, str]:
    """Return the rows for the window mean of F(T)/T, for the pulse and for any network."""
    scan = result.fixed_pulse_window
    span = f"over {scan.omega[0]:.5g} to {scan.omega[-1]:.5g}"
    rows = {
        "window mean of F(T)/T, this pulse": f"{with_error(scan.mean, scan.mean_error, 5)} {span}"
    }
    if (single := result.window.single_rollout) is None:
        return rows
    mean = with_error(single.mean, single.mean_error, 5)
    rows["window mean of F(T)/T, a single rollout"] = f"{mean}, of the network's mean action"
    mean = with_error(result.window.mean, result.window.mean_error, 5)
    # A deterministic network, such as the conditioned policy, gives the same pulse in every trial.
    is_same = result.window.mean == single.mean
    source = "the same" if is_same else f"the best of {TRIALS} trials"
    rows["window mean of F(T)/T, the network"] = f"{mean}, {source}"
    return rows
