"""The algorithms `a3c` and `a3c_ppo`, and their forms with the paper's own settings.

`settings.py` has their keys, `training.py` hands epochs to the workers, and `learner.py` is what a
worker does in one epoch.
"""

from __future__ import annotations

from qctrl.algos.base import Context
from qctrl.algos.rl.checks import check_initial_policy, check_module
from qctrl.algos.rl.plan import Plan
from qctrl.algos.rl.settings import A3CSettings, PaperSettings, PPOSettings
from qctrl.algos.rl.training import train
from qctrl.core.registry import register
from qctrl.core.settings import Fraction, NonNegative, Positive, PositiveCount
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result


@register("a3c")
class A3C(A3CSettings):
    """The asynchronous advantage actor-critic."""

    def check(self, problem: Problem) -> None:
        check_module(self.network, Plan(self, problem, seed=0).sizes)

    def check_initial_policy(self, problem: Problem, policy: Policy) -> None:
        check_initial_policy(Plan(self, problem, seed=0), policy)

    def run(self, problem: Problem, context: Context) -> Result:
        return train(self, problem, context)


@register("a3c_ppo")
class A3CPPO(PPOSettings, A3C):
    """A3C with the clipped surrogate of proximal policy optimisation."""


@register("a3c_paper")
class PaperA3C(PaperSettings, A3C):
    """A3C with the settings of Xu et al. 2019."""

    learning_rate: Positive = 1e-5
    discount: Fraction = 0.99
    entropy_weight: NonNegative = 1e-4


@register("a3c_ppo_paper")
class PaperA3CPPO(PaperSettings, A3CPPO):
    """A3C+PPO with the settings of Xu et al. 2019."""

    learning_rate: Positive = 2e-4
    discount: Fraction = 0.9
    entropy_weight: NonNegative = 1e-3
    ppo_steps: PositiveCount = 10
    ppo_clip: Positive = 0.12
    max_kl: Positive | None = None
