"""An experiment whose every shot plays a whole pulse."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.lab.estimation.posterior import Inference, infer
from qctrl.lab.estimation.proposal import Proposal
from qctrl.lab.estimation.whole_pulse_rule import Designer, Likelihood


class WholePulse:
    def __init__(self, designer: Designer) -> None:
        self._designer = designer
        # A round without shots stands first, so that there always is one.
        self._likelihoods = [designer.likelihood(0)]
        self._counts = [np.zeros(designer.measurements[0].outcomes)]
        self._inferred: Inference | None = None

    def propose(self, shots: int | None = None) -> Proposal:
        designer, known = self._designer, self.inference()
        upcoming = designer.next_round([int(counts.sum()) for counts in self._counts[1:]])
        upcoming = upcoming._replace(shots=shots or upcoming.shots)
        (index,) = designer.choose(
            known.grid, known.posterior[None], upcoming, misread=known.misread is not None
        )
        pulse, measurement = designer.design(index, upcoming.reverse)
        return Proposal(pulse.copy(), measurement, upcoming.shots, designer.problem.time.total)

    def add(self, proposal: Proposal, counts: Array) -> None:
        self._likelihoods.append(self._designer.likelihood_of(proposal.pulse, proposal.measurement))
        self._counts.append(counts)
        self._inferred = None

    def inference(self) -> Inference:
        if self._inferred is None:
            counts = np.array(self._counts)
            grid = self._designer.grid(counts.sum())
            declared = np.zeros(len(grid))
            for part, seen in zip(self._likelihoods, counts, strict=True):
                declared += np.log(part(grid)) @ seen
            joined = Likelihood.joined(self._likelihoods)
            self._inferred = infer(grid, declared, joined, counts, self._designer.calibrated)
        return self._inferred
