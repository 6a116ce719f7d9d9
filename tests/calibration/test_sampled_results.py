"""Two standard errors of each sampled figure must hold its exact value 90% to 99% of the time."""

import warnings
from collections import defaultdict

import numpy as np
import pytest

import qctrl
from qctrl.problem.early_stop import best_early_stop
from qctrl.report.terminal.time_scan import scan_times
from qctrl.store.formats.result_summary import summarize_result
from tests.combinations.draw import draw_case
from tests.combinations.figures import TRAPEZOID, ExactFigures
from tests.thorough import assert_calibrated, seeds

pytestmark = pytest.mark.slow


def evaluate(problem, pulse, seed):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*short of sampling.error")
        return qctrl.evaluate(problem, pulse, seed=seed)


def gain_deviations(result, exact, exact_of):
    """Yield the name of each gain, how far it is from its exact value, and its error."""
    case = exact.case
    figures = {"objective": lambda one, _: one.information}
    if exact.is_single:
        figures |= {
            "qfi": lambda one, _: one.qfim[0, 0],
            "sensitivity": lambda one, read: 1 / one.sensitivity(read.measurement.effects),
            "window_mean": lambda one, _: TRAPEZOID @ one.window,
        }
        if "readout" in result.baselines.quantities:
            figures["readout"] = lambda one, read: one.sensitivity(read.measurement.effects) ** -2
    for quantity, figure in figures.items():
        comparison = result.compare(quantity)
        if comparison.gain is None or (quantity == "objective" and case.objective == "qfi"):
            continue
        estimates = result.baselines.best(quantity).estimates
        baseline = qctrl.Result(result.problem, estimates.pulse).with_metadata(estimates=estimates)
        other = exact_of(estimates.pulse)
        if exact.is_single or not (exact.is_ill_conditioned or other.is_ill_conditioned):
            miss = comparison.gain - figure(exact, result) / figure(other, baseline)
            yield f"the gain in {quantity}", miss, comparison.gain_error


def deviations(case, problem, exact, exact_of, seed):
    """Yield the name of each figure, how far it is from its exact value, and its error."""
    result = evaluate(problem, case.pulse * case.column_units, seed)
    if not result.estimates.qfi.replicates:
        return  # Discrete noise alone is averaged exactly, and has no error.
    yield from gain_deviations(result, exact, exact_of)
    if not exact.is_single:
        if not exact.is_ill_conditioned:
            miss = result.objective_value - exact.objective_value
            yield "Tr W F⁻¹ or Tr W I⁻¹", miss, result.objective_error
        yield (
            "the Fisher matrix",
            (result.qfim - exact.qfim)[0, 1],
            result.estimates.qfim.error[0, 1],
        )
        return
    yield "F", result.qfi - exact.qfim[0, 0], result.qfi_error
    if case.objective != "qfi":
        miss = result.objective_value - exact.objective_value
        yield f"objective={case.objective}", miss, result.objective_error
    miss = result.sensitivity - exact.sensitivity(result.measurement.effects)
    yield "the sensitivity", miss, result.sensitivity_error
    window = result.window
    yield "the window mean", window.mean - TRAPEZOID @ exact.window, window.mean_error
    yield (
        "the window's edge",
        window.qfi_per_time[0] - exact.window[0],
        window.qfi_per_time_error[0],
    )


def exact_figures_by_pulse(case):
    """Return a function that solves each pulse of the case only once."""
    solved = {}
    return lambda pulse: solved.setdefault(
        pulse.tobytes(), ExactFigures(case, pulse / case.column_units)
    )


def test_every_figure_of_random_problems():
    covered = defaultdict(list)
    for number in seeds(quick=30, thorough=150):
        case = draw_case(10_000 + number, classical_noise=True)
        if len(case.sensor.probe) > 2 and number % 4:
            continue  # Larger systems take much longer, and have the same statistics.
        problem = case.problem()
        exact = ExactFigures(case)
        exact_of = exact_figures_by_pulse(case)
        for seed in seeds(quick=3, thorough=10):
            for name, miss, error in deviations(case, problem, exact, exact_of, seed):
                covered[name].append(abs(miss) <= 2 * error)
    assert len(covered) == 13
    for name, hits in covered.items():
        assert_calibrated(name, hits)


@pytest.mark.parametrize(
    ("noise", "coherence"),
    [
        (qctrl.Static(sigma=0.5), np.exp(-2)),
        (qctrl.Static(sigma=0.05), np.exp(-0.02)),
        (qctrl.OrnsteinUhlenbeck(sigma=0.5, tau=1), np.exp(-0.25 * (3 + np.exp(-4)))),
        (qctrl.SpectralLine(sigma=1, center=1, width=0), np.exp(-2 * np.sin(2) ** 2)),
    ],
    ids=["strong static", "weak static", "ornstein_uhlenbeck", "tone"],
)
def test_free_decay(noise, coherence):
    problem = qctrl.Problem(noise=noise, time={"dt": 1, "total": 4}, sampling={"error": 0.01})
    results = [evaluate(problem, None, seed) for seed in seeds(quick=60, thorough=600)]
    misses = np.array([abs(one.qfi - 16 * coherence**2) / one.qfi_error for one in results])
    assert_calibrated(f"F in {noise!r}", misses <= 2)
    assert misses.max() < 5


def free_decay_problem(total):
    """Return a sensor with F(t) = t² exp(−t²/4), whose control cannot make a sequence."""
    return qctrl.Problem(
        system=qctrl.Qubit(controls=["z"]),
        noise=qctrl.Static(sigma=0.5),
        time={"dt": 1, "total": total, "overhead": 1},
        window={"points": 2},
        sampling={"error": 0.01},
    )


def free_decay_rate(time):
    """Return F(t)/(t + overhead) for `free_decay_problem`. It is highest at t = 2."""
    return time**2 * np.exp(-(time**2) / 4) / (time + 1)


def test_the_early_stop():
    problem = free_decay_problem(total=3)
    covered = defaultdict(list)
    for seed in seeds(quick=60, thorough=600):
        stop = best_early_stop(evaluate(problem, None, seed), is_cfi=False)
        assert stop.time == 2
        for name, estimate, exact in (
            ("F at the early stop", stop.information, 4 / np.e),
            ("the gain over the early stop", stop.gain, free_decay_rate(3) / free_decay_rate(2)),
        ):
            covered[name].append(abs(estimate.value - exact) <= 2 * estimate.error)
    for name, hits in covered.items():
        assert_calibrated(name, hits)


def test_the_time_scan():
    problems = [free_decay_problem(total) for total in (1, 2)]
    covered = defaultdict(list)
    for seed in seeds(quick=60, thorough=600):
        jobs = [("", summarize_result(evaluate(problem, None, seed))) for problem in problems]
        (scan,) = scan_times(jobs, precision=None, shots=1)
        assert scan["best_total"] == 2
        exact = {"best_per_time": 2 / np.e, "best_sensitivity": free_decay_rate(2) ** -0.5}
        for key, value in exact.items():
            covered[key].append(abs(scan[key] - value) <= 2 * scan[f"{key}_error"])
    for key, hits in covered.items():
        assert_calibrated(f"{key} of a time scan", hits)
