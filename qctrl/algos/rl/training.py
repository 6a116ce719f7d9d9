"""The main process of A3C: it hands out epochs, and keeps the best pulse that comes back."""

from __future__ import annotations

import numpy as np

from qctrl.algos.base import Context, Progress
from qctrl.algos.rl.actor import FeedbackPolicy
from qctrl.algos.rl.plan import Plan, Report, Shared
from qctrl.algos.rl.schedule import Stage
from qctrl.algos.rl.settings import A3CSettings
from qctrl.algos.rl.workers import start_workers
from qctrl.core.arrays import Array
from qctrl.problem.policy import TRIALS
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sampling import validation_simulator
from qctrl.problem.simulator import ROUGH


class Training:
    """All that a checkpoint holds: the shared network, the best attempt, and the best pulse."""

    def __init__(self, plan: Plan, shared: Shared, context: Context) -> None:
        self.plan, self.shared, self.context = plan, shared, context
        self.done, self.pulse, self.score = 0, plan.problem.no_control(), -np.inf
        self.kept = {"kept_weights": np.zeros(0), "kept_score": np.array(-np.inf)}
        self.trained = _trained_network(context)
        if (state := context.state) is None:
            self._start_afresh()
            if self.trained:
                self.pulse = self._keep_if_best()
                self.score = float(self.kept["kept_score"])
            return
        self.done, self.pulse, self.score = (
            int(state["epoch"]),
            state["pulse"],
            float(state["score"]),
        )
        self.kept = {name: state.get(name, none) for name, none in self.kept.items()}
        # A run may go on with another number of workers than it began with.
        slots = np.arange(len(shared.updates)) % len(state["updates"])
        shared.weights[:] = state["weights"]
        shared.updates[:], shared.moments[:] = state["updates"][slots], state["moments"][slots]

    def begin(self, stage: Stage) -> None:
        """Keep the trained network if it is the best so far, and set the weights for `stage`."""
        self._keep_if_best()
        self._start_afresh()
        if not stage.is_attempt:
            self.shared.weights[:] = self.kept["kept_weights"]

    def take(self, report: Report) -> None:
        self.done += 1
        if report.best_score > self.score:
            self.pulse, self.score = report.best_pulse, report.best_score
        self.context.progress(
            Progress(
                step=self.done,
                steps=self.plan.epochs,
                evaluations=self.done * self.plan.episodes,
                score=report.mean_score,
                best_score=self.score,
                metrics=report.metrics,
                best=self._interrupted,
                state=self._state,
            )
        )

    def result(self) -> Result:
        problem, seed, stages = self.plan.problem, self.context.seed, self.plan.stages
        # The best network stays, even if the last stage has spoilt it.
        if len(stages) > 1 or self.trained:
            self.begin(stages[-1]._replace(is_attempt=False))
        policy = self._policy()
        generated = policy.best_pulses(problem, problem.simulator.no_offset, TRIALS, seed)[0]
        pulses = np.array([generated, self.pulse])
        best = validation_simulator(problem, seed).score(pulses).argmax()
        return Result(problem, pulses[best], "epoch limit", policy)

    def _keep_if_best(self) -> Array:
        """Keep the network if its mean action is the best so far, and return that pulse."""
        problem = self.plan.problem
        seed = self.context.seed
        pulses = self._policy().best_pulses(problem, problem.simulator.no_offset, 1, seed)
        score = validation_simulator(problem, seed, ROUGH).score(pulses)[0]
        if score >= self.kept["kept_score"]:
            self.kept = {"kept_weights": self.shared.weights.copy(), "kept_score": np.array(score)}
        return pulses[0]

    def _start_afresh(self) -> None:
        random = self.context.random(0, self.done) if self.done else self.context.random(0)
        if self.trained:
            self.shared.weights[:] = self.trained["initial_weights"]
        else:
            self.shared.weights[:] = self.plan.initial_weights(random)
        self.shared.updates[:], self.shared.moments[:] = 0, 0

    def _policy(self) -> FeedbackPolicy:
        return self.plan.policy(self.shared.weights, self.done)

    def _interrupted(self) -> Result:
        weights = self.shared.weights
        if self.plan.stage(self.done - 1).is_attempt and self.kept["kept_weights"].size:
            weights = self.kept["kept_weights"]
        policy = self.plan.policy(weights, self.done)
        return Result(self.plan.problem, self.pulse, "interrupted", policy)

    def _state(self) -> dict[str, Array]:
        state = {
            name: getattr(self.shared, name).copy() for name in ("weights", "moments", "updates")
        }
        best = {"pulse": self.pulse, "score": np.array(self.score)}
        return state | self.kept | self.trained | best | {"epoch": np.array(self.done)}


def _trained_network(context: Context) -> dict[str, Array]:
    """Return the weights of `algo.init_policy`, and the tensors that give them their meaning.

    A checkpoint keeps them, so that a run can be resumed without the earlier one.
    """
    tensors = context.state or {}
    if context.state is None and isinstance(policy := context.policy, FeedbackPolicy):
        tensors = {"initial_weights": policy.flat_weights(), **policy.tensors}
    names = ("initial_weights", "action_scale", "action_centre", "cues")
    return {name: tensors[name] for name in names if name in tensors}


def train(settings: A3CSettings, problem: Problem, context: Context) -> Result:
    if context.state is not None and "kept_score" not in context.state:
        # The run was begun by version 0.1, and ends as it would have.
        settings = settings.replace(attempts=1, finest_sigma=None, by_area=False, trial_bias=0)
    plan = Plan(settings, problem, context.seed, _trained_network(context))
    with start_workers(plan) as workers:
        training = Training(plan, workers.shared, context)
        for stage in plan.stages:
            if 0 < stage.epochs.start == training.done:
                training.begin(stage)
            for report in workers.run(range(training.done, stage.epochs.stop)):
                training.take(report)
        return training.result()
