"""`task=generate`: a pulse from a trained network, for a new value of the parameter."""

from collections.abc import Mapping
from typing import Any

from qctrl.api import Trials, generate
from qctrl.app.job import Job, Task
from qctrl.app.naming import file_names_of
from qctrl.app.recording import record
from qctrl.core.registry import register
from qctrl.core.settings import Text
from qctrl.problem.policy import TRIALS, Policy
from qctrl.store.mlflow.lookup import find_policy


@register("generate")
class GenerateTask(Task):
    """Generate a pulse with the policy of an earlier run, and record it as a run."""

    run: Text
    """A run folder, a policy file or an MLflow run id."""
    trials: Trials = TRIALS
    """The number of pulses that the network tries. The best is kept."""

    def inherited_settings(self, tracking_uri: str | None) -> Mapping[str, Any]:
        names = file_names_of(self.run, tracking_uri)
        return self._policy(tracking_uri).problem.spec() | {"tracking": {"names": names}}

    def execute(self, job: Job) -> float:
        policy = self._policy(job.options.tracking.uri)
        policy.check_fits(job.problem)
        seed = job.options.seed
        return record(
            job, lambda _: generate(policy, problem=job.problem, trials=self.trials, seed=seed)
        )

    def _policy(self, tracking_uri: str | None) -> Policy:
        return find_policy("task.run", self.run, tracking_uri)
