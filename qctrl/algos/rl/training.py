"""The main process of A3C: it hands out epochs, and keeps the best pulse that comes back."""

from __future__ import annotations

import math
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
from qctrl.algos.rl.workers import start_workers
from qctrl.algos.work import estimate_work
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.processes import free_cores
from qctrl.problem.policy import TRIALS
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sampling import judge

if TYPE_CHECKING:
    from qctrl.algos.rl.a3c import A3C

_STEPS_PER_EPOCH = 3200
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
        self.episodes = settings.episodes or int(np.clip(8 * round(episodes / 8), 16, 128))
        affordable = min(_WORK_BUDGET / work, 5 * _STEPS_PER_EPOCH * settings.usual_epochs / steps)
        epochs = int(np.clip(affordable / self.episodes, 100, settings.usual_epochs))
        self.epochs = epochs if settings.epochs is None else settings.epochs
        if self.episodes * steps * max(self.network.actor_widths) > _MOST_ACTIVATIONS:
            raise InputError(
                f"algo.episodes={self.episodes} of {steps} steps each would not fit in memory; "
                f"episodes × steps × the widest layer must be at most {_MOST_ACTIVATIONS:.0e}"
            )

    def learning_rate(self, epoch: int) -> float:
        fall = (1 - self.settings.final_rate_fraction) * epoch / self.epochs
        return self.settings.learning_rate * (1 - fall)

    def sigma(self, epoch: int) -> float:
        first, last = self.settings.sigma or (1.0, 1.0)
        return first * math.pow(last / first, epoch / max(self.epochs, 1))

    def policy(self, weights: Array, epoch: int) -> FeedbackPolicy:
        tensors = self.network.views(weights.copy()) | {
            "action_centre": self.centre,
            "action_scale": self.scale,
            "action_sigma": np.full(len(self.scale), self.sigma(epoch)),
        }
        design: dict[str, Any] = {
            "network": asdict(self.network),
            "observation": self.settings.observation,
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


def train(settings: A3C, problem: Problem, context: Context) -> Result:
    plan, state = Plan(settings, problem, context.seed), context.state
    done, best_pulse = 0, problem.no_control()
    best_score = -np.inf
    if state is not None:
        done, best_pulse, best_score = int(state["epoch"]), state["pulse"], float(state["score"])

    with start_workers(plan, Shared) as workers:
        shared = workers.shared
        if state is None:
            shared.weights[:] = plan.network.initial(settings.initial_weights, context.random(0))
        else:
            # A run may go on with another number of workers than it began with.
            slots = np.arange(len(shared.updates)) % len(state["updates"])
            shared.weights[:] = state["weights"]
            shared.updates[:], shared.moments[:] = state["updates"][slots], state["moments"][slots]

        def best_so_far() -> Result:
            return Result(problem, best_pulse, "interrupted", plan.policy(shared.weights, done))

        def snapshot() -> dict[str, Array]:
            arrays = {
                name: getattr(shared, name).copy() for name in ("weights", "moments", "updates")
            }
            return arrays | {
                "epoch": np.array(done),
                "pulse": best_pulse,
                "score": np.array(best_score),
            }

        for report in workers.run(range(done, plan.epochs)):
            done += 1
            if report.best_score > best_score:
                best_pulse, best_score = report.best_pulse, report.best_score
            context.progress(
                Progress(
                    step=done,
                    steps=plan.epochs,
                    evaluations=done * plan.episodes,
                    score=report.mean_score,
                    best_score=best_score,
                    metrics=report.metrics,
                    best=best_so_far,
                    state=snapshot,
                )
            )
        policy = plan.policy(shared.weights, done)

    generated = policy.best_pulses(problem, problem.simulator.no_offset, TRIALS, context.seed)[0]
    pulses = np.array([generated, best_pulse])
    best = judge(problem, context.seed).score(pulses).argmax()
    return Result(problem, pulses[best], "epoch limit", policy)
