"""One job: its config, checked and turned into objects."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from qctrl.algos.base import Algorithm
from qctrl.app.naming import describe, file_names
from qctrl.app.stopping import StopRequest
from qctrl.config.composition import PROBLEM_KEYS, inherit, plain
from qctrl.core.registry import REGISTRIES, name_of, spec_of
from qctrl.core.settings import Positive, PositiveCount, Seed, Settings, Text
from qctrl.problem.problem import Problem
from qctrl.store.formats.config_file import load_config
from qctrl.store.formats.run_folder import CONFIG_FILE
from qctrl.store.mlflow.lookup import find_folder
from qctrl.store.mlflow.store import Store, redact

if TYPE_CHECKING:
    from qctrl.app.sweep_folder import SweepFolder


class Task(Settings):
    group = "task"

    @abstractmethod
    def execute(self, job: Job) -> float:
        """Do the job, and return its metric."""

    def inherited_settings(self, tracking_uri: str | None) -> Mapping[str, Any]:
        """The settings that this task takes from an earlier run."""
        return {}


class Tracking(Settings):
    enabled: bool
    """Record the run in MLflow."""
    uri: str | None
    """The store. Default: MLFLOW_TRACKING_URI, else sqlite:///outputs/mlflow.db."""
    experiment: Annotated[Text, Field(min_length=1, max_length=250)]
    """The MLflow experiment that the run joins."""
    names: dict[str, str] = Field(default_factory=dict)
    """The YAML files that the job's parts came from, by group. qctrl fills this in."""


class Target(Settings):
    group = "target"

    precision: Positive | None
    """A sweep over `time.total` finds the shortest T with this standard deviation."""
    shots: PositiveCount
    """The shots in which that precision is to be reached."""


class Options(Settings):
    """The keys outside the groups."""

    seed: Seed
    """Fixes every random choice."""
    resume: Text | None
    """A run folder, an MLflow run id or a sweep folder to go on with."""
    checkpoint_seconds: Positive
    """How often a run saves what it needs to resume."""
    target: Target
    tracking: Tracking
    experiment: str


class Job:
    def __init__(self, composed: Any, hydra: Any, sweep: SweepFolder | None) -> None:
        self.sweep, self.folder = sweep, Path(hydra.runtime.output_dir)
        self.overrides: list[str] = list(hydra.overrides.task)
        config = plain(composed) | {"experiment": hydra.runtime.choices.get("experiment") or "none"}

        for key in [] if sweep is None else sweep.read()["optional"]:
            _drop_if_inapplicable(config, key)

        def read_options() -> Options:
            groups = (*PROBLEM_KEYS, "task", "algo")
            return Options(**{key: value for key, value in config.items() if key not in groups})

        options = read_options()
        self.resumed: Path | None = None
        if options.resume is None:
            saved = (
                REGISTRIES["task"]
                .build(config.get("task"))
                .inherited_settings(options.tracking.uri)
            )
        else:
            self.resumed = find_folder("resume", options.resume, options.tracking.uri)
            saved = load_config(self.resumed / CONFIG_FILE)
        names = file_names(config, hydra.runtime.choices, self.overrides, saved)
        tracking = config["tracking"] | saved.get("tracking", {}) | {"names": names}
        config = inherit({**saved, "tracking": tracking}, config, self.overrides)

        self.options = read_options()
        self.task: Task = REGISTRIES["task"].build(config.get("task"))
        self.problem = Problem(**{key: config[key] for key in PROBLEM_KEYS if key in config})
        self.algo: Algorithm = REGISTRIES["algo"].build(config.get("algo"))
        if name_of(self.task) != "optimize" or not self.algo.varies_measurement:
            self.problem.check_measurement()
        self.store = Store(self.options.tracking.uri) if self.options.tracking.enabled else None

    def stop_if_asked(self, request: StopRequest) -> None:
        if request.made or (self.sweep is not None and self.sweep.stop_requested()):
            raise KeyboardInterrupt

    @property
    def settings(self) -> dict[str, Any]:
        """What `config.yaml` holds. A tracking URI with credentials is left out."""
        options = self.options.model_dump(mode="json", exclude={"resume"})
        if (uri := options["tracking"]["uri"]) and redact(uri) != uri:
            options["tracking"]["uri"] = None
        if not options["tracking"]["names"]:
            del options["tracking"]["names"]
        algo = {"algo": spec_of(self.algo)} if name_of(self.task) == "optimize" else {}
        return {"task": spec_of(self.task), **algo, **self.problem.spec(), **options}

    @property
    def name(self) -> str:
        return describe(self.settings, () if self.sweep is None else self.sweep.read()["swept"])


def _drop_if_inapplicable(config: dict[str, Any], key: str) -> None:
    """Remove `key` if the option that this job has in its group knows no such field."""
    group, field, *_ = key.split(".")
    schema = (
        REGISTRIES[group].classes.get(config[group].get("name")) if group in REGISTRIES else None
    )
    if schema is not None and field not in schema.model_fields:
        config[group].pop(field, None)
