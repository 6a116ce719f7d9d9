"""`algo=sequence`: the best of the standard sequences."""

from __future__ import annotations

from qctrl.algos.base import Algorithm, Context
from qctrl.core.registry import register
from qctrl.core.settings import Count
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sequences import Kind, candidate_sequences, ranked_sequences


@register("sequence")
class StandardSequence(Algorithm):
    """Chooses the best standard sequence of a kind, without any optimisation."""

    takes_guess = False

    kind: Kind = "best"
    """`ramsey`, `hahn`, `cpmg`, `xy8`, or the `best` of them."""
    pulses: Count | None = None
    """The number of π pulses. Default: the best number."""

    def check(self, problem: Problem) -> None:
        candidate_sequences(problem, self.kind, self.pulses)

    def run(self, problem: Problem, context: Context) -> Result:
        best = ranked_sequences(problem, self.kind, self.pulses)[0]
        return Result(problem, best.pulse, best.title)
