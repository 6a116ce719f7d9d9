"""What the main process and the workers of one training have in common."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qctrl.algos.base import natural_scale
from qctrl.algos.rl.actor import FeedbackPolicy
from qctrl.algos.rl.environment import REALIZATIONS
from qctrl.algos.rl.networks import Initialization, NetworkSizes, Shapes, flatten, unflatten
from qctrl.algos.rl.observations import observation_size
from qctrl.algos.rl.schedule import Stage, stages_for
from qctrl.algos.rl.settings import A3CSettings
from qctrl.algos.rl.time_features import base_pulse_for, time_features_for
from qctrl.algos.work import Budget
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.processes import free_cores
from qctrl.core.registry import spec_of
from qctrl.problem.problem import Problem

# By default, the episodes of an epoch have about this many steps in all.
_STEPS_PER_EPOCH = 1600
# A grid of fewer steps than this has more local optima and cheaper epochs. It gets more attempts,
# with up to this factor more epochs.
_COARSE_GRID_STEPS = 20
_MAX_EPOCHS_FACTOR = 1.5
_MAX_ACTIVATIONS = 2e8


@dataclass(frozen=True)
class Report:
    """What a worker sends back after an epoch."""

    mean_score: float
    best_score: float
    best_pulse: Array
    metrics: dict[str, float]


class Plan:
    """The settings with their defaults worked out for one problem. Every worker gets a copy.

    A training that goes on from a trained network is given the tensors that turn its actions
    into controls, as `initial`. Only with those do its weights mean the same. Likewise, one that
    is resumed is given the checkpoint's `state`, which has its base pulse and its time features.
    """

    def __init__(
        self,
        settings: A3CSettings,
        problem: Problem,
        seed: int,
        initial: Mapping[str, Array] | None = None,
        state: Mapping[str, Array] | None = None,
    ) -> None:
        self.settings = settings
        self.problem = problem
        self.seed = seed
        no_features = np.zeros((problem.time.steps, 0), np.float32)
        saved = state if state and "base_pulse" in state else None
        if initial:
            self.time_features = initial.get("cues", no_features)
        else:
            self.time_features = saved["time_features"] if saved else time_features_for(problem)
        self.sizes = NetworkSizes(
            inputs=observation_size(problem, settings.observation) + self.time_features.shape[1],
            outputs=len(problem.columns) * (2 if settings.sigma is None else 1),
            trunk=settings.trunk,
            head=settings.head,
        )
        self.workers = settings.workers or min(8, free_cores())
        lower, upper = problem.bounds
        self.center = (lower + upper) / 2
        self.scale = (
            natural_scale(problem) if settings.action_unit == "natural" else (upper - lower) / 8
        )
        if initial:
            self.scale[: problem.control_count] = initial["action_scale"][: problem.control_count]
        self.episodes, self.epochs = self._episodes_and_epochs()
        if self.time_features.size and initial:
            self.center = initial["action_centre"]
        elif saved:
            self.center = saved["base_pulse"]
        elif self.time_features.size:
            base_pulse = base_pulse_for(problem)
            self.center = problem.no_control() if base_pulse is None else base_pulse
        self.stages = stages_for(settings, self.epochs, is_trained=bool(initial))
        widest = max(self.sizes.inputs, self.sizes.outputs, *settings.trunk, *settings.head)
        if self.episodes * problem.time.steps * widest > _MAX_ACTIVATIONS:
            raise InputError(
                f"algo.episodes={self.episodes} of {problem.time.steps} steps each would not fit "
                "in memory; episodes × steps × the widest layer must be at most "
                f"{_MAX_ACTIVATIONS:.0e}"
            )

    @cached_property
    def shapes(self) -> Shapes:
        """The shape of each named weight of the network."""
        return self.settings.network.weight_shapes(self.sizes)

    def _episodes_and_epochs(self) -> tuple[int, int]:
        """Return the episodes of an epoch and the epochs, by default from the problem's cost."""
        settings = self.settings
        steps = self.problem.time.steps
        typical_row = np.abs(self.center) + natural_scale(self.problem)
        realizations = 1 if self.problem.dynamics.ensemble is None else REALIZATIONS
        affordable_episodes = Budget.A3C.affordable(self.problem, typical_row, realizations)
        wanted = min(_STEPS_PER_EPOCH / steps, affordable_episodes / settings.usual_epochs)
        episodes = settings.episodes or int(np.clip(8 * round(wanted / 8), 16, 64))
        all_episodes = min(
            affordable_episodes, 4 * _STEPS_PER_EPOCH * settings.usual_epochs / steps
        )
        epochs_factor = np.clip(_COARSE_GRID_STEPS / steps, 1, _MAX_EPOCHS_FACTOR)
        epochs = int(np.clip(all_episodes / episodes, 100, settings.usual_epochs * epochs_factor))
        return episodes, epochs if settings.epochs is None else settings.epochs

    def stage(self, epoch: int) -> Stage:
        """Return the stage that `epoch` belongs to, or the last one if it lies beyond them all."""
        return next((stage for stage in self.stages if epoch < stage.epochs.stop), self.stages[-1])

    def initial_weights(self, random: np.random.Generator) -> Array:
        """Return new random weights as a flat vector."""
        # The mean must start outside the dead zone of SoftShrink, which has no gradient.
        is_mean = np.arange(self.sizes.outputs) < len(self.scale)
        initialization = Initialization(
            self.settings.initial_weights, 1.2 * self.settings.shrink * is_mean
        )
        return flatten(
            self.settings.network.initial_weights(self.sizes, initialization, random), self.shapes
        )

    @property
    def design(self) -> Mapping[str, Any]:
        """All that a stored policy needs beside its tensors."""
        settings = self.settings
        design = {
            "architecture": spec_of(settings.network),
            "network": {
                "inputs": self.sizes.inputs,
                "outputs": len(self.scale),
                "trunk": settings.trunk,
                "head": settings.head,
                "shrink": settings.shrink,
                "learns_sigma": settings.sigma is None,
            },
            "observation": settings.observation,
            "by_area": settings.by_area,
            "trial_bias": settings.trial_bias,
        }
        return design | ({"cues": self.time_features.shape[1]} if self.time_features.size else {})

    def policy(self, weights: Array, epoch: int) -> FeedbackPolicy:
        """Return the policy with a copy of these flat `weights`, and the σ of this `epoch`."""
        tensors = unflatten(weights.copy(), self.shapes) | {
            "action_centre": self.center,
            "action_scale": self.scale,
            "action_sigma": np.full(len(self.scale), self.stage(epoch - 1).sigma(epoch)),
        }
        if self.time_features.size:
            tensors["cues"] = self.time_features
        return FeedbackPolicy(self.problem, self.design, tensors)


class SharedNetwork:
    """The global network and the optimisers' state: in memory, or in a file that workers map."""

    def __init__(self, plan: Plan, file: Path | None = None) -> None:
        slots = 1 if plan.settings.shares_optimizer else plan.workers
        size = sum(map(math.prod, plan.shapes.values()))
        layout = np.dtype(
            [
                ("updates", "i8", (slots,)),
                ("weights", "f4", (size,)),
                ("moments", "f4", (slots, 2, size)),
            ],
            align=True,
        )
        if file is None:
            record = np.zeros(1, layout)
        else:
            if not file.exists():
                # Written out, not sparse: a full disk must fail here, not in a worker's access.
                file.write_bytes(bytes(layout.itemsize))
            record = np.asarray(np.memmap(file, layout, "r+"))
        self.updates, self.weights, self.moments = (record[name][0] for name in layout.names or ())
