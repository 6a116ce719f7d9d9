"""The table that ends a run. Every information in it is over T, and each row says whose it is."""

from __future__ import annotations

from qctrl.core.registry import name_of
from qctrl.problem.objectives.base import Objective
from qctrl.problem.result import Result
from qctrl.problem.window import scan_pulse

# What the value of an objective is, where its name does not say. Tr W F⁻¹ is a variance.
_SYMBOLS = {"cfi": "CFI/T", "qfim": "Tr W F⁻¹"}


def closing_rows(result: Result) -> list[dict[str, str]]:
    """The table's sections, each with its figures by their labels."""
    sections = [_objective(result), _tuning(result)]
    if len(result.problem.unknown_values) == 1:
        sections += [_quantum_information(result), _sensitivity(result), _window(result)]
    sections.append({"stopped": f"{result.stop_reason}, after {result.seconds:.1f} s"})
    return [rows for rows in sections if rows]


def gain(value: float, baseline: float) -> float | None:
    """None where no control gives nothing but rounding errors."""
    return value / baseline if baseline > 1e-12 * value else None


def _objective(result: Result) -> dict[str, str]:
    objective, total, rows = result.problem.objective, result.problem.time.total, {}
    if (name := name_of(objective)) != "qfi":
        value, baseline = result.objective_value, result.objective_no_control
        if type(objective).value is Objective.value:  # It reports its information.
            symbol = _SYMBOLS.get(name, f"objective={name} over T")
            rows = _beside_no_control(symbol, value / total, baseline / total)
        else:
            symbol = _SYMBOLS.get(name, f"objective={name}")
            rows[f"{symbol} of this pulse"] = f"{value:.7g}"
            rows[f"{symbol} with no control"] = f"{baseline:.7g}"
    if objective.penalised:
        rows["score/T of this pulse, after penalties"] = f"{result.score / total:.7g}"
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
        rows["readout axis that attains F"] = ", ".join(f"{x:.4f}" for x in axis.round(4) + 0.0)
    return rows


def _beside_the_sequence(result: Result) -> dict[str, str]:
    baselines = {"with no control": result.baseline}
    if result.sequence is not None and result.sequence.pulse.any():
        baselines[f"of {result.sequence.stop_reason}"] = result.sequence
    factor = gain(result.qfi, max(one.qfi for one in baselines.values()))
    own = _with_error(result) + (f" (gain {factor:.3g}×)" if factor else "")
    rows = {f"F(T)/T {whose}": _with_error(one) for whose, one in reversed(baselines.items())}
    return {"F(T)/T of this pulse": own} | rows


def _with_error(result: Result) -> str:
    error = result.qfi_error / result.problem.time.total
    return f"{result.qfi_per_time:.5g} ± {error:.2g}" if error else f"{result.qfi_per_time:.7g}"


def _sensitivity(result: Result) -> dict[str, str]:
    value, unit = result.problem.units.sensitivity(result.sensitivity) or (result.sensitivity, "")
    return {"sensitivity of this pulse": f"{value:.4g} {unit}".strip()}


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
        f"{symbol} of this pulse": f"{value:.7g}" + (f" (gain {factor:.3g}×)" if factor else ""),
        f"{symbol} with no control": f"{baseline:.7g}",
    }
