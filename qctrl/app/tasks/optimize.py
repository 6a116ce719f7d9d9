"""`task=optimize`: search for a pulse, from the start or from a checkpoint."""

from qctrl.app.folder_claim import check_folders
from qctrl.app.job import Job, Task
from qctrl.app.recording import record
from qctrl.core.registry import register
from qctrl.report.terminal import console
from qctrl.runner.optimization import Optimization
from qctrl.store.formats.run_folder import CHECKPOINT_FILE


@register("optimize")
class OptimizeTask(Task):
    """Optimise a pulse with the job's algorithm, and record it as a run."""

    def execute(self, job: Job) -> float:
        check_folders(job)
        checkpoint = job.folder / CHECKPOINT_FILE
        start = (
            checkpoint
            if checkpoint.exists() or job.resumed is None
            else job.resumed / CHECKPOINT_FILE
        )
        optimization = Optimization(
            job.problem,
            job.algo,
            job.options.seed,
            resume_from=start,
            tracking_uri=job.options.tracking.uri,
        )
        if job.resumed is not None and not start.exists():
            console.warn(f"{job.resumed} has no checkpoint, so its job starts from the beginning")
        return record(
            job,
            lambda progress: optimization.run(progress, checkpoint, job.options.checkpoint_seconds),
            optimization.history.rows,
        )
