"""Many runs, sorted into settings (the problems) and methods (the ways of solving them)."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qctrl.core.activity import counted
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import REGISTRIES
from qctrl.problem.baselines import Quantity
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.shift import scan_shifted
from qctrl.problem.window import WindowScan, scan_single_rollout
from qctrl.store.formats.config_file import by_dotted_key, load_config
from qctrl.store.formats.run_folder import CONFIG_FILE, load_result, read_summary
from qctrl.store.formats.stored_gains import StoredGain, stored_gain, summarize_gains
from qctrl.store.labels import as_params, changed_settings, problem_label_parts

# These groups define a setting. The objective belongs to the method, so that robust and plain
# pulses are compared with each other.
_SETTING_KEYS = ("system", "noise", "pulse", "time", "window", "unknowns", "readout")
_BUDGETS = ("epochs", "iterations")


@dataclass(frozen=True)
class StudyRun:
    """A finished run: its result, and the contents of its `result.json` and `config.yaml`."""

    result: Result
    summary: Mapping[str, Any]
    config: Mapping[str, Any]

    @property
    def window(self) -> WindowScan:
        """The stored window scan, which spares a policy from generating its pulses again."""
        stored = self.summary["window"]
        return WindowScan(np.array(stored["omega"]), np.array(stored["qfi_per_time"]))

    @cached_property
    def gains(self) -> Mapping[str, Any]:
        """The gains and their baselines, as `result.json` has them.

        Earlier versions did not choose a baseline for each quantity, so their gains are redone.
        """
        return self.summary if "baselines" in self.summary else summarize_gains(self.result)

    @cached_property
    def single_rollout(self) -> WindowScan:
        """The scan of the network's mean action. Runs of earlier versions did not store it."""
        stored = self.summary["window"]
        if "mean_single_rollout" not in stored:
            assert self.result.policy is not None
            return scan_single_rollout(self.result.problem, self.result.policy, self.result.seed)
        return WindowScan(
            np.array(stored["omega"]),
            np.array(stored["qfi_per_time_single_rollout"]),
            mean_error=stored.get("mean_single_rollout_error", 0.0),
        )


@dataclass(frozen=True)
class StudyMethod:
    """The runs, usually one for each seed, of one algorithm with one set of settings."""

    label: str
    algo: str
    runs: Sequence[StudyRun]

    @property
    def has_policy(self) -> bool:
        return self.runs[0].result.policy is not None

    @property
    def maximizes_qfi(self) -> bool:
        """Whether the method's objective is F(T) itself."""
        return bool(self.runs[0].summary["objective"]["name"] == "qfi")

    @cached_property
    def changes(self) -> dict[str, str]:
        """The settings of the algorithm and the objective that are not their defaults."""
        params = as_params(self.runs[0].config)
        return changed_settings(
            params, [group for group in ("algo", "objective") if group in params]
        )

    @property
    def handicaps(self) -> list[str]:
        """The changed settings that may hold the method back, as `key=value`.

        Only the number of workers and a larger budget count as harmless.
        """
        schema: Any = REGISTRIES["algo"].classes.get(self.algo)

        def is_harmless(key: str, value: str) -> bool:
            if schema is None or (field := key.removeprefix("algo.")) not in _BUDGETS:
                return key == "algo.workers"
            default = schema.model_fields[field].default or getattr(schema, f"usual_{field}", None)
            return default is not None and value.isdigit() and int(value) >= default

        return [
            f"{key}={value}" for key, value in self.changes.items() if not is_harmless(key, value)
        ]

    @property
    def best(self) -> StudyRun:
        """The run with the highest score."""
        return max(self.runs, key=lambda run: run.summary["score"])

    def gain(self, quantity: Quantity) -> StoredGain | None:
        """Return the median gain in a `quantity`, or None unless each run has one.

        A run samples its pulse and its baseline with the same noise, so gains are taken run by run.
        The median of several runs is at least as precise as a typical one of them.
        """
        gains = [gain for run in self.runs if (gain := stored_gain(run.gains, quantity))]
        if len(gains) < len(self.runs):
            return None
        numbers = (field for field in StoredGain._fields if field != "baseline")
        medians: dict[str, Any] = {
            field: float(np.median([getattr(gain, field) for gain in gains])) for field in numbers
        }
        return gains[0]._replace(**medians)

    def median(self, key: str) -> float:
        """Return the median over the runs of an entry of `result.json`."""
        return float(np.median([run.summary[key] for run in self.runs]))

    @cached_property
    def window(self) -> WindowScan:
        """The window scan, with the median over the runs at each point."""
        return _median_scan([run.window for run in self.runs])

    @cached_property
    def single_rollout(self) -> WindowScan:
        """The window scan of the network's mean action, with the median over the runs."""
        return _median_scan([run.single_rollout for run in self.runs])


def _median_scan(scans: Sequence[WindowScan]) -> WindowScan:
    return WindowScan(scans[0].omega, np.median([scan.qfi_per_time for scan in scans], axis=0))


@dataclass(frozen=True)
class StudySetting:
    """One problem, with all the methods that were run on it."""

    name: str
    is_preset: bool
    problem: Problem
    methods: Sequence[StudyMethod]

    @property
    def has_window(self) -> bool:
        """Whether the runs have window scans, which need a single unknown parameter."""
        return len(self.problem.unknown_values) == 1

    def method(self, algo: str) -> StudyMethod | None:
        """Return the best variant of `algo` that maximises F(T) itself, or None if there is none.

        A variant without handicaps is preferred.
        """
        variants = [
            method for method in self.methods if method.algo == algo and method.maximizes_qfi
        ]
        return max(
            variants,
            key=lambda method: (not method.handicaps, method.median("score")),
            default=None,
        )

    @cached_property
    def shifted(self) -> WindowScan | None:
        """The window scan of the best GRAPE pulse, with its amplitudes shifted to suit each ω."""
        grape = self.method("grape") or self.method("grape_paper")
        if grape is None or not self.has_window:
            return None
        return scan_shifted(grape.best.result.problem, grape.best.result.pulse)


def load_study(
    folders: Sequence[Path], presets: Mapping[str, Problem]
) -> tuple[list[StudySetting], list[str]]:
    """Return the runs in `folders` grouped into settings, and why any run was left out.

    A setting that equals one of the `presets` takes its name.
    """
    by_setting: dict[str, list[StudyRun]] = defaultdict(list)
    left_out = []
    for folder in counted("reading run", folders):
        try:
            run = _load_run(folder)
            by_setting[_grouping_key(run.config, _SETTING_KEYS)].append(run)
        except InputError as error:
            left_out.append(str(error))
    preset_names = {
        _grouping_key(problem.spec(), _SETTING_KEYS): name for name, problem in presets.items()
    }
    keys = [key for key in preset_names if key in by_setting] + [
        key for key in by_setting if key not in preset_names
    ]
    names = _setting_names(
        {key: by_setting[key][0].config for key in keys if key not in preset_names}
    )
    settings = []
    for key in keys:
        runs = by_setting[key]
        spec = json.loads(key)
        problem = Problem(**spec, objective=runs[0].result.problem.objective)
        settings.append(
            StudySetting((names | preset_names)[key], key in preset_names, problem, _methods(runs))
        )
    return settings, left_out


def _setting_names(configs: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """Return a name for each setting, by its key.

    A name says what was simulated. Settings that would share one also get the values that differ.
    """
    keys_by_words = defaultdict(list)
    for key, config in configs.items():
        problem = {group: part for group, part in config.items() if group != "objective"}
        keys_by_words[" ".join(problem_label_parts(as_params(problem)).values())].append(key)
    return {
        key: " ".join(filter(None, [words, difference]))
        for words, keys in keys_by_words.items()
        for key, difference in zip(keys, _differences(list(map(json.loads, keys))), strict=True)
    }


def _load_run(folder: Path) -> StudyRun:
    """Return the run in `folder`, or raise an InputError if it did not finish."""
    summary = read_summary(folder)
    if summary.get("status") != "FINISHED":
        raise InputError(f"{folder} did not finish ({summary.get('stop_reason')})")
    result = load_result(folder)
    config = {"task": {"name": "python"}, **result.problem.spec()}
    if (folder / CONFIG_FILE).exists():
        config = load_config(folder / CONFIG_FILE)
        # The problem is put in its current form, so that runs of all versions group together.
        config |= Problem(
            **{key: config[key] for key in Problem.model_fields if key in config}
        ).spec()
    return StudyRun(result, summary, config)


def _methods(runs: Sequence[StudyRun]) -> list[StudyMethod]:
    """Return the runs of one setting, grouped by the algorithm's settings and the objective."""
    by_algo: dict[str, dict[str, list[StudyRun]]] = defaultdict(lambda: defaultdict(list))
    for run in sorted(runs, key=lambda run: run.result.seed):
        group_key = "algo" if "algo" in run.config else "task"
        by_algo[run.config[group_key]["name"]][
            _grouping_key(run.config, (group_key, "objective"))
        ].append(run)
    methods = []
    for algo, variants in sorted(by_algo.items()):
        specs = [json.loads(key) for key in variants]
        objectives = [spec["objective"].pop("name") for spec in specs]
        for group, objective, difference in zip(
            variants.values(), objectives, _differences(specs), strict=True
        ):
            label = " ".join(
                filter(None, [algo, "" if objective == "qfi" else objective, difference])
            )
            methods.append(StudyMethod(label, algo, group))
    return methods


def _grouping_key(config: Mapping[str, Any], groups: Sequence[str]) -> str:
    """Return text that is equal for configs that agree in these `groups`."""
    return json.dumps({group: config[group] for group in groups if group in config})


def _differences(specs: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return, for each spec, `key=value` text for the keys at which another spec differs."""
    flat = [by_dotted_key(spec) for spec in specs]
    varying = {
        key
        for values in flat
        for key in values
        if any(other.get(key, values[key]) != values[key] for other in flat)
    }
    return [
        " ".join(f"{key}={brief(value, 30)}" for key, value in values.items() if key in varying)
        for values in flat
    ]
