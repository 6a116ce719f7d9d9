"""The main process of A3C: it hands out epochs, and keeps the best pulse that comes back."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np

from qctrl.algos.base import Context
from qctrl.algos.rl.actor import FeedbackPolicy
from qctrl.algos.rl.plan import Plan, Report, SharedNetwork
from qctrl.algos.rl.schedule import Stage
from qctrl.algos.rl.settings import A3CSettings
from qctrl.algos.rl.time_features import base_pulse_for
from qctrl.algos.rl.workers import start_workers
from qctrl.algos.tracker import Tracker
from qctrl.core.arrays import Array
from qctrl.problem.policy import TRIALS
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sampling import validation_simulator
from qctrl.problem.simulator import ROUGH_TOLERANCE


class Training:
    """The state of one training: the global network, the best attempt, and the best pulse."""

    def __init__(self, plan: Plan, shared: SharedNetwork, context: Context) -> None:
        self.plan = plan
        self.shared = shared
        self.context = context
        self.tracker = Tracker(context, plan.problem.no_control(), keys=("pulse", "score"))
        self.best_weights: Array = np.zeros(0)
        """The weights of the best network at the end of a stage. Empty until there is one."""
        self.best_weights_score = -np.inf
        self.initial_network = _initial_network(context)
        if context.state is not None:
            self._restore(context.state)
            return
        self._reset_network()
        if self.initial_network:
            pulse = self._keep_network_if_best()
            self.tracker.offer(pulse, self.best_weights_score)

    @property
    def epochs_done(self) -> int:
        return self.tracker.step

    def begin_stage(self, stage: Stage) -> None:
        """Keep the trained network if it is the best so far, and set the weights for `stage`."""
        self._keep_network_if_best()
        self._reset_network()
        if not stage.is_attempt:
            self.shared.weights[:] = self.best_weights

    def record(self, report: Report) -> None:
        """Count a worker's epoch, keep its pulse if that is the best, and report the progress."""
        self.tracker.count_step(self.plan.episodes)
        self.tracker.offer(report.best_pulse, report.best_score)
        self.tracker.report(
            report.mean_score,
            self.plan.epochs,
            self._interrupted_result,
            self._checkpoint,
            report.metrics,
            restarts=sum(
                stage.is_attempt and 0 < stage.epochs.start < self.epochs_done
                for stage in self.plan.stages
            ),
        )

    def result(self) -> Result:
        """Return the best network, with its own pulse or the best one seen in training."""
        problem = self.plan.problem
        seed = self.context.seed
        stages = self.plan.stages
        # The best network stays, even if the last stage has spoilt it.
        if len(stages) > 1 or self.initial_network:
            self.begin_stage(stages[-1]._replace(is_attempt=False))
        policy = self._policy()
        generated = policy.best_pulses(problem, problem.simulator.no_offset, TRIALS, seed)[0]
        pulses = np.array([generated, self.tracker.best])
        best = validation_simulator(problem, seed).score(pulses).argmax()
        return Result(problem, pulses[best], "epoch limit", policy)

    def _keep_network_if_best(self) -> Array:
        """Keep the network if its mean action is the best so far, and return that pulse."""
        problem = self.plan.problem
        seed = self.context.seed
        pulses = self._policy().best_pulses(problem, problem.simulator.no_offset, 1, seed)
        score = validation_simulator(problem, seed, ROUGH_TOLERANCE).score(pulses)[0]
        if score >= self.best_weights_score:
            self.best_weights = self.shared.weights.copy()
            self.best_weights_score = float(score)
        return pulses[0]

    def _reset_network(self) -> None:
        """Give the global network its initial weights, and clear the optimisers' state."""
        epoch = self.epochs_done
        random = self.context.random(0, epoch) if epoch else self.context.random(0)
        if self.initial_network:
            self.shared.weights[:] = self.initial_network["initial_weights"]
        else:
            self.shared.weights[:] = self.plan.initial_weights(random)
        self.shared.updates[:] = 0
        self.shared.moments[:] = 0

    def _policy(self) -> FeedbackPolicy:
        """Return the policy with the present global weights."""
        return self.plan.policy(self.shared.weights, self.epochs_done)

    def _interrupted_result(self) -> Result:
        """Return the best pulse. An unfinished attempt gives way to the best finished network."""
        weights = self.shared.weights
        if self.plan.stage(self.epochs_done - 1).is_attempt and self.best_weights.size:
            weights = self.best_weights
        policy = self.plan.policy(weights, self.epochs_done)
        return Result(self.plan.problem, self.tracker.best, "interrupted", policy)

    def _checkpoint(self) -> dict[str, Array]:
        return self.tracker.checkpoint(
            epoch=self.epochs_done,
            weights=self.shared.weights.copy(),
            moments=self.shared.moments.copy(),
            updates=self.shared.updates.copy(),
            kept_weights=self.best_weights,
            kept_score=self.best_weights_score,
            base_pulse=self.plan.center,
            time_features=self.plan.time_features,
            **self.initial_network,
        )

    def _restore(self, state: Mapping[str, Array]) -> None:
        """Go on from a checkpoint. One of version 0.1 holds no best network."""
        epoch = int(state["epoch"])
        self.tracker.restore(state, epoch, evaluations=epoch * self.plan.episodes)
        is_on_sequence = base_pulse_for(self.plan.problem) is not None and not self.initial_network
        if is_on_sequence and "base_pulse" not in state:
            warnings.warn(
                "the checkpoint does not hold the sequence that its network acts on, so the "
                "training goes on from today's best sequence. The best pulse so far is kept",
                stacklevel=1,
            )
            if state["weights"].shape != self.shared.weights.shape:
                self._reset_network()  # That sequence gives the network other inputs.
                return
        self.best_weights = state.get("kept_weights", self.best_weights)
        self.best_weights_score = float(state.get("kept_score", self.best_weights_score))
        # A run may go on with another number of workers than it began with.
        slots = np.arange(len(self.shared.updates)) % len(state["updates"])
        self.shared.weights[:] = state["weights"]
        self.shared.updates[:] = state["updates"][slots]
        self.shared.moments[:] = state["moments"][slots]


def _initial_network(context: Context) -> dict[str, Array]:
    """Return the weights of `algo.init_policy`, and the tensors that give them their meaning.

    A checkpoint keeps them, so that a run can be resumed without the earlier one.
    """
    tensors = context.state or {}
    if context.state is None and isinstance(policy := context.policy, FeedbackPolicy):
        tensors = {"initial_weights": policy.flat_weights(), **policy.tensors}
    names = ("initial_weights", "action_scale", "action_centre", "cues")
    return {name: tensors[name] for name in names if name in tensors}


def train(settings: A3CSettings, problem: Problem, context: Context) -> Result:
    """Run all stages of a training, from the start or from a checkpoint, and return its result."""
    if context.state is not None and "kept_score" not in context.state:
        # The run was begun by version 0.1, and ends as it would have.
        settings = settings.replace(attempts=1, finest_sigma=None, by_area=False, trial_bias=0)
    plan = Plan(settings, problem, context.seed, _initial_network(context), context.state)
    with start_workers(plan) as workers:
        training = Training(plan, workers.shared, context)
        for stage in plan.stages:
            if 0 < stage.epochs.start == training.epochs_done:
                training.begin_stage(stage)
            for report in workers.run(range(training.epochs_done, stage.epochs.stop)):
                training.record(report)
        return training.result()
