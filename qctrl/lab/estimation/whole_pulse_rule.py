"""The rule for an experiment whose every shot plays a whole pulse.

A design is a pulse and a measurement made for one anchor, which is a value on a grid over the
window. The measurement that attains the QFI at the anchor cannot tell a value from its mirror
image, or from an alias a fringe away. So each anchor also has two measurements at right angles to
that one. The design that is chosen is the one that best tells the estimate from its rivals.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.lab.estimation.grid import GridDensity
from qctrl.lab.estimation.posterior import Posterior
from qctrl.lab.estimation.proposal import Proposal
from qctrl.lab.estimation.rule import (
    ProposalRule,
    Turn,
    balanced_observables,
    current_density,
    next_turn,
    sensing_observables,
)
from qctrl.lab.estimation.sampled_states import DEFAULT_PLAN, SamplingPlan
from qctrl.lab.estimation.state_table import StateTable
from qctrl.metrology import fisher
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.quantum import bloch
from qctrl.quantum.measurement import Measurement, eigenbasis

_MAX_FRINGES = 16
# The state turns by at most this angle between two anchors, and between two nodes of the table.
_ANCHOR_ANGLE = 0.05
# So many values stand for the rivals of the estimate.
_RIVALS = 24
# A round takes this share of the shots so far.
_GROWTH = 0.4
# The measurements of an anchor. The last two do not depend on the contrast.
_SENSING, _ALONG_STATE, _ACROSS_PATH, _BALANCED = range(4)


def check_fringes(problem: Problem) -> float:
    """Return the most that the state can turn from the centre of the window to its edge."""
    half_width = problem.window_offsets[-1]
    phase = half_width * problem.dynamics.rates[1] * problem.time.total
    if phase > _MAX_FRINGES * np.pi:
        raise InputError(
            f"window.half_width={half_width:g} spans {phase / np.pi:.3g} fringes; "
            f"past {_MAX_FRINGES}, estimation needs adapt_time=true"
        )
    return max(1.0, float(phase))


class WholePulseRule(ProposalRule):
    """Proposes a pulse and a measurement for each round, whose shots all take the time T."""

    def __init__(
        self, problem: Problem, source: Policy | Array, plan: SamplingPlan = DEFAULT_PLAN
    ) -> None:
        anchors = 2 * math.ceil(check_fringes(problem) / _ANCHOR_ANGLE) + 1
        table = StateTable(problem, np.array([problem.time.steps]), _ANCHOR_ANGLE, plan)
        super().__init__(problem, source, table, anchors)
        self._shot_time = problem.time.total + problem.time.overhead
        self._anchor_states = self.table.final_states(self.pulses, self.anchors)
        self._designs: dict[tuple[int, int], tuple[list[Measurement], Array]] = {}

    def propose(
        self,
        posterior: Posterior,
        shots: int | None = None,
        *,
        trusts_readout: bool = False,
        time_left: float = np.inf,
    ) -> Proposal:
        density, is_misread = current_density(posterior, trusts_readout)
        turn, planned = self._next_round(posterior.shots, time_left)
        shots = shots or planned
        is_peak = density.logs >= density.logs.max() - 1e-9
        mode = density.points[np.where(is_peak, np.abs(density.points), np.inf).argmin()]
        if turn.check:
            anchor, kind = self._check(mode, turn)
        else:
            anchor, kind = self._best_design(density, mode, shots, turn.side, is_misread)
        measurement = self._designs_of(anchor, turn.side)[0][kind]
        return Proposal(self.pulses[anchor].copy(), measurement, shots, self.problem.time.total)

    def report_times(self, budget: float) -> Array:
        """Return the end of each round."""
        rounds: list[int] = []
        while (left := round(budget / self._shot_time) - sum(rounds)) > 0:
            rounds.append(self._next_round(rounds, left * self._shot_time)[1])
        return np.cumsum(rounds) * self._shot_time

    def information_rates(self, offsets: Array) -> Array:
        information = self._information(self._anchor_states)
        return np.interp(offsets, self.anchors, information) / self._shot_time

    def _next_round(self, shots: Sequence[float], time_left: float) -> tuple[Turn, int]:
        """Return the kind and the size of the round after those with these `shots`.

        Rounds start small, while the estimate is poor. Rounds at the best design all ask the same
        question, and a sensor that is broken or outside the window can answer it plausibly. So
        about 3.5 √n shots go to checks, which ask others. Through a dim readout, many shots count
        as one.
        """
        efficiency = self.problem.readout.efficiency
        effective = [taken * efficiency for taken in shots]
        turn = next_turn(effective, shots, lambda n, checked: n >= 50 and checked**2 < 12 * n)
        if turn.check:
            size = 16 + 2 * math.isqrt(int(sum(effective))) // 3
        else:
            size = max(4, round(_GROWTH * sum(effective)))
        planned = round(size / efficiency)
        shots_left = time_left / self._shot_time
        is_last = shots_left < (1 if turn.check else 1.5) * planned
        return turn, round(shots_left) if is_last else planned

    def _best_design(
        self, density: GridDensity, mode: float, shots: int, side: int, is_misread: bool
    ) -> tuple[int, int]:
        """Return the anchor and the measurement that the fewest rivals would survive.

        Rivals are drawn in proportion to their share of the squared error. The chance that one
        survives n shots falls as Bⁿ, where B = Σ_m √(p_m q_m) is the overlap of its readings with
        those of the estimate. Close to the estimate, the least overlap is the most Fisher
        information. Once shots are known to be misread, only balanced measurements are made.
        """
        shares = np.cumsum(density.weights * (density.points - mode) ** 2)
        quantiles = (np.arange(_RIVALS) + 0.5) / _RIVALS
        rivals = density.points[np.searchsorted(shares, quantiles * shares[-1])]
        mean = density.weights @ density.points
        aims = np.concatenate([[mode, mean], rivals[2::5], (rivals[2::5] + mode) / 2])
        anchors = list(dict.fromkeys(self._nearest_anchors(aims).tolist()))
        kinds = [_ACROSS_PATH, _BALANCED] if is_misread else [_SENSING, _ALONG_STATE, _ACROSS_PATH]
        if self.fixed_measurement is not None:
            kinds = [_SENSING]
        probabilities = self._probabilities(anchors, side, np.append(mode, rivals))[:, kinds]
        roots = np.sqrt(self.problem.readout.read(probabilities))
        # The distance keeps its digits where the overlap itself would round to 1.
        overlaps = 1 - np.sum((roots[:, :, :1] - roots[:, :, 1:]) ** 2, axis=3) / 2
        survival = np.mean(np.maximum(overlaps, 0) ** shots, axis=2)
        anchor, kind = np.unravel_index(survival.argmin(), survival.shape)
        return anchors[anchor], kinds[kind]

    def _check(self, mode: float, turn: Turn) -> tuple[int, int]:
        """Return an anchor elsewhere in the window, and one of its measurements.

        Most checks have the surest outcome if the estimate is right, and so measure the contrast.
        The others look across the path of the state, where no readout error can put it.
        """
        anchor = int(turn.check * (math.sqrt(5) - 1) / 2 % 1 * len(self.anchors))
        if self.fixed_measurement is None and turn.check % 3 == 0:
            return anchor, _ACROSS_PATH
        probabilities = self._probabilities([anchor], turn.side, np.array([mode]))
        return anchor, int(probabilities[0, :, 0].max(axis=1).argmax())

    def _probabilities(self, anchors: list[int], side: int, offsets: Array) -> Array:
        """Return p before the readout, (anchors, measurements, offsets, outcomes)."""
        states = self.table.states(self.table.first_rows(self.pulses[anchors]), offsets)
        projections = np.array([self._designs_of(anchor, side)[1] for anchor in anchors])
        return np.maximum(states[:, None] @ projections, 0)

    def _designs_of(self, anchor: int, side: int) -> tuple[list[Measurement], Array]:
        """Return the measurements of an anchor, and the table's projections for them."""
        if (anchor, side) not in self._designs:
            measurements = self._measurements(anchor, side)
            projections = np.array(
                [self.table.projection(measurement) for measurement in measurements]
            )
            self._designs[anchor, side] = measurements, projections
        return self._designs[anchor, side]

    def _measurements(self, anchor: int, side: int) -> list[Measurement]:
        """Return an anchor's measurements, in the order of `_SENSING` to `_BALANCED`."""
        if self.fixed_measurement is not None:
            return [self.fixed_measurement]
        readout = self.problem.readout
        state = self._anchor_states[anchor, None, :, 1:]
        rho = bloch.matrices(state)[0, 0]
        sld = fisher.logarithmic_derivatives(state * (1 - 1e-9))[0, 0]
        sign = -1 if side else 1
        observables = [
            sensing_observables(state, readout, side)[0],
            sign * rho,
            sign * 1j * (rho @ sld - sld @ rho),
            sign * balanced_observables(state)[0],
        ]
        return [readout.applied(eigenbasis(observable)) for observable in observables]
