"""One job: its config, checked and turned into objects."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import Field

from qctrl.algos.base import Algorithm
from qctrl.app.naming import describe, file_names
from qctrl.app.stopping import StopRequest
from qctrl.config.composition import PROBLEM_KEYS, inherit_settings, key_of, resolve_config
from qctrl.core.conversion import Conversion, ProblemUnits, converting_to
from qctrl.core.errors import InputError
from qctrl.core.registry import REGISTRIES, name_of, spec_of
from qctrl.core.settings import Positive, PositiveCount, Seed, Settings, Text, conversions_in
from qctrl.lab.export.instrument import Instrument
from qctrl.parsing.quantities import Quantity
from qctrl.problem.problem import Problem
from qctrl.store.formats.config_file import load_config
from qctrl.store.formats.run_folder import CONFIG_FILE
from qctrl.store.mlflow.lookup import find_folder
from qctrl.store.mlflow.store import Store, redact

if TYPE_CHECKING:
    from qctrl.app.sweep_folder import SweepFolder


class Task(Settings):
    """The base class of the options of `task=`, which say what a job does."""

    group = "task"
    uses_problem: ClassVar[bool] = True
    """Whether the task works on the job's problem, and not only on stored runs."""

    @abstractmethod
    def execute(self, job: Job) -> float:
        """Do the job, and return its metric for a sweeper: score/T, or NaN if it has none."""

    def inherited_settings(self, tracking_uri: str | None) -> Mapping[str, Any]:
        """Return the settings that this task takes from an earlier run."""
        return {}


class Tracking(Settings):
    """The settings that say whether and where a run is recorded in MLflow."""

    enabled: bool
    """Record the run in MLflow."""
    uri: str | None
    """The store. Default: MLFLOW_TRACKING_URI, else sqlite:///outputs/mlflow.db."""
    experiment: Annotated[Text, Field(min_length=1, max_length=250)]
    """The MLflow experiment that the run joins."""
    names: dict[str, str] = Field(default_factory=dict)
    """The YAML files that the job's parts came from, by group. qctrl fills this in."""


class Target(Settings):
    """The precision that a sweep over the sensing time aims for."""

    group = "target"

    precision: Annotated[Positive, Quantity("parameter")] | None
    """A sweep over `time.total` finds the shortest T with this standard deviation."""
    shots: PositiveCount
    """The shots in which that precision is to be reached, and those of the Van Trees bound."""


class Options(Settings):
    """The keys outside the groups."""

    seed: Seed
    """The seed of every random choice."""
    resume: Text | None
    """A run folder, an MLflow run id or a sweep folder to resume."""
    checkpoint_seconds: Positive
    """The seconds between the checkpoints from which a run can resume."""
    target: Target
    tracking: Tracking
    experiment: str


class Job:
    """A validated config as objects: the task, the problem, the algorithm and the MLflow store.

    `composed` is the job's config, and `hydra` is Hydra's own. A job that resumes or builds on an
    earlier run inherits that run's settings, except where the command line overrides them.
    """

    def __init__(self, composed: Any, hydra: Any, sweep: SweepFolder | None) -> None:
        self.sweep = sweep
        self.folder = Path(hydra.runtime.output_dir)
        self.overrides: list[str] = list(hydra.overrides.task)
        config = resolve_config(composed) | {
            "experiment": hydra.runtime.choices.get("experiment") or "none"
        }

        for key in [] if sweep is None else sweep.read()["optional"]:
            _drop_if_inapplicable(config, key)

        def read_options(**changes: Any) -> Options:
            groups = (*PROBLEM_KEYS, "task", "algo", "instrument")
            given = {key: value for key, value in config.items() if key not in groups}
            return Options(**(given | changes))

        # The problem's units may come from an earlier run, which the options and the task name. So
        # those are first read without the target, and as if the unit of time were the second.
        options = read_options(target={"precision": None, "shots": 1})
        self.resumed: Path | None = None
        if options.resume is None:
            with converting_to(ProblemUnits(time="s")):
                task = REGISTRIES["task"].build(config.get("task"))
            saved = task.inherited_settings(options.tracking.uri)
        else:
            self.resumed = find_folder("resume", options.resume, options.tracking.uri)
            saved = load_config(self.resumed / CONFIG_FILE)
        names = file_names(config, hydra.runtime.choices, self.overrides, saved)
        tracking = config["tracking"] | saved.get("tracking", {}) | {"names": names}
        config = inherit_settings({**saved, "tracking": tracking}, config, self.overrides)

        self.problem = Problem(**{key: config[key] for key in PROBLEM_KEYS if key in config})
        with self.problem.units.converting():
            self.options = read_options()
            self.task: Task = REGISTRIES["task"].build(config.get("task"))
            self.algo: Algorithm = REGISTRIES["algo"].build(config.get("algo"))
            chosen = config.get("instrument")
            self.instrument: Instrument | None = chosen and REGISTRIES["instrument"].build(chosen)
        if self.instrument is not None and name_of(self.task) != "export":
            raise InputError(f"instrument={name_of(self.instrument)} needs task=export")
        self._check_inherited_unit(saved)
        if conversions := conversions_in(self.options):
            self.problem.unit_checks.check(conversions)
        if name_of(self.task) != "optimize" or not self.algo.varies_measurement:
            self.problem.check_measurement()
        self.store = Store(self.options.tracking.uri) if self.options.tracking.enabled else None

    def _check_inherited_unit(self, saved: Mapping[str, Any]) -> None:
        """Refuse to convert quantities to another unit than that of the inherited numbers."""
        earlier = saved.get("units", {}).get("time")
        unit = self.problem.units.time
        is_replaced = "time" in saved and "experiment" in map(key_of, self.overrides)
        if earlier not in (None, unit) and self.conversions and not is_replaced:
            raise InputError(f"units.time={unit} must be that of the run, which is {earlier}")

    def stop_if_asked(self, request: StopRequest) -> None:
        """Raise KeyboardInterrupt if this job or its sweep has been asked to stop."""
        if request.made or (self.sweep is not None and self.sweep.stop_requested()):
            raise KeyboardInterrupt

    @property
    def settings(self) -> dict[str, Any]:
        """The contents of `config.yaml`. A tracking URI with credentials is left out."""
        options = self.options.model_dump(mode="json", exclude={"resume"})
        if (uri := options["tracking"]["uri"]) and redact(uri) != uri:
            options["tracking"]["uri"] = None
        if not options["tracking"]["names"]:
            del options["tracking"]["names"]
        algo = {"algo": spec_of(self.algo)} if name_of(self.task) == "optimize" else {}
        return {"task": spec_of(self.task), **algo, **self.problem.spec(), **options}

    @property
    def conversions(self) -> list[Conversion]:
        """How each quantity in the job's config became a number."""
        parts = {"task": self.task, "algo": self.algo, "instrument": self.instrument}
        return [
            *conversions_in(self.problem),
            *conversions_in(parts),
            *conversions_in(self.options),
        ]

    @property
    def name(self) -> str:
        """The name of the run, as the console and MLflow show it."""
        return describe(self.settings, () if self.sweep is None else self.sweep.read()["swept"])


def _drop_if_inapplicable(config: dict[str, Any], key: str) -> None:
    """Remove `key` from `config` if the option chosen for its group has no such field."""
    group, field, *_ = key.split(".")
    schema = (
        REGISTRIES[group].classes.get(config[group].get("name")) if group in REGISTRIES else None
    )
    if schema is not None and field not in schema.model_fields:
        config[group].pop(field, None)
