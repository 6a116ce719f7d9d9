"""`task=tune`: the tuner's loop, against a simulated device."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from qctrl.algos.base import Progress
from qctrl.app.job import Job, Task
from qctrl.app.naming import problem_of_run
from qctrl.app.recording import record
from qctrl.core.registry import register
from qctrl.core.settings import Text
from qctrl.lab.tuning.device import check_same_interface, tuning
from qctrl.lab.tuning.tuner import ROUNDS, Shots, Tuner
from qctrl.problem.cut_off import warn_if_cut_off
from qctrl.problem.result import Result
from qctrl.runner.history import History
from qctrl.store.formats.run_folder import load_result
from qctrl.store.mlflow.lookup import find_folder


@register("tune")
class TuneTask(Task):
    """Tune the pulse of an earlier run on a simulated device, and record it as a run."""

    run: Text
    """The run with the model and its pulse. Its problem, with your overrides, is the device."""
    shots: Shots = 1_000_000
    """The largest number of shots that the tuner may take."""

    def inherited_settings(self, tracking_uri: str | None) -> Mapping[str, Any]:
        return problem_of_run(self.run, tracking_uri)

    def execute(self, job: Job) -> float:
        device = job.problem
        seed = job.options.seed
        history = History()
        earlier = load_result(find_folder("task.run", self.run, job.options.tracking.uri))
        model = earlier.problem
        if model.ideal_measurement is None:  # The model is read out as the device is.
            model = model.replace(objective=device.objective, readout=device.readout)
        check_same_interface(model, device)
        tuner = Tuner(model, earlier.pulse, shots=self.shots, seed=seed)

        def result() -> Result:
            return Result(device, tuner.pulse, "shots spent", guess=tuner.guess, seed=seed)

        def work(progress: Callable[[Progress], None]) -> Result:
            started = time.perf_counter()
            best = 0.0
            for step, score in enumerate(tuning(tuner, device), 1):
                best = max(best, score)
                event = Progress(
                    step=step,
                    steps=len(ROUNDS),
                    evaluations=tuner.shots_used,
                    score=score,
                    best_score=best,
                    best=result,
                )
                history.add(event, time.perf_counter() - started)
                progress(event)
            guess = Result(device, tuner.guess, seed=seed)
            tuning_results = {
                "shots": tuner.shots_used,
                "measured_gain": tuner.gain,
                "measured_gain_error": tuner.gain_error,
                "objective_of_guess": guess.objective_value,
            }
            if guess.objective_error:
                tuning_results["objective_of_guess_error"] = guess.objective_error
            tuned = result().with_metadata(
                history=history.columns(), seconds=history.seconds, tuning=tuning_results
            )
            warn_if_cut_off(tuned)
            return tuned

        return record(job, work, history.rows)
