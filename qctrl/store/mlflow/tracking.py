"""Mirrors a run folder into an MLflow run.

The folder is the primary record, so nothing is lost if the store cannot be reached.
"""

from __future__ import annotations

import contextlib
import math
import os
import re
import shutil
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from qctrl.core.errors import StorageError
from qctrl.core.processes import calling_periodically
from qctrl.store.formats.config_file import load_config
from qctrl.store.formats.experiment_file import CONFIG_FOLDER
from qctrl.store.formats.policy_file import POLICY_FILE
from qctrl.store.formats.run_folder import (
    CONFIG_FILE,
    RUN_FILES,
    package_versions,
    read_history,
    read_summary,
)
from qctrl.store.labels import as_params, problem_label
from qctrl.store.metrics import scalar_metrics
from qctrl.store.mlflow.store import Store, import_mlflow

FOLDER_TAG = "qctrl.folder"
PARENT_TAG = "mlflow.parentRunId"
PROBLEM_TAG = "problem"
MODEL_NAME = "policy"

_LIVE_SECONDS = 5.0
_METRICS_PER_BATCH = 900
_PARAMS_PER_BATCH = 100
_TRAJECTORY_POINTS = 200

MetricPoint = tuple[str, float, int]  # name, value, step


class TrackedRun:
    """An MLflow run, to which a job logs its settings, learning curve, results and files."""

    def __init__(self, store: Store, run_id: str) -> None:
        self.store = store
        self.id = run_id
        self._last_step = -1.0
        self._started = time.time()

    @classmethod
    def start(
        cls, store: Store, experiment: str, name: str, tags: Mapping[str, str], run_id: str | None
    ) -> TrackedRun:
        """Return the run `run_id`, marked as running again, or a new run if there is none."""
        experiment_id = store.experiment_id(experiment)
        with store.translating_errors():
            if run_id is not None and (known := find_run(store, run_id)) is not None:
                run = cls(store, run_id)
                store.client.update_run(run_id, status="RUNNING")
                if "curve/seconds" in known.data.metrics:
                    logged = store.client.get_metric_history(run_id, "curve/seconds")
                    run._last_step = max(metric.step for metric in logged)
                return run
            all_tags = {
                **{f"version.{package}": number for package, number in package_versions().items()},
                **tags,
                "mlflow.source.name": "python -m qctrl",
                "mlflow.source.type": "LOCAL",
            }
            created = store.client.create_run(experiment_id, run_name=name, tags=all_tags)
            return cls(store, created.info.run_id)

    def log_settings(self, config: Mapping[str, Any]) -> None:
        """Log the settings as MLflow parameters, and tag the run with its problem's label."""
        entities = import_mlflow().entities
        with self.store.translating_errors():
            # A parameter cannot change, and a resumed run has its own already.
            logged = self.store.client.get_run(self.id).data.params
            settings = {_valid_key(key): value for key, value in as_params(config).items()}
            params = [
                entities.Param(key, value) for key, value in settings.items() if key not in logged
            ]
            for first in range(0, len(params), _PARAMS_PER_BATCH):
                self.store.client.log_batch(
                    self.id, params=params[first : first + _PARAMS_PER_BATCH]
                )
            self.store.client.set_tag(self.id, PROBLEM_TAG, problem_label(settings | logged))

    def live_logging(
        self, rows: Sequence[Mapping[str, float]], total_time: float
    ) -> contextlib.AbstractContextManager[None]:
        """Return a context in which new `rows` of the learning curve are logged periodically.

        A thread logs them, because a slow or dead store must not delay training.
        """
        # After a failure, `publish` sends the missing rows, and reports any error.
        return calling_periodically(
            lambda: self._log_curve(list(rows), total_time), _LIVE_SECONDS, StorageError
        )

    def publish(self, folder: Path, model_code: Path) -> None:
        """Log everything in `folder`, and end the run with the status of its result.

        MLflow keeps the file `model_code` beside a policy, to run it.
        """
        summary = read_summary(folder)
        history = read_history(folder)
        self.store.check_reachable()
        config = folder / CONFIG_FILE
        self.log_settings(load_config(config) if config.exists() else summary["problem"])
        rows = [dict(zip(history, row, strict=True)) for row in zip(*history.values(), strict=True)]
        self._log_curve(rows, summary["problem"]["time"]["total"])
        client = self.store.client
        has_network = (folder / POLICY_FILE).exists()
        self._log(_final_points(summary, has_network))
        with self.store.translating_errors():
            for name in RUN_FILES:
                if (folder / name).exists():
                    client.log_artifact(self.id, str(folder / name))
            if "fit" in summary and (folder / CONFIG_FOLDER).is_dir():
                client.log_artifact(self.id, str(folder / CONFIG_FOLDER))
            if has_network and summary["status"] == "FINISHED":
                self._log_model_if_supported(folder / POLICY_FILE, model_code)
            for quantity, baseline in summary.get("baselines", {}).items():
                client.set_tag(self.id, f"baseline.{quantity}", baseline["name"])
            # This tag is set last, because it marks the run as complete.
            client.set_tag(self.id, "stop_reason", summary["stop_reason"])
        self.end(summary["status"])

    def end(self, status: str) -> None:
        """End the run with an MLflow status, such as FINISHED or KILLED."""
        with self.store.translating_errors():
            self.store.client.set_terminated(self.id, status)

    def _log_curve(self, rows: Sequence[Mapping[str, float]], total_time: float) -> None:
        """Log the rows of the learning curve that are new, with scores divided by the time T."""
        new_rows = [row for row in rows if row["step"] > self._last_step]
        per_time = {"score": "score_per_time", "best_score": "best_per_time"}
        points = [
            (
                f"curve/{per_time.get(name, name)}",
                value / total_time if name in per_time else value,
                int(row["step"]),
            )
            for row in new_rows
            for name, value in row.items()
            if name != "step"
        ]
        # Each point carries the time at which it was reached, for the UI's axis of relative time.
        self._log(points, {int(row["step"]): self._started + row["seconds"] for row in new_rows})
        self._last_step = max([self._last_step, *(row["step"] for row in new_rows)])

    def _log(self, points: Sequence[MetricPoint], times: Mapping[int, float] | None = None) -> None:
        """Log the finite points as metrics. `times` gives the Unix time of each step."""
        metric = import_mlflow().entities.Metric
        now = time.time()
        metrics = [
            metric(_valid_key(name), float(value), int(1000 * (times or {}).get(step, now)), step)
            for name, value, step in points
            if math.isfinite(value)
        ]
        with self.store.translating_errors():
            for first in range(0, len(metrics), _METRICS_PER_BATCH):
                self.store.client.log_batch(
                    self.id, metrics=metrics[first : first + _METRICS_PER_BATCH]
                )

    def _log_model_if_supported(self, policy_file: Path, code: Path) -> None:
        """Log the policy as an MLflow model, or warn if the server is older than MLflow 3."""
        try:
            self._log_model(policy_file, code)
        except import_mlflow().exceptions.MlflowException as error:
            if error.error_code != "ENDPOINT_NOT_FOUND":
                raise
            warnings.warn(
                f"the server {self.store.label} cannot store the network as an MLflow model, "
                f"which needs MLflow 3. The run has all its files, including {POLICY_FILE}",
                stacklevel=1,
            )

    def _log_model(self, policy_file: Path, code: Path) -> None:
        """Log the policy as an MLflow pyfunc model, unless the run has one already."""
        mlflow = import_mlflow()
        outputs = self.store.client.get_run(self.id).outputs
        earlier = () if outputs is None else outputs.model_outputs
        if any(
            self.store.client.get_logged_model(model.model_id).status == "READY"
            for model in earlier
        ):
            return
        # Only MLflow's global interface logs models, and it exports the URI to later jobs. Its
        # warning about the model's type hints is nothing that a user can act on.
        with (
            _environment_restored(),
            warnings.catch_warnings(record=True),
            tempfile.TemporaryDirectory() as temporary_folder,
        ):
            # MLflow would read a % in the name of the run's folder as an escape.
            copy = shutil.copy(policy_file, temporary_folder)
            mlflow.set_tracking_uri(self.store.uri)
            # MLflow would open, and migrate, any other model registry that this names.
            os.environ["MLFLOW_REGISTRY_URI"] = self.store.uri
            try:
                with mlflow.start_run(run_id=self.id):
                    mlflow.pyfunc.log_model(
                        name=MODEL_NAME,
                        python_model=str(code),
                        artifacts={MODEL_NAME: copy},
                        # qctrl is not listed, because pip would fetch someone else's package.
                        pip_requirements=[f"mlflow=={mlflow.__version__}"],
                        metadata={"qctrl_version": package_versions()["qctrl"]},
                    )
            finally:
                mlflow.set_tracking_uri(None)


@contextlib.contextmanager
def _environment_restored() -> Iterator[None]:
    """Undo, on leaving the block, any changes to the environment variables."""
    saved = dict(os.environ)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(saved)


def find_run(store: Store, run_id: str) -> Any:
    """Return the MLflow run `run_id`, or None if it does not exist or was deleted."""
    client = store.client
    with store.translating_errors():
        try:
            run = client.get_run(run_id)
        except import_mlflow().exceptions.MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return None
    return run if run.info.lifecycle_stage == "active" else None


def _valid_key(name: str) -> str:
    """Return `name` with only the characters and the length that MLflow allows in a key."""
    return re.sub(r"[^\w/. -]", "_", name)[:250]


def _final_points(summary: Mapping[str, Any], has_network: bool) -> list[MetricPoint]:
    """Return the metrics to log for a run's `result.json`, as (name, value, step)."""
    # Each scalar is logged once, at step 0, so that the UI draws it as a bar.
    points = [(name, value, 0) for name, value in scalar_metrics(summary, has_network).items()]
    for name, curve in summary.get("estimation", {}).items():
        points += [
            (f"mse/{name}", mse, round(shots))
            for mse, shots in zip(curve["mse"], curve["shots"], strict=True)
        ]
    if "window" in summary:
        scan = summary["window"]["qfi_per_time"]
        points += [("window/qfi_per_time", value, index) for index, value in enumerate(scan)]
        values = summary["window"]["omega"]
        points += [("window/parameter", value, index) for index, value in enumerate(values)]
        times = summary["trajectory"]["t"]
        qfi = summary["trajectory"]["qfi"]
        # The trajectory is thinned from its end, so that the final time is always kept.
        steps = range(len(times) - 1, -1, -math.ceil(len(times) / _TRAJECTORY_POINTS))
        points += [("trajectory/qfi_per_time", qfi[j] / times[j], j + 1) for j in steps]
        points += [("trajectory/time", times[j], j + 1) for j in steps]
    return points
