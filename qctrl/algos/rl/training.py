"""The main process of A3C: it hands out epochs, and keeps the best pulse that comes back."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qctrl.algos.base import Context, Progress, natural_scale
from qctrl.algos.rl.actor import FeedbackPolicy
from qctrl.algos.rl.cues import cues_for, guide_for
from qctrl.algos.rl.environment import MEMBERS
from qctrl.algos.rl.network import Network
from qctrl.algos.rl.observations import observation_size
from qctrl.algos.rl.schedule import Stage, stages_for
from qctrl.algos.rl.workers import start_workers
from qctrl.algos.work import estimate_work
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.processes import free_cores
from qctrl.problem.policy import TRIALS
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sampling import judge
from qctrl.problem.simulator import ROUGH

if TYPE_CHECKING:
    from qctrl.algos.rl.a3c import A3C

_STEPS_PER_EPOCH = 1600
# A coarse grid has more local optima and cheaper epochs, so it gets more attempts.
_FEW_STEPS, _MORE_FOR_FEW_STEPS = 20, 1.5
# What the simulations of a run may cost by default, in units of `estimate_work`.
_WORK_BUDGET = 8e11
_MOST_ACTIVATIONS = 2e8


@dataclass(frozen=True)
class Report:
    """What a worker sends back after an epoch."""

    mean_score: float
    best_score: float
    best_pulse: Array
    metrics: dict[str, float]


class Plan:
    """The settings with their defaults worked out for one problem. Every worker gets a copy."""

    def __init__(self, settings: A3C, problem: Problem, seed: int) -> None:
        self.settings, self.problem, self.seed = settings, problem, seed
        self.cues, guide = cues_for(problem), guide_for(problem)
        self.network = Network(
            inputs=observation_size(problem, settings.observation) + self.cues.shape[1],
            outputs=len(problem.columns),
            trunk=settings.trunk,
            head=settings.head,
            shrink=settings.shrink,
            learns_sigma=settings.sigma is None,
        )
        lower, upper = problem.bounds
        self.centre = (lower + upper) / 2
        self.scale = (
            natural_scale(problem) if settings.action_unit == "natural" else (upper - lower) / 8
        )
        self.workers = settings.workers or min(8, free_cores())
        steps = problem.time.steps
        work = estimate_work(problem, np.abs(self.centre) + natural_scale(problem))
        if problem.dynamics.ensemble is not None:
            work *= MEMBERS
        if self.cues.size:
            self.centre = problem.no_control() if guide is None else guide
        episodes = min(_STEPS_PER_EPOCH / steps, _WORK_BUDGET / work / settings.usual_epochs)
        self.episodes = settings.episodes or int(np.clip(8 * round(episodes / 8), 16, 64))
        affordable = min(_WORK_BUDGET / work, 4 * _STEPS_PER_EPOCH * settings.usual_epochs / steps)
        most = settings.usual_epochs * np.clip(_FEW_STEPS / steps, 1, _MORE_FOR_FEW_STEPS)
        epochs = int(np.clip(affordable / self.episodes, 100, most))
        self.epochs = epochs if settings.epochs is None else settings.epochs
        self.stages = stages_for(settings, self.epochs)
        if self.episodes * steps * max(self.network.actor_widths) > _MOST_ACTIVATIONS:
            raise InputError(
                f"algo.episodes={self.episodes} of {steps} steps each would not fit in memory; "
                f"episodes × steps × the widest layer must be at most {_MOST_ACTIVATIONS:.0e}"
            )

    def stage(self, epoch: int) -> Stage:
        return next((one for one in self.stages if epoch < one.epochs.stop), self.stages[-1])

    def policy(self, weights: Array, epoch: int) -> FeedbackPolicy:
        tensors = self.network.views(weights.copy()) | {
            "action_centre": self.centre,
            "action_scale": self.scale,
            "action_sigma": np.full(len(self.scale), self.stage(epoch - 1).sigma(epoch)),
        }
        design: dict[str, Any] = {
            "network": asdict(self.network),
            "observation": self.settings.observation,
            "by_area": self.settings.by_area,
            "trial_bias": self.settings.trial_bias,
        }
        if self.cues.size:
            design["cues"], tensors["cues"] = self.cues.shape[1], self.cues
        return FeedbackPolicy(self.problem, design, tensors)


class Shared:
    """The global network and the optimisers' state: in memory, or in a file that workers map."""

    def __init__(self, plan: Plan, file: Path | None = None) -> None:
        slots, size = 1 if plan.settings.shares_optimizer else plan.workers, plan.network.size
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


class Training:
    """All that a checkpoint holds: the shared network, the best attempt, and the best pulse."""

    def __init__(self, plan: Plan, shared: Shared, context: Context) -> None:
        self.plan, self.shared, self.context = plan, shared, context
        self.done, self.pulse, self.score = 0, plan.problem.no_control(), -np.inf
        self.kept = {"kept_weights": np.zeros(0), "kept_score": np.array(-np.inf)}
        if (state := context.state) is None:
            self._start_afresh()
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
        problem, seed = self.plan.problem, self.context.seed
        pulses = self._policy().best_pulses(problem, problem.simulator.no_offset, 1, seed)
        score = judge(problem, seed, ROUGH).score(pulses)[0]
        if score >= self.kept["kept_score"]:
            self.kept = {"kept_weights": self.shared.weights.copy(), "kept_score": np.array(score)}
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
        if len(stages) > 1:  # The best network stays, even if the polish has spoilt it.
            self.begin(stages[-1]._replace(is_attempt=False))
        policy = self._policy()
        generated = policy.best_pulses(problem, problem.simulator.no_offset, TRIALS, seed)[0]
        pulses = np.array([generated, self.pulse])
        best = judge(problem, seed).score(pulses).argmax()
        return Result(problem, pulses[best], "epoch limit", policy)

    def _start_afresh(self) -> None:
        random = self.context.random(0, self.done) if self.done else self.context.random(0)
        self.shared.weights[:] = self.plan.network.initial(
            self.plan.settings.initial_weights, random
        )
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
        return state | self.kept | best | {"epoch": np.array(self.done)}


def train(settings: A3C, problem: Problem, context: Context) -> Result:
    if context.state is not None and "kept_score" not in context.state:
        # The run was begun by version 0.1, and ends as it would have.
        settings = settings.replace(attempts=1, finest_sigma=None, by_area=False, trial_bias=0)
    plan = Plan(settings, problem, context.seed)
    with start_workers(plan, Shared) as workers:
        training = Training(plan, workers.shared, context)
        for stage in plan.stages:
            if 0 < stage.epochs.start == training.done:
                training.begin(stage)
            for report in workers.run(range(training.done, stage.epochs.stop)):
                training.take(report)
        return training.result()
