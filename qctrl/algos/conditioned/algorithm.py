"""The training of the conditioned policy.

Ascent alone would end in the nearest local optimum, so it starts from GRAPE's pulse at each of a
few positions in the window. After a short trial of each start, Adam goes on with the best, and
draws new values of the parameter at every step.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import Field

from qctrl.algos.base import Context, FromPolicy, drift_cancelling_pulse, natural_scale
from qctrl.algos.conditioned.policy import ConditionedPolicy
from qctrl.algos.grape.algorithm import Grape
from qctrl.algos.tracker import Tracker
from qctrl.algos.work import Budget
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of, register
from qctrl.core.settings import Count, Positive, PositiveCount
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.simulator import LEARNING_STREAM, ROUGH_TOLERANCE

if TYPE_CHECKING:
    from qctrl.algos.conditioned.learner import ConditionedLearner

_START_POSITIONS = (0.0, -0.6, 0.6)
_WEIGHT_NAMES = ("hidden.weight", "hidden.bias", "output.weight")
# Under classical noise, each step draws so many realisations, and GRAPE's runs are shorter.
_REALIZATIONS = 32
_SAMPLED_ITERATIONS = 100


@register("conditioned")
class Conditioned(FromPolicy):
    """Trains a network that maps the parameter's value to a pulse, on the exact gradient."""

    iterations: Count | None = None
    """Steps of Adam. Default: up to 4000, by the problem's cost."""
    batch: Annotated[PositiveCount, Field(le=4096)] = 16
    """Values of the parameter in each step."""
    hidden: Annotated[PositiveCount, Field(le=1024)] = 32
    """Units of the network's one hidden layer."""
    learning_rate: Positive = 0.1
    """The first learning rate, in natural scales of a control. It falls to zero."""

    def check(self, problem: Problem) -> None:
        problem.require_one_unknown("algo=conditioned")
        if len(problem.objective.offsets(problem)) > 1:
            raise InputError(
                f"objective={name_of(problem.objective)} is for a pulse that is not told the "
                "parameter; algo=conditioned is told it, so use objective=qfi"
            )

    def check_initial_policy(self, problem: Problem, policy: Policy) -> None:
        if not isinstance(policy, ConditionedPolicy):
            raise InputError(
                f"algo.init_policy is a {policy.kind} policy, but algo=conditioned needs one "
                "that it trained itself"
            )
        policy.check_fits(problem, "the network of algo.init_policy")
        if self.hidden != policy.design["hidden"]:
            raise InputError(
                f"algo.hidden={self.hidden} does not fit the network of algo.init_policy, which "
                f"was trained with algo.hidden={policy.design['hidden']}"
            )

    def run(self, problem: Problem, context: Context) -> Result:
        from qctrl.algos.torch_settings import training_mode  # torch is slow to load.

        with training_mode():
            return _Training(self, problem, context).run()


class _Training:
    """One run of `Conditioned`."""

    def __init__(self, settings: Conditioned, problem: Problem, context: Context) -> None:
        self.settings = settings
        self.problem = problem
        self.context = context
        self.simulator = problem.simulator_at(ROUGH_TOLERANCE)
        self.scale = natural_scale(problem)
        self.center = problem.dynamics.unknowns[0].value
        self.half_width = float(problem.window_offsets[-1])
        typical_row = np.abs(drift_cancelling_pulse(problem)[0]) + self.scale
        realizations = 1 if problem.dynamics.ensemble is None else _REALIZATIONS
        affordable_pulses = Budget.CONDITIONED.affordable(problem, typical_row, realizations)
        default = int(np.clip(affordable_pulses / settings.batch, 100, 4000))
        self.steps = default if settings.iterations is None else settings.iterations
        self.initial_weights = self._initial_weights()
        self.trial_steps = 0 if self.initial_weights else self.steps // 6
        # The result is the last network, so the tracker gets no candidates.
        self.tracker = Tracker(context, problem.no_control())
        if context.state is not None:
            all_trial_steps = len(_START_POSITIONS) * self.trial_steps
            self.tracker.step = all_trial_steps + int(context.state["step"])
            self.tracker.evaluations = self.tracker.step * settings.batch

    def run(self) -> Result:
        from qctrl.algos.conditioned.learner import ConditionedLearner

        if (state := self.context.state) is not None:
            learner = ConditionedLearner(self._policy(state), state)
        elif self.initial_weights:
            learner = ConditionedLearner(self._policy(self.initial_weights))
        else:
            trials = [ConditionedLearner(self._start_at(position)) for position in _START_POSITIONS]
            for trial in trials:
                self._ascend(trial, self.trial_steps, is_resumable=False)
            learner = max(trials, key=lambda trial: self._window_score(trial.policy()))
            learner.step = 0
        self._ascend(learner, self.steps, is_resumable=True)
        return self._result(learner, "iteration limit")

    def _initial_weights(self) -> dict[str, Array]:
        """Return the weights of `algo.init_policy`, if any. A checkpoint keeps them."""
        if (state := self.context.state) is not None:
            return {
                name: state[f"initial.{name}"]
                for name in _WEIGHT_NAMES
                if f"initial.{name}" in state
            }
        if isinstance(policy := self.context.policy, ConditionedPolicy):
            return policy.weights_for(self.center, self.half_width, self.scale)
        return {}

    def _start_at(self, position: float) -> ConditionedPolicy:
        """Return GRAPE's pulse at `position`, with the slope in x that cancels the drift."""
        moved, low, high = (
            self.problem.at(self.center + x * self.half_width) for x in (position, -1, 1)
        )
        grape = Grape(rounds=1, starts=None if self.steps > 1000 else 16)
        if moved.dynamics.ensemble is not None:
            grape = Grape(iterations=max(1, min(self.steps, _SAMPLED_ITERATIONS)))
        pulse = grape.run(moved, Context(seed=self.context.seed, progress=lambda event: None)).pulse
        slope = (drift_cancelling_pulse(high) - drift_cancelling_pulse(low)) / 2
        hidden = self.settings.hidden
        outputs = np.zeros((2 + hidden, *pulse.shape))
        outputs[:2] = np.array([pulse - position * slope, slope])
        outputs /= np.where(self.scale > 0, self.scale, 1)
        # Units of mixed steepness, whose transitions tile the window.
        steepness = np.exp(self.context.random(0).uniform(np.log(2), np.log(12), hidden))
        biases = steepness * np.linspace(-1, 1, hidden)
        return self._policy(dict(zip(_WEIGHT_NAMES, (steepness, biases, outputs), strict=True)))

    def _ascend(self, learner: ConditionedLearner, steps: int, is_resumable: bool) -> None:
        """Take Adam from the learner's present step to `steps`, on stratified random positions."""
        batch = self.settings.batch
        for step in range(learner.step, steps):
            positions = 2 * (np.arange(batch) + self.context.random(1, step).random()) / batch - 1
            drawn = self.simulator.drawn(
                _REALIZATIONS, self.context.seed, LEARNING_STREAM, step, matched=True
            )
            rate = self.settings.learning_rate * min(1, (step + 1) / 30) * (1 - step / steps) ** 2
            score = learner.ascend(drawn, self.half_width * positions, rate)
            self._report(learner, score, is_resumable)

    def _window_score(self, policy: ConditionedPolicy) -> float:
        """Return the mean score of the policy's pulses over the window."""
        offsets = self.half_width * np.linspace(-1, 1, 32)[:, None]
        pulses = policy.best_pulses(self.problem, offsets, 1, 0)
        return float(self.simulator.score(pulses, offsets).mean())

    def _result(self, learner: ConditionedLearner, stop_reason: str = "interrupted") -> Result:
        """Return the learner's policy, with its pulse at the centre of the window."""
        policy = learner.policy()
        if self.initial_weights:  # Further training must not make the network worse.
            policy = max(policy, self._policy(self.initial_weights), key=self._window_score)
        pulse = policy.best_pulses(self.problem, self.simulator.no_offset, 1, 0)[0]
        return Result(self.problem, pulse, stop_reason, policy)

    def _policy(self, weights: Mapping[str, Array]) -> ConditionedPolicy:
        """Return the policy with these `weights`, for this problem's window."""
        design = {
            "hidden": self.settings.hidden,
            "centre": self.center,
            "half_width": self.half_width,
        }
        tensors = {name: weights[name] for name in _WEIGHT_NAMES}
        return ConditionedPolicy(self.problem, design, tensors | {"scale": self.scale})

    def _report(self, learner: ConditionedLearner, score: float, is_resumable: bool) -> None:
        self.tracker.count_step(self.settings.batch)
        self.tracker.offer_score(score)
        initial = {f"initial.{name}": weight for name, weight in self.initial_weights.items()}
        self.tracker.report(
            score,
            steps=len(_START_POSITIONS) * self.trial_steps + self.steps,
            result=lambda: self._result(learner),
            state=(lambda: learner.state() | initial) if is_resumable else None,
            restarts=min(
                (self.tracker.step - 1) // max(self.trial_steps, 1), len(_START_POSITIONS) - 1
            ),
        )
