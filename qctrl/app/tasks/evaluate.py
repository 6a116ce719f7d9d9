"""`task=evaluate`: score a pulse from a file."""

import time

from qctrl.api import evaluate
from qctrl.app.job import Job, Task
from qctrl.app.recording import record
from qctrl.core.registry import register
from qctrl.core.settings import Text
from qctrl.problem.result import Result
from qctrl.report.terminal import console
from qctrl.store.formats.pulse_file import load_pulse


@register("evaluate")
class EvaluateTask(Task):
    """Evaluate a given pulse, and record it as a run."""

    pulse_file: Text | None = None
    """A pulse file or a run folder. Default: no control."""

    def execute(self, job: Job) -> float:
        problem = job.problem
        pulse = (
            problem.no_control()
            if self.pulse_file is None
            else load_pulse(self.pulse_file, problem)
        )
        if len(problem.outside_bounds(pulse)):
            console.warn(
                f"{self.pulse_file} exceeds the bounds of `pulse`; it is evaluated as it is"
            )

        def work(progress: object) -> Result:
            started = time.perf_counter()
            result = evaluate(problem, pulse, seed=job.options.seed)
            return result.with_metadata(seconds=time.perf_counter() - started)

        return record(job, work)
