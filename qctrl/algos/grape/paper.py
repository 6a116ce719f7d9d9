"""`algo=grape_paper`: the baseline of Xu et al. 2019, on qctrl's O(N) gradient."""

from __future__ import annotations

from qctrl.algos.base import Context, FromGuess, natural_scale, require_finite
from qctrl.algos.diagnostics import flag_stationary_start
from qctrl.algos.tracker import Tracker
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
        tracker = Tracker(context, guess)
        pulse = guess
        if (state := context.state) is not None:
            pulse = state["pulse"]
            tracker.restore(state, step=int(state["step"]), evaluations=int(state["step"]))
        step_size = self.learning_rate * natural_scale(problem) ** 2

        def result() -> Result:
            return Result(problem, tracker.best, "iteration limit", guess=guess)

        # Step 0 evaluates the guess, so a step is counted only after it has been reported.
        while tracker.step <= self.iterations:
            scores, gradient, _ = problem.simulator.gradient(pulse[None])
            require_finite(scores)
            tracker.evaluations += 1
            tracker.offer(pulse, scores[0])
            checkpoint = tracker.checkpoint(pulse=pulse, step=tracker.step)
            tracker.report(float(scores[0]), self.iterations, result, checkpoint.copy)
            rate = step_size / (abs(tracker.best_score) or 1)
            pulse = problem.confined(pulse + rate * gradient[0])
            tracker.step += 1
        return flag_stationary_start(result())
