"""`algo=sequence`: the best of the standard sequences."""

from __future__ import annotations

from qctrl.algos.base import Algorithm, Context
from qctrl.core.registry import register
from qctrl.core.settings import Count
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sequences import Kind, ranked_sequences
from qctrl.problem.sequences.selection import checked_candidates


@register("sequence")
class StandardSequence(Algorithm):
    """Chooses the best standard sequence of a kind, without any optimisation."""

    takes_guess = False

    kind: Kind = "best"
    """`ramsey`, `hahn`, `cpmg`, `xy4`, `xy8`, `xy16`, or the `best` of them."""
    pulses: Count | None = None
    """The number of π pulses. Default: the best number."""

    def check(self, problem: Problem) -> None:
        checked_candidates(problem, self.kind, self.pulses, None)

    def run(self, problem: Problem, context: Context) -> Result:
        ranked = ranked_sequences(problem, self.kind, self.pulses)
        if not ranked:
            return Result(problem, problem.no_control(), "Ramsey")
        return Result(problem, ranked[0].pulse, ranked[0].title)
