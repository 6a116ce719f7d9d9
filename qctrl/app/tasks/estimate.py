"""`task=estimate`: simulate the adaptive experiment with each kind of pulse."""

import dataclasses
import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from qctrl.api import optimize
from qctrl.app.folder_claim import check_folders, is_finished
from qctrl.app.job import Job, Task
from qctrl.app.naming import problem_of_run
from qctrl.app.recording import open_run, publish, save_plot, skip_finished_job
from qctrl.app.stopping import deferred_signals
from qctrl.core.activity import activity
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.processes import free_cores
from qctrl.core.registry import register
from qctrl.core.settings import Count, Fraction, Text, as_list
from qctrl.lab.estimation.adapted_time_rule import AdaptedTimeRule, sensing_steps
from qctrl.lab.estimation.estimator import SAMPLING_LIMITED
from qctrl.lab.estimation.gain import MAX_AMBIGUOUS, Baselines, Gain, baselines_of, gain_of
from qctrl.lab.estimation.rule import check_estimable
from qctrl.lab.estimation.simulation import Performance, simulate, simulated_lab
from qctrl.lab.estimation.whole_pulse_rule import WholePulseRule, check_fringes
from qctrl.lab.estimation.workers import run_in_processes
from qctrl.parsing.quantities import PositiveTime
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.report.terminal import console
from qctrl.store.formats import run_folder
from qctrl.store.formats.config_file import load_config
from qctrl.store.formats.files import write_csv
from qctrl.store.formats.pulse_file import load_pulse
from qctrl.store.mlflow.lookup import find_folder

# From this many trials on, it pays to start a process for each kind of pulse.
_MIN_TRIALS_FOR_WORKERS = 200


@register("estimate")
class EstimateTask(Task):
    """Simulate many adaptive experiments with each kind of pulse, and compare their errors."""

    run: Annotated[tuple[Text, ...] | None, BeforeValidator(as_list)] = None
    """Runs whose policies or pulses to compare. Default: design some here."""
    shots: Annotated[Count, Field(ge=1, le=10**12)] = 10_000
    """The number of shots in one trial."""
    trials: Annotated[Count, Field(ge=2, le=10**6)] = 1000
    """The number of simulated experiments, each with its own true value."""
    adapt_time: bool = False
    """Choose each round's sensing time too. It compares the baselines with the pulses of `run`."""
    total_time: PositiveTime | None = None
    """With `adapt_time`, the duration of one trial. Default: that of `shots` whole shots."""
    truth_range: Fraction = 0.9
    """The middle part of the window that true values are drawn from; the prior is all of it.

    Without control, the two edges of the default window are a whole fringe apart and look alike.
    The few trials there would make up nearly all of its error, and flatter the other pulses.
    """

    def inherited_settings(self, tracking_uri: str | None) -> Mapping[str, Any]:
        return problem_of_run(self.run[0], tracking_uri) if self.run else {}

    def execute(self, job: Job) -> float:
        problem = job.problem
        check_estimable(problem)
        budget = self._budget(problem)
        folders = [find_folder("task.run", run, job.options.tracking.uri) for run in self.run or ()]
        given = dict(_given_source(job, index, folder) for index, folder in enumerate(folders, 1))
        check_folders(job)
        if is_finished(job.folder):
            return skip_finished_job(job)
        with (
            open_run(job) as run,
            deferred_signals() as stop,
            activity("designing pulses and simulating experiments"),
        ):

            def check_stop(*_: object) -> None:
                job.stop_if_asked(stop)

            started = time.perf_counter()
            baselines = baselines_of(problem)
            sources = self._sources(job, baselines, given, check_stop)
            performances = self._simulate(job, sources, budget, check_stop)
            gain = gain_of(performances, baselines)
            # The score is the information that the best error implies for one whole shot.
            shots = budget / (problem.time.total + problem.time.overhead)
            score = max(1 / (shots * performance.mse[-1]) for performance in performances.values())
            _save(job, performances, gain, score, time.perf_counter() - started, run and run.id)
            publish(job, run)
        _warn_of_limits(problem, performances)
        if job.sweep is None:
            from qctrl.report.plots.estimation import describe_gain, estimation_table

            console.output().print(estimation_table(performances))
            console.say(describe_gain(gain))
            console.print_next_steps(job.folder, job.store, resumable=False)
        return float(score / job.problem.time.total)

    def _sources(
        self, job: Job, baselines: Baselines, given: Mapping[str, Policy | Array], check_stop: Any
    ) -> Iterator[tuple[str, Any]]:
        """Yield each pulse or policy to compare with its label, designing it when its turn comes.

        Under classical noise a design takes long, so at most one is made.
        """
        problem = job.problem
        options = {"seed": job.options.seed, "progress": check_stop}
        measured = problem.fixed_measurement is not None
        pointwise = problem if measured else problem.replace(objective="qfi")
        designs_all = not self.adapt_time and not problem.dynamics.is_sampled
        yield from baselines.pulses.items()
        if designs_all or not (self.adapt_time or given):
            yield "grape", optimize(pointwise, **options).pulse
        if designs_all:
            robust = problem.replace(objective="robust", readout={})
            yield "robust", optimize(robust, **options).pulse
        yield from given.items()
        if designs_all and not given:
            yield "conditioned", optimize(pointwise, "conditioned", **options).policy

    def _simulate(
        self,
        job: Job,
        sources: Iterator[tuple[str, Any]],
        budget: float,
        check_stop: Callable[[], None],
    ) -> dict[str, Performance]:
        """Return the performance of each source. It does not depend on the number of cores."""
        seed = job.options.seed
        names = []

        def simulations() -> Iterator[Callable[..., Performance]]:
            for name, source in sources:
                names.append(name)
                if job.sweep is None:
                    console.say(f"simulating {self.trials:,} experiments: {name}")
                rule = (AdaptedTimeRule if self.adapt_time else WholePulseRule)(job.problem, source)
                check_stop()
                lab = simulated_lab(rule, budget, seed)
                yield partial(simulate, rule, budget, self.trials, self.truth_range, seed, lab=lab)

        if free_cores() > 1 and self.trials >= _MIN_TRIALS_FOR_WORKERS:
            performances = run_in_processes(simulations(), min(free_cores(), 4), check_stop)
        else:
            performances = [simulation(tick=check_stop) for simulation in simulations()]
        return dict(zip(names, performances, strict=True))

    def _budget(self, problem: Problem) -> float:
        """Return the duration of one trial, after checking that the trials can be run."""
        time = problem.time
        if not self.adapt_time:
            if self.total_time is not None:
                raise InputError(f"task.total_time={self.total_time:g} needs task.adapt_time=true")
            check_fringes(problem)
        else:
            sensing_steps(problem)
        budget = self.total_time or self.shots * (time.total + time.overhead)
        if budget < time.dt + time.overhead:
            raise InputError(
                f"task.total_time={budget:g} must be at least one shot: time.dt + time.overhead = "
                f"{time.dt + time.overhead:g}"
            )
        return budget


def _given_source(job: Job, number: int, folder: Path) -> tuple[str, Policy | Array]:
    """Return a label for the run in `folder`, and its policy or else its pulse."""
    policy = run_folder.load_result(folder).policy
    if policy is not None:
        policy.check_fits(job.problem)
        policy.check_window(job.problem)
    config_file = folder / run_folder.CONFIG_FILE
    config = load_config(config_file) if config_file.exists() else {}
    algo = config.get("algo", {}).get("name", "pulse" if policy is None else "policy")
    return f"{algo} from run {number}", policy or load_pulse(folder, job.problem)


def _warn_of_limits(problem: Problem, performances: Mapping[str, Performance]) -> None:
    """Warn where something other than the shot noise sets the error."""
    for name, performance in performances.items():
        shots = performance.shots[-1]
        if performance.effective_shots < SAMPLING_LIMITED * shots:
            console.warn(
                f"{name}: the sampling of the classical noise limits the precision, and "
                f"{shots:,.0f} shots count as {performance.effective_shots:,.0f}. All trials share "
                "that error, so the stated errors leave it out; lower "
                f"sampling.error={problem.sampling.error:g} to sample for longer"
            )
        if performance.ambiguous > MAX_AMBIGUOUS:
            console.warn(
                f"{name}: in {performance.ambiguous:.0%} of the trials, separate values fit the "
                "counts equally well, and that sets the error; narrow "
                f"window.half_width={problem.window_offsets[-1]:.3g}"
            )


def _save(
    job: Job,
    performances: Mapping[str, Performance],
    gain: Gain | str,
    score: float,
    seconds: float,
    run_id: Any,
) -> None:
    """Write the error curves to the job's folder as a CSV file, a plot and `result.json`."""
    curves = {
        name: {
            key: np.asarray(value).tolist()
            for key, value in dataclasses.asdict(performance).items()
        }
        for name, performance in performances.items()
    }
    columns = {"shots": next(iter(curves.values()))["shots"]}
    columns |= {
        f"{name} {key}": curve[key]
        for name, curve in curves.items()
        for key in ("mse", "mse_error", "cramer_rao")
    }
    columns["time"] = next(iter(curves.values()))["time"]
    if any(curve["shots"] != columns["shots"] for curve in curves.values()):
        del columns["shots"]
        columns |= {f"{name} shots": curve["shots"] for name, curve in curves.items()}
    write_csv(job.folder / run_folder.ESTIMATES_FILE, columns)
    with console.optional_plot(run_folder.FIGURE_FILE):
        from qctrl.report.plots.estimation import estimation_chart

        save_plot(job.folder, estimation_chart(performances, job.name, job.problem))
    summary = {
        "estimation": curves,
        "estimation_gain": gain._asdict() if isinstance(gain, Gain) else None,
        "score": float(score),
        "stop_reason": "finished",
        "seconds": seconds,
        "seed": job.options.seed,
        "problem": job.problem.spec(),
    }
    run_folder.write_summary(job.folder, summary, "FINISHED", run_id)
