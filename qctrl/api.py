"""The public functions. Each checks its arguments, and then calls the layers below."""

from __future__ import annotations

import importlib.util
import os
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from qctrl.algos.base import Algorithm, Progress
from qctrl.algos.diagnostics import with_warnings
from qctrl.core.arguments import check_real, checks_types, wrong_type
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief, missing_extra
from qctrl.core.registry import REGISTRIES, name_of
from qctrl.core.settings import PositiveCount, Real, Seed, Settings, converted
from qctrl.lab.export.exporting import Export, ExportWarning, make_export
from qctrl.lab.export.instrument import Instrument
from qctrl.lab.fitting.procedure import run_fit
from qctrl.lab.fitting.request import Request
from qctrl.lab.fitting.result import Fit
from qctrl.lab.fitting.scan import Scan
from qctrl.problem.display import Renderers, set_renderers
from qctrl.problem.fit_warnings import FitWarning
from qctrl.problem.policy import TRIALS, Policy
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.simulator import EXACT_TOLERANCE
from qctrl.report import notebook
from qctrl.report.terminal import console
from qctrl.report.terminal.waiting import showing_activity
from qctrl.runner.optimization import Optimization
from qctrl.store.formats.export_file import check_is_free, save_export

if TYPE_CHECKING:
    import torch

# `Result` and `Problem` lie below `report`, so they get their plots and tables from here.
set_renderers(
    Renderers(
        plot_result=notebook.plot,
        result_html=notebook.result_table,
        problem_html=notebook.problem_table,
        plot_fit=notebook.plot_fit,
        fit_html=notebook.fit_table,
    )
)

Trials = Annotated[PositiveCount, Field(le=1_000_000)]
_TOLERANCE_RANGE = (1e-12, 1e-2)


class _RandomArguments(Settings):
    """A schema that validates the arguments `seed` and `trials`."""

    seed: Seed
    trials: Trials = 1


class _ToleranceArgument(Settings):
    """A schema that validates the argument `tolerance`."""

    tolerance: Annotated[Real, Field(ge=_TOLERANCE_RANGE[0], le=_TOLERANCE_RANGE[1])]


def _checked_tolerance(tolerance: Any) -> float:
    """Return `tolerance` as a valid float. A plain float in range skips the slower schema."""
    if type(tolerance) is float and _TOLERANCE_RANGE[0] <= tolerance <= _TOLERANCE_RANGE[1]:
        return tolerance
    return _ToleranceArgument(tolerance=tolerance).tolerance


@checks_types("problem", "checkpoint")
def optimize(
    problem: Problem,
    algo: str | Algorithm = "grape",
    *,
    seed: int = 0,
    guess: Any = None,
    progress: Callable[[Progress], None] | bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Result:
    """Search for the pulse with the highest score, by the algorithm `algo` with its `settings`.

    Args:
        problem: the sensor, and what its pulses are scored by.
        algo: a name such as "grape" or "a3c_ppo", or an `Algorithm`.
        seed: the seed of every random choice.
        guess: a pulse (steps, columns) for GRAPE to start from, or a `Result`, which may have
            another `time.dt`.
        progress: True shows a progress line. A function is called with each `Progress`.
        checkpoint: a file that is kept up to date, and is resumed from if it exists.
        settings: the keys of `algo`. Here `init_policy` may also be a `Policy`.

    A `TrainingError` or `KeyboardInterrupt` carries the best result so far as `.result`.

    Examples:
        >>> result = optimize(Problem(time={"dt": 1, "total": 10}), "grape", starts=64)
        >>> round(result.qfi_per_time, 3), result.stop_reason
        (4.303, 'converged')
    """
    if not callable(progress) and not isinstance(progress, int | np.bool_ | None):
        raise InputError(f"progress={brief(progress)} must be True, False or a function")
    policy = settings.get("init_policy")
    if isinstance(policy, Policy):
        settings["init_policy"] = None
    else:
        policy = None
    with problem.units.converting():
        if isinstance(algo, str):
            algorithm = REGISTRIES["algo"].build({"name": algo, **settings})
        else:
            algorithm = REGISTRIES["algo"].build(algo).replace(**settings)
    file = None if checkpoint is None else Path(checkpoint)
    run = Optimization(
        problem,
        algorithm,
        _RandomArguments(seed=seed).seed,
        guess,
        resume_from=file,
        initial_policy=policy,
    )
    if callable(progress) or not progress:
        return run.run(progress if callable(progress) else None, checkpoint=file)
    with showing_activity(), console.progress(name_of(algorithm), problem) as show:
        return run.run(show, checkpoint=file)


@checks_types("problem")
def evaluate(problem: Problem, pulse: Any = None, *, seed: int = 0) -> Result:
    """Simulate a pulse, and return its `Result`.

    Args:
        problem: the sensor, and what its pulses are scored by.
        pulse: an array (steps, columns). Default: no control.
        seed: the seed of the realisations of any classical noise.

    Examples:
        >>> round(evaluate(Problem(noise="none", time={"total": 5})).qfi, 9)  # F = T²
        25.0
    """
    pulse = problem.no_control() if pulse is None else problem.checked_pulse(pulse).copy()
    return with_warnings(Result(problem, pulse, "evaluated", seed=_RandomArguments(seed=seed).seed))


def score_and_gradient(
    problem: Problem, pulse: Any, *, tolerance: float = EXACT_TOLERANCE
) -> tuple[Any, Array]:
    """Return the score, which is F(T) for `objective=qfi`, and its exact gradient by the pulse.

    Args:
        problem: the sensor, and what its pulses are scored by.
        pulse: (steps, columns), or a batch (pulses, steps, columns), which gives an array of
            scores. A batch is faster for each pulse, and a large one uses all free cores.
        tolerance: for a shaped pulse, about the largest relative error of F. Looser is quicker.

    Under classical noise the score uses one fixed set of `sampling.members` realisations, which an
    optimiser can overfit. So check the final pulse with `evaluate`, which draws new ones. For the
    worst case of `objective=robust`, the score is the power mean of order −300, which is just above
    the minimum.

    Examples:
        >>> score, gradient = score_and_gradient(Problem(), np.full((100, 3), 0.1))
        >>> gradient.shape
        (100, 3)
    """
    # The decorator, or even isinstance, would add noticeably to a call of a few microseconds.
    if type(problem) is not Problem and not isinstance(problem, Problem):
        raise wrong_type("problem", problem, Problem)
    simulator = (
        problem.simulator
        if tolerance is EXACT_TOLERANCE
        else problem.simulator_at(_checked_tolerance(tolerance))
    )
    pulses = problem.checked_pulse(pulse, batch=True)
    if problem.dynamics.sources:
        simulator = simulator.resolved_for(pulses)
    if pulses.ndim == 3:
        return simulator.gradient(pulses)[:2]
    scores, gradients, _ = simulator.gradient(pulses[None])
    return scores.item(), gradients[0]


def torch_score(
    problem: Problem, pulses: Any, *, tolerance: float = EXACT_TOLERANCE
) -> torch.Tensor:
    """Return the score of `score_and_gradient` as a tensor, which torch can differentiate once.

    Args:
        problem: the sensor, and what its pulses are scored by.
        pulses: a real tensor (steps, columns), or a batch (pulses, steps, columns). The score has
            its dtype and device, and is computed in float64 on the CPU. The bounds of
            `problem.pulse` are not applied, so keep to them in your parametrisation.
        tolerance: for a shaped pulse, about the largest relative error of F.

    Examples:
        >>> import torch
        >>> pulse = torch.full((100, 3), 0.1, requires_grad=True)
        >>> torch_score(Problem(), pulse).backward()
        >>> pulse.grad.shape
        torch.Size([100, 3])
    """
    import torch

    from qctrl.algos.torch_score import differentiable_score

    if not isinstance(problem, Problem):
        raise wrong_type("problem", problem, Problem)
    if not isinstance(pulses, torch.Tensor):
        pulses = torch.tensor(problem.checked_pulse(pulses, "pulses", batch=True))
    if not pulses.is_floating_point():
        raise InputError(f"pulses has the dtype {pulses.dtype}, but must hold real floats")
    return differentiable_score(partial(score_and_gradient, problem, tolerance=tolerance), pulses)


@checks_types("policy", "problem")
def generate(
    policy: Policy,
    omega: float | str | None = None,
    *,
    problem: Problem | None = None,
    trials: int = TRIALS,
    seed: int = 0,
) -> Result:
    """Return the best of `trials` pulses from a trained network, with no further training.

    Args:
        policy: the network, from `Result.policy` or `load_policy`.
        omega: a new value of the unknown parameter, whatever its name.
        problem: a problem to use in place of the one that the policy was trained on. It must have
            the same controls, pulse shape and time grid.
        trials: how many pulses to choose from.
        seed: the seed of the trials.
    """
    started = time.perf_counter()
    checked = _RandomArguments(seed=seed, trials=trials)
    problem = policy.problem if problem is None else problem
    policy.check_fits(problem)
    if omega is not None:
        problem = problem.at(omega)
    for name, value in problem.unknown_values.items():
        policy.check_range(name, value)
    no_offset = np.zeros((1, len(problem.dynamics.unknowns)))
    pulse = policy.best_pulses(problem, no_offset, checked.trials, checked.seed)[0]
    seconds = time.perf_counter() - started
    return with_warnings(
        Result(problem, pulse, "generated", policy, seconds=seconds, seed=checked.seed)
    )


@checks_types("problem")
def fit(
    problem: Problem,
    scans: Sequence[Scan],
    *,
    noise: Any = None,
    free: Sequence[str] | None = None,
) -> Fit:
    """Fit a noise model to measured scans, by weighted least squares. No starting guess is needed.

    The Rabi rate, the detuning of a Ramsey scan and the contrast are fitted too, where the scans
    show them.

    Args:
        problem: a sensor with two levels. The scans are taken on resonance and without its signal.
        scans: the measured curves, from `Scan` or `load_scan`.
        noise: the models to fit. Default: those of `problem`. "auto" chooses the simplest sum of
            built-in models that explains the scans.
        free: the names of the only parameters that may vary, such as "spectral_line.sigma".

    Examples:
        >>> times = np.linspace(1, 40, 20)
        >>> echo = Scan(sequence="hahn", times=times, values=np.exp(-times / 20), errors=0.01)
        >>> found = fit(Problem(), [echo], noise={"name": "relaxation", "t2": 1})
        >>> round(found.values["relaxation.t2"], 2)
        20.0
    """
    found = run_fit(Request(problem, scans, noise, free))
    for text in found.warnings:
        warnings.warn(text, FitWarning, stacklevel=3)
    return found


@checks_types("result", "folder", "name", "rabi_fit")
def export(
    result: Result,
    instrument: str | Instrument,
    folder: str | os.PathLike[str] | None = None,
    *,
    name: str = "pulse",
    rabi_fit: Fit | None = None,
    **settings: Any,
) -> Export:
    """Make the files with which an instrument plays a result's pulse, and simulate what they play.

    A pulse that the instrument cannot play is refused. It is never clipped or rescaled.

    Args:
        result: the result whose pulse is exported.
        instrument: "awg", "zurich", "qua", "qudi" or "pulse_streamer", or an `Instrument`.
        folder: where to write the files and `export.json`. Default: they are only returned.
        name: the name of the pulse in the files. Only its letters and digits are kept.
        rabi_fit: a fit whose Rabi rate gives the instrument's `full_scale`.
        settings: the keys of `instrument`.

    Examples:
        >>> problem = load_problem("system.probe=[1,0]", "objective=cfi", "objective.povm=Z")
        >>> result = evaluate(problem, np.full((100, 3), 0.1))
        >>> played = export(result, "awg", sample_rate=40, full_scale=4)
        >>> list(played.files), played.controls.shape, abs(played.loss) < 1e-9
        (['samples.csv'], (400, 3), True)
    """
    with result.problem.units.converting():
        if isinstance(instrument, str):
            chosen = REGISTRIES["instrument"].build({"name": instrument, **settings})
        else:
            chosen = converted(REGISTRIES["instrument"].build(instrument)).replace(**settings)
    if folder is not None:
        check_is_free(Path(folder))
    exported = make_export(result, chosen, name, None if rabi_fit is None else rabi_fit.problem)
    if folder is not None:
        save_export(Path(folder), exported)
    for text in exported.warnings:
        warnings.warn(text, ExportWarning, stacklevel=3)
    return exported


@checks_types("overrides", "config_dir")
def load_problem(*overrides: str, config_dir: str | os.PathLike[str] | None = None) -> Problem:
    """Return the problem that the command line would build.

    Args:
        overrides: command-line arguments, such as "noise=emission" or "time.total=5".
        config_dir: a folder of your own YAML files, as for `--config-dir`.

    Examples:
        >>> load_problem("experiment=emission_coarse", "noise.gamma_plus=0.2").time.steps
        20
    """
    from qctrl.config.composition import compose_problem

    return compose_problem(overrides, config_dir)


@checks_types("problem")
def gym_environment(problem: Problem, *, action_range: float = 4.0) -> Any:
    """Return the problem as a Gymnasium environment, which needs the `gym` extra.

    An episode builds one pulse: an action (columns,) is one of its steps, and the rewards add up to
    the score divided by a constant.

    Args:
        problem: the sensor, and what its pulses are scored by.
        action_range: an action of ±1 is this many times the natural size of a control, or its
            bound if that is less. With `math.inf`, actions span the bounds.
    """
    check_real("action_range", action_range)
    if importlib.util.find_spec("gymnasium") is None:
        raise InputError(missing_extra("qctrl.gym_environment", "gym"))
    from qctrl.algos.rl.gym import PulseEnv

    return PulseEnv(problem, action_range)
