"""`task=report`: one page that compares many runs."""

import math

from qctrl.app.job import Job, Task
from qctrl.config.composition import compose_problem, config_loader
from qctrl.core.activity import counted
from qctrl.core.errors import InputError
from qctrl.core.registry import register
from qctrl.core.settings import Text
from qctrl.report.terminal import console
from qctrl.store.mlflow.lookup import find_folders


@register("report")
class ReportTask(Task):
    """Write an HTML page that compares finished runs."""

    uses_problem = False

    run: Text | None = None
    """A folder of runs, an MLflow experiment or the run id of a sweep."""
    cost: bool = True
    """For the paper's settings, also measure the cost against N, which takes seconds."""

    def execute(self, job: Job) -> float:
        tracking = job.options.tracking
        source = self.run or tracking.experiment
        folders = find_folders("task.run", source, tracking.uri)

        from qctrl.report.study.claims import is_paper_setting
        from qctrl.report.study.cost import measure_costs
        from qctrl.report.study.page import PAGE_FILE, write_report
        from qctrl.report.study.runs import load_study

        if (job.folder / PAGE_FILE).exists():
            raise InputError(f"{job.folder} already holds a report; choose another hydra.run.dir")
        names = [
            name for name in config_loader(None).get_group_options("experiment") if name != "none"
        ]
        presets = {
            name: compose_problem([f"experiment={name}"], None)
            for name in counted("reading preset", names)
        }
        settings, left_out = load_study(folders, presets)
        if not settings:
            raise InputError("; ".join([f"task.run={source} holds no finished run", *left_out[:1]]))
        for reason in left_out:
            console.warn(f"left out: {reason}")
        with_costs = self.cost and any(map(is_paper_setting, settings))
        costs = measure_costs() if with_costs else None
        page = write_report(job.folder, source, settings, left_out, costs)
        console.say(f"Report of {len(folders) - len(left_out)} runs: {console.display_path(page)}")
        return math.nan
