"""Builds the contents of `result.json` from a `Result`.

Users' programs read these keys, so their names must not change. A key that does not apply to a
result is left out, and an infinite value is written as null.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qctrl.core.registry import name_of
from qctrl.parsing.operators import as_nested_lists
from qctrl.parsing.packing import packed
from qctrl.problem.result import Result
from qctrl.quantum.matrices import MAX_LEVELS_WITH_JUMPS
from qctrl.quantum.measurement import Measurement
from qctrl.store.formats.stored_gains import finite_or_none, summarize_gains


def summarize_result(result: Result) -> dict[str, Any]:
    """Return the result's values as plain data, in the order in which `result.json` lists them."""
    problem = result.problem
    has_one_unknown = len(problem.dynamics.unknowns) == 1
    is_sampled = problem.dynamics.is_sampled
    summary = _summarize_qfi(result) if has_one_unknown else _summarize_qfim(result, is_sampled)
    in_units = problem.units.sensitivity(result.sensitivity)
    sequence = result.baselines.sequence("qfi" if has_one_unknown else None)
    summary |= {
        "qfi_error": result.qfi_error,
        "sensitivity": finite_or_none(result.sensitivity),
        **_omit_none(
            sensitivity_in_units=in_units and finite_or_none(in_units[0]),
            sensitivity_unit=in_units and in_units[1],
            sequence=sequence and sequence.name,
        ),
        **summarize_gains(result),
        "objective": _summarize_objective(result),
        "score": result.score,
        "unknowns": problem.unknown_values,
        "stop_reason": result.stop_reason,
        "seconds": result.seconds,
        "seed": result.seed,
    }
    if has_one_unknown:
        summary["window"] = _summarize_window(result)
        summary["trajectory"] = _summarize_trajectory(result)
    summary |= _summarize_bayes(result)
    if is_sampled:
        _add_standard_errors(summary, result)
    if problem.fit is not None:
        summary |= _summarize_fit_errors(result)
    return summary | _omit_none(
        tuning={name: finite_or_none(value) for name, value in result.tuning.items()} or None,
        problem=problem.spec(),
        given_problem=result.given and result.given.spec(),
    )


def _summarize_qfi(result: Result) -> dict[str, Any]:
    """Return the QFI of a single unknown, its baselines and bound, and the measurement."""
    sequence = result.baselines.sequence("qfi")
    return {
        "qfi": result.qfi,
        "qfi_per_time": result.qfi_per_time,
        "qfi_no_control": result.qfi_no_control,
        **_omit_none(
            qfi_bound=result.qfi_bound,
            qfi_bound_left_out=result.bound_left_out,
            qfi_sequence=sequence and float(sequence.estimates.qfi.value),
        ),
        "measurement": _summarize_measurement(result.measurement),
    }


def _summarize_qfim(result: Result, is_sampled: bool) -> dict[str, Any]:
    """Return the QFI matrix of several unknowns, their bounds, and any fixed measurement."""
    summary = {"qfim": result.qfim.tolist()} | _omit_none(
        qfim_error=result.estimates.qfim.error.tolist() if is_sampled else None,
        holevo_bound=result.holevo_bound,
        nagaoka_hayashi_bound=result.nagaoka_hayashi_bound,
        bounds_left_out=result.joint_bounds.left_out,
    )
    if result.problem.fixed_measurement:
        summary["measurement"] = _summarize_measurement(result.measurement)
    return summary


def _summarize_objective(result: Result) -> dict[str, Any]:
    """Return the objective's name, and its value with and without control."""
    return {
        "name": name_of(result.problem.objective),
        "value": finite_or_none(result.objective_value),
        "no_control": finite_or_none(result.objective_no_control),
        "information": float(result.estimates.objective_information.value),
        **_omit_none(blind_spot=result.blind_spot),
    }


def _summarize_bayes(result: Result) -> dict[str, Any]:
    """Return the Van Trees bound and the estimate for each outcome, if there is a prior."""
    if (estimation := result.bayesian_estimation) is None:
        return {}
    bound = estimation.van_trees_bound(result.shots)
    probabilities, estimates = estimation.outcomes
    return _omit_none(
        van_trees_bound=float(bound.value),
        van_trees_bound_error=float(bound.error) if result.problem.dynamics.is_sampled else None,
        shots=result.shots,
        outcome_probabilities=probabilities,
        outcome_estimates=estimates,
    )


def _summarize_window(result: Result) -> dict[str, Any]:
    """Return F(T)/T across the window of parameter values, and its means."""
    half_widths, means = result.window.mean_by_half_width()
    window = {
        "mean": result.window.mean,
        "omega": result.window.omega.tolist(),
        "qfi_per_time": result.window.qfi_per_time.tolist(),
        "delta_omega": half_widths.tolist(),
        "mean_by_delta_omega": means.tolist(),
    }
    if (single_rollout := result.window.single_rollout) is not None:
        window |= {
            "mean_fixed_pulse": result.fixed_pulse_window.mean,
            "mean_single_rollout": single_rollout.mean,
            "qfi_per_time_single_rollout": single_rollout.qfi_per_time.tolist(),
        }
    return window


def _summarize_trajectory(result: Result) -> dict[str, Any]:
    """Return the QFI at the end of each time step, with and without control, and its bound."""
    return {
        "t": result.problem.time.edges[1:].tolist(),
        "qfi": result.qfi_trajectory.tolist(),
        "qfi_no_control": result.no_control_trajectory.tolist(),
        **_omit_none(qfi_bound=result.bound_trajectory),
    }


def _add_standard_errors(summary: dict[str, Any], result: Result) -> None:
    """Add the standard error of each Monte Carlo value, under its key with `_error` appended."""
    problem = result.problem
    errors = {"sensitivity": result.sensitivity_error}
    errors["score"] = float(result.estimates.objective_information.error)
    if in_units := problem.units.sensitivity(result.sensitivity_error):
        errors["sensitivity_in_units"] = in_units[0]
    if "window" in summary:
        errors["qfi_per_time"] = result.qfi_error / problem.time.total
        errors["qfi_no_control"] = result.baseline.qfi_error
        if (sequence := result.baselines.sequence("qfi")) is not None:
            errors["qfi_sequence"] = float(sequence.estimates.qfi.error)
        single_rollout = result.window.single_rollout
        summary["window"] |= _omit_none(
            mean_error=result.window.mean_error,
            qfi_per_time_error=result.window.qfi_per_time_error,
            mean_fixed_pulse_error=result.policy and result.fixed_pulse_window.mean_error,
            mean_single_rollout_error=single_rollout and single_rollout.mean_error,
        )
    else:
        _, holevo_error, nagaoka_hayashi_error = result.estimates.joint_bound_errors
        errors["holevo_bound"] = holevo_error
        errors["nagaoka_hayashi_bound"] = nagaoka_hayashi_error
    summary |= {
        f"{key}_error": finite_or_none(error) for key, error in errors.items() if key in summary
    }
    summary["objective"] |= {
        "value_error": finite_or_none(result.objective_error),
        "no_control_error": finite_or_none(result.baseline.objective_error),
        "information_error": finite_or_none(errors["score"]),
    }


def _summarize_fit_errors(result: Result) -> dict[str, Any]:
    """Return the error of the sensitivity on a fitted model, its two parts, and the warnings."""
    in_units = result.problem.units.sensitivity(result.sensitivity_error)
    errors = _omit_none(
        sensitivity_error=result.sensitivity_error,
        sensitivity_in_units_error=in_units and in_units[0],
        sensitivity_sampling_error=result.sensitivity_sampling_error,
        sensitivity_fit_error=result.sensitivity_fit_error,
    )
    finite = {key: finite_or_none(error) for key, error in errors.items()}
    return finite | {"fit_warnings": result.fit_warnings}


def _summarize_measurement(measurement: Measurement) -> dict[str, Any]:
    """Return a measurement as plain data: its basis and any Bloch axis, or else its effects.

    In a large system, the basis is packed and the effects are left out.
    """
    basis = measurement.basis
    if basis is not None and len(basis) > MAX_LEVELS_WITH_JUMPS:
        return {"basis": packed(basis)}
    if basis is None and measurement.levels <= MAX_LEVELS_WITH_JUMPS:
        return {"effects": as_nested_lists((measurement.before_readout or measurement).effects)}
    return _omit_none(axis=measurement.axis, basis=basis)


def _omit_none(**values: Any) -> dict[str, Any]:
    """Return the keyword arguments that are not None, with arrays converted to plain data."""
    return {
        name: as_nested_lists(value) if isinstance(value, np.ndarray) else value
        for name, value in values.items()
        if value is not None
    }
