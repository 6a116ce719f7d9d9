"""The environment behind Gymnasium's interface, for other learners."""

from __future__ import annotations

from typing import Any

import gymnasium
import numpy as np

from qctrl.algos.base import natural_scale
from qctrl.algos.rl.environment import Environment
from qctrl.algos.rl.observations import observation_size
from qctrl.algos.rl.time_features import time_features_for
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.problem.problem import Problem


class PulseEnv(gymnasium.Env[Array, Array]):
    """An episode builds one pulse. Its rewards add up to the score, divided by a constant.

    The `info` of the last step holds the `pulse` and its `score`.
    """

    def __init__(self, problem: Problem, action_range: float) -> None:
        if not action_range > 0:
            raise InputError(f"action_range={brief(action_range)} must be greater than 0")
        time_features = time_features_for(problem)
        self.problem = problem
        self._environment = Environment(problem, time_features=time_features)
        lower, upper = problem.bounds
        self._center = (lower + upper) / 2
        self._scale = (upper - lower) / 2
        free = self._scale > 0
        self._scale[free] = np.minimum(
            self._scale[free], action_range * natural_scale(problem)[free]
        )
        self.action_space = gymnasium.spaces.Box(-1, 1, lower.shape, np.float32)
        # No Bloch vector is longer than √2, nor its scaled derivative longer than about that.
        self.observation_space = gymnasium.spaces.Box(
            -4, 4, (observation_size(problem, "sensitivity") + time_features.shape[1],), np.float32
        )
        self._reward_unit = self._environment.references.max()
        self._pulse = problem.no_control()
        self._score = 0.0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._score = 0.0
        self._environment.draw_noise(int(self.np_random.integers(2**31)))
        return self._environment.reset(1)[0], {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        environment = self._environment
        step = environment.step_count
        if step == environment.steps:
            raise gymnasium.error.ResetNeeded("the pulse is complete; call reset()")
        if np.shape(action) != self._center.shape or not np.isfinite(action).all():
            raise InputError(f"action={brief(action)} must be {len(self._center)} finite numbers")
        row = self._center + self._scale * np.clip(action, -1, 1)
        self._pulse[step] = self.problem.confined(row[None], step)[0]
        observation = environment.advance(self._pulse[step : step + 1])[0]
        score = float(environment.information(environment.states)[0])
        if self.problem.objective.penalised:
            score -= float(environment.simulator.penalty(self._pulse[None, : step + 1])[0])
        reward = (score - self._score) / self._reward_unit
        self._score = score
        terminated = step + 1 == environment.steps
        info = {"pulse": self._pulse.copy(), "score": score} if terminated else {}
        return observation, float(reward), terminated, False, info
