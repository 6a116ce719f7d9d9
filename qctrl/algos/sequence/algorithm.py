"""`algo=sequence`: the best of the standard sequences, as it is or optimised."""

from __future__ import annotations

import math
import warnings
from typing import Annotated, Literal

from pydantic import Field

from qctrl.algos.base import Algorithm, Context
from qctrl.algos.diagnostics import SearchWarning
from qctrl.algos.sequence.search import SequenceSearch
from qctrl.algos.sequence.variables import SequenceVariables
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of, register
from qctrl.core.settings import Count, PositiveCount
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sequence_result import SequenceResult
from qctrl.problem.sequences import Kind, PulseSequence, ranked_sequences
from qctrl.problem.sequences.drive import find_drives
from qctrl.problem.sequences.selection import checked_candidates

_VARIED = {"phases": "phases", "timings": "timings", "both": "phases and timings"}


@register("sequence")
class StandardSequence(Algorithm):
    """Chooses the best standard sequence of a kind, and may optimise its phases and timings."""

    takes_guess = False
    omit_if_default = ("optimize", "phase_steps")

    kind: Kind = "best"
    """`ramsey`, `hahn`, `cpmg`, `xy4`, `xy8`, `xy16`, or the `best` of them."""
    pulses: Count | None = None
    """The number of π pulses. Default: the best number."""
    optimize: Literal["none", "phases", "timings", "both"] = "none"
    """What to optimise. The pulses stay rectangular, and at full power."""
    phase_steps: Annotated[PositiveCount, Field(le=2**16)] | None = None
    """Allow only this many equally spaced phases: 4 for I/Q switches. Default: any phase."""

    def check(self, problem: Problem) -> None:
        is_optimized = self.optimize != "none"
        checked_candidates(problem, self.kind, self.pulses, self.phase_steps, is_optimized)
        if not is_optimized:
            return
        if not problem.pulse.constant:
            raise InputError(
                f"algo.optimize={self.optimize} is for rectangular pulses, so "
                f"pulse={name_of(problem.pulse)} must be square"
            )
        if not find_drives(problem):
            raise InputError(
                f"algo.optimize={self.optimize} needs a control whose π pulse flips the signal, as "
                "x and y do for a signal along z; this system has none"
            )
        if self.optimize == "phases" and self.phase_steps == 1:
            raise InputError("algo.optimize=phases needs algo.phase_steps=1 to be at least 2")

    def run(self, problem: Problem, context: Context) -> Result:
        is_optimized = self.optimize != "none"
        ranked = ranked_sequences(problem, self.kind, self.pulses, self.phase_steps, is_optimized)
        if not ranked:
            return Result(problem, problem.no_control(), "Ramsey")
        best = ranked[0]
        if not problem.pulse.constant:
            return Result(problem, best.pulse, best.title)
        if not is_optimized or not len(best.table):
            return SequenceResult(problem, best.pulse, best.title, table=best.table)
        _warn_of_partial_steps(best)
        has_phases = best.shot.drive.phase_steps != 1
        variables = SequenceVariables(
            best,
            phases=self.optimize != "timings" and has_phases,
            timings=self.optimize != "phases",
        )
        title = f"optimised {_VARIED[self.optimize]}, from {best.title}"
        return SequenceSearch(variables, context, title).run()


def _warn_of_partial_steps(sequence: PulseSequence) -> None:
    """Warn if the simulation has to spread a pulse over a step that it covers only in part."""
    dt = sequence.shot.problem.time.dt
    if not sequence.table.fills_whole_steps(dt):
        shortest = sequence.table.duration.min()
        warnings.warn(
            f"a pulse lasts {shortest:.4g}, and not all pulses fill whole steps of time.dt={dt:g}. "
            "They are simulated with their mean amplitude in each step; to simulate the table "
            f"exactly, take time.dt={shortest / math.ceil(shortest / dt):.6g}",
            SearchWarning,
            stacklevel=2,
        )
