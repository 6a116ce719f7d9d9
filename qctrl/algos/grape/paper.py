"""`algo=grape_paper`: the baseline of Xu et al. 2019, on qctrl's O(N) gradient."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qctrl.algos.base import Context, FromGuess, Progress, natural_scale, require_finite
from qctrl.algos.diagnostics import noting_a_standstill
from qctrl.core.arrays import Array
from qctrl.core.registry import register
from qctrl.core.settings import Count, Positive
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result


@register("grape_paper")
class PaperGrape(FromGuess):
    """The paper's baseline: u ← u + ε ∂F/∂u, from one start."""

    iterations: Count = 1000
    """Steps of the ascent."""
    learning_rate: Positive = 1.0
    """ε F, in units of the natural scale squared. The paper gives no ε; above 2 it is unstable."""

    def run(self, problem: Problem, context: Context) -> Result:
        guess = problem.no_control() if context.guess is None else context.guess
        if self.iterations == 0:
            return Result(problem, guess, "no iterations", guess=guess)
        pulse = best = guess
        first, best_score = 0, -np.inf
        if (state := context.state) is not None:
            pulse, best = state["pulse"], state["best"]
            first, best_score = int(state["step"]), float(state["best_score"])
        step_size = self.learning_rate * natural_scale(problem) ** 2

        def result() -> Result:
            return Result(problem, best, "iteration limit", guess=guess)

        for step in range(first, self.iterations + 1):
            scores, gradient, _ = problem.simulator.gradient(pulse[None])
            require_finite(scores)
            if scores[0] > best_score:
                best, best_score = pulse, float(scores[0])
            context.progress(
                Progress(
                    step=step,
                    steps=self.iterations,
                    evaluations=step + 1,
                    score=float(scores[0]),
                    best_score=best_score,
                    best=result,
                    state=_frozen(pulse=pulse, best=best, best_score=best_score, step=step),
                )
            )
            pulse = problem.confined(pulse + step_size / (abs(best_score) or 1) * gradient[0])
        return noting_a_standstill(result())


def _frozen(**values: Array | float) -> Callable[[], dict[str, Array]]:
    return lambda: {name: np.asarray(value) for name, value in values.items()}
