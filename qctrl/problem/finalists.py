"""A close comparison of the best standard sequences, for a quantity that is not the objective."""

from __future__ import annotations

import numpy as np

from qctrl.model.readout import Readout
from qctrl.problem.problem import Problem
from qctrl.problem.sequences import PulseSequence
from qctrl.problem.simulator import ROUGH_TOLERANCE, SEQUENCES_STREAM
from qctrl.quantum.states import coordinates_of

# One set of `sampling.members` noise realisations leaves a ranking uncertain by some per cent. So
# this many of the best sequences are compared again, on this many sets.
_FINALISTS = 4
_SETS_OF_REALIZATIONS = 6
# A later sequence must be better by this share, as in the first ranking.
_MARGIN = 5e-3


def best_finalist(
    problem: Problem, ranked: list[PulseSequence], readout: Readout | None
) -> PulseSequence:
    """Return the best of the `ranked` sequences, by the objective or else through a `readout`."""
    finalists = ranked[:_FINALISTS] if readout is None else ranked
    pulses = np.array([sequence.pulse for sequence in finalists])
    simulator = problem.simulator_at(ROUGH_TOLERANCE)
    sets = 1 if problem.dynamics.ensemble is None else _SETS_OF_REALIZATIONS
    simulators = (
        simulator.drawn(problem.sampling.members, seed, SEQUENCES_STREAM, matched=True)
        for seed in range(sets)
    )
    states = np.mean([drawn.final_at_points(pulses) for drawn in simulators], axis=0)
    if readout is None:
        values = problem.objective.information(problem, states)
    else:
        values = readout.best_information(coordinates_of(states[:, 0]))
    return finalists[np.argmax(values >= (1 - _MARGIN) * values.max())]
