"""The table that ends a run. Every information in it is over T, and each row says whose it is."""

from __future__ import annotations

from qctrl.core.registry import name_of
from qctrl.problem.objectives.base import Objective
from qctrl.problem.result import Result
from qctrl.problem.sampling import information
from qctrl.problem.window import scan_pulse

# What the value of an objective is, where its name does not say. These two are variances.
_VARIANCES = {"cfi": "Tr W I⁻¹", "qfim": "Tr W F⁻¹"}
# Bounds that differ by less than this share are the same.
_SAME = 1e-4


def closing_rows(result: Result) -> list[dict[str, str]]:
    """The table's sections, each with its figures by their labels."""
    sections = [_objective(result), _tuning(result)]
    if len(result.problem.unknown_values) == 1:
        sections += [_quantum_information(result), _sensitivity(result), _window(result)]
    else:
        sections.append(_joint_bounds(result))
    sections.append({"stopped": f"{result.stop_reason}, after {result.seconds:.1f} s"})
    return [rows for rows in sections if rows]


def gain(value: float, baseline: float) -> float | None:
    """None where no control gives nothing but rounding errors."""
    return value / baseline if baseline > 1e-12 * value else None


def _objective(result: Result) -> dict[str, str]:
    objective, total, rows = result.problem.objective, result.problem.time.total, {}
    if (name := name_of(objective)) != "qfi":
        value, baseline = result.objective_value, result.objective_no_control
        is_cfi = name == "cfi" and len(result.problem.unknown_values) == 1
        if is_cfi or type(objective).value is Objective.value:  # It reports its information.
            symbol = "CFI/T" if is_cfi else f"objective={name} over T"
            rows = _beside_no_control(symbol, value / total, baseline / total)
        else:
            symbol = _VARIANCES.get(name, f"objective={name}")
            rows[f"{symbol} of this pulse"] = f"{value:.7g}"
            rows[f"{symbol} with no control"] = f"{baseline:.7g}"
        if result.has_own_measurement:  # It was made for this pulse, and is no fair baseline.
            rows = {f"{symbol} of this pulse and measurement": f"{value / total**is_cfi:.7g}"}
    if objective.penalised:
        rows["score/T of this pulse, after penalties"] = f"{result.score / total:.7g}"
    return rows


def what_a_lab_can_reach(result: Result) -> str | None:
    """For several unknowns."""
    quantum, holevo, nagaoka, _ = result.joint_bounds
    if quantum is None:
        return None
    if nagaoka is None:
        return "A lab that measures each shot on its own may not reach these bounds."
    if nagaoka <= (1 + _SAME) * quantum:
        return "The three bounds agree: measuring each shot on its own need cost nothing."
    joint = (
        ""
        if holevo is None or holevo >= (1 - _SAME) * nagaoka
        else "; Holevo's needs joint measurements of many shots"
    )
    return f"A lab that measures each shot on its own can at best reach Nagaoka–Hayashi{joint}."


def _joint_bounds(result: Result) -> dict[str, str]:
    *values, left_out = result.joint_bounds
    labels = ("Tr W F⁻¹ of this pulse", "Holevo bound", "Nagaoka–Hayashi bound")
    rows = {
        label: f"left out: {left_out}" if value is None else f"{value:.6g}"
        for label, value in zip(labels, values, strict=True)
    }
    if name_of(result.problem.objective) == "qfim":
        del rows[labels[0]]
    if result.qfi_error:
        share = result.qfi_error / float(information(result.problem, result._final))
        rows["standard error from sampling"] = f"{share:.2%}"
    return rows


def _tuning(result: Result) -> dict[str, str]:
    if not (figures := result.tuning):
        return {}
    before = figures["objective_of_guess"]
    true_gain = gain(result.objective_value, before)
    measured = f"{figures['measured_gain']:.3g} ± {figures['measured_gain_error']:.2g}"
    if figures["measured_gain_error"] >= figures["measured_gain"]:
        measured = f"at least about {figures['measured_gain']:.2g}"
    return {
        "CFI/T of the model's pulse on the device": f"{before / result.problem.time.total:.7g}",
        "gain over that, as the tuner measured it": measured
        + (f" (truly {true_gain:.3g})" if true_gain else ""),
        "shots": f"{figures['shots']:,}",
    }


def _quantum_information(result: Result) -> dict[str, str]:
    total = result.problem.time.total
    rows = _beside_no_control("F(T)/T", result.qfi_per_time, result.qfi_no_control / total)
    if result.sequence is not None or result.qfi_error:
        rows = _beside_the_sequence(result)
    if result.qfi_bound is not None:
        rows["F(T)/T bound for any control"] = f"{result.qfi_bound / total:.5g}"
    elif result.bound_left_out is not None:
        rows["F(T)/T bound for any control"] = result.bound_left_out
    if (axis := result.measurement.axis) is not None:
        is_ideal = result.measurement.before_readout is None and not result.has_own_measurement
        rows["readout axis that attains F" if is_ideal else "best readout axis"] = ", ".join(
            f"{x:.4f}" for x in axis.round(4) + 0.0
        )
    return rows


def _beside_the_sequence(result: Result) -> dict[str, str]:
    baselines = {"with no control": result.baseline}
    if result.sequence is not None and result.sequence.pulse.any():
        baselines[f"of {result.sequence.stop_reason}"] = result.sequence
    factor = gain(result.qfi, max(one.qfi for one in baselines.values()))
    own = _with_error(result) + _as_gain(factor)
    rows = {f"F(T)/T {whose}": _with_error(one) for whose, one in reversed(baselines.items())}
    return {"F(T)/T of this pulse": own} | rows


def _as_gain(factor: float | None) -> str:
    return f" (gain {factor:{'.3g' if factor < 100 else ',.0f'}}×)" if factor else ""


def _with_error(result: Result) -> str:
    error = result.qfi_error / result.problem.time.total
    return f"{result.qfi_per_time:.5g} ± {error:.2g}" if error else f"{result.qfi_per_time:.7g}"


def _sensitivity(result: Result) -> dict[str, str]:
    value, unit = result.problem.units.sensitivity(result.sensitivity) or (result.sensitivity, "")
    problem, rows = result.problem, {}
    if problem.fixed_measurement is None and not problem.readout.is_perfect:
        rows["CFI/T through the readout"] = (
            f"{result.readable_information / problem.time.total:.7g}"
        )
    return rows | {"sensitivity of this pulse": f"{value:.4g} {unit}".strip()}


def _window(result: Result) -> dict[str, str]:
    window = result.window
    own = window if result.policy is None else scan_pulse(result.problem, result.pulse, result.seed)
    span = f"over {window.omega[0]:.5g} to {window.omega[-1]:.5g}"
    rows = {"window mean of F(T)/T, this pulse": f"{own.mean:.5g} {span}"}
    if result.policy is not None:
        rows["window mean of F(T)/T, the network"] = (
            f"{window.mean:.5g}, with a pulse for each value"
        )
    return rows


def _beside_no_control(symbol: str, value: float, baseline: float) -> dict[str, str]:
    factor = gain(value, baseline)
    return {
        f"{symbol} of this pulse": f"{value:.7g}" + _as_gain(factor),
        f"{symbol} with no control": f"{baseline:.7g}",
    }
