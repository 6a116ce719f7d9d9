"""The rule that chooses how long each round senses, for the most information in its time.

One shot can lower the variance V of the posterior by at most the Fisher information of the pair
(⟨ρ⟩, ⟨(θ − ⟨θ⟩) ρ⟩), and the eigenbasis of that pair's SLD attains it (Personick 1971). While the
posterior is wide, that favours times too short to wrap around. Once it is narrow, it is V² F.
"""

from __future__ import annotations

import math

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.lab.estimation.grid import GridDensity
from qctrl.lab.estimation.posterior import Posterior
from qctrl.lab.estimation.proposal import Proposal
from qctrl.lab.estimation.rule import ProposalRule, current_density, next_turn, sensing_observables
from qctrl.lab.estimation.sampled_states import DEFAULT_PLAN, SamplingPlan, fewest_nodes
from qctrl.lab.estimation.state_table import StateTable, cells_needed
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.quantum import bloch
from qctrl.quantum.measurement import eigenbasis

# A policy gives a pulse for so many values.
_ANCHORS = 21
# The ratio of one sensing time to the one before. The information rate is flat near its best.
_TIME_RATIO = 1.15
# The angle between the nodes of the table, which is then good to 1e-5.
_NODE_ANGLE = 0.25
# The table may take a minute of one core, and this much memory.
_MAX_NANOSECONDS = 6e10
_MAX_BYTES = 2**30
# A round aims to lower the variance by this share, in at most this share of the time so far.
_GROWTH = 0.1
# It takes at least this share of that time, also where the readout keeps the variance from falling.
_MIN_GROWTH = 0.05
# A choice looks at so many points of the posterior, and at times that turn the state by at most
# this angle from one point to the next.
_MAX_POINTS = 192
_MAX_POINT_ANGLE = 1.5
# From so many shots on, √n of them are checks, which measure the contrast along the state.
_CHECKS_FROM = 60
# A check takes this share of the time of a shot, which still shows most aliases.
_CHECK_TIME = 0.25
# With a fixed measurement, at most this many times √n shots are checks.
_MAX_REFERENCES = 6.0
# The points of a simulated curve.
_CURVE_POINTS = 25


def sensing_steps(problem: Problem, pulses: int = 1) -> Array:
    """Return the numbers of steps that a round may take. Refuse a table that is too large."""
    time = problem.time
    rate = float(problem.dynamics.rates[1])
    half_width = float(problem.window_offsets[-1])
    if half_width * rate * time.dt > np.pi / 2 * (1 + 1e-9) and time.steps > 1:
        raise InputError(
            f"time.dt={time.dt:g} is the shortest sensing time, and must be at most "
            f"{np.pi / 2 / half_width / rate:.3g} to tell apart all of "
            f"window.half_width={half_width:g}"
        )
    count = math.ceil(math.log(time.steps, _TIME_RATIO)) + 1
    steps = np.unique(np.geomspace(1, time.steps, count).round().astype(int))
    cells = cells_needed(problem, steps, _NODE_ANGLE)
    size = 16 * problem.dynamics.levels**2 * pulses * cells.sum()
    cost = problem.simulator.engine.cost(problem.no_control()[None], np.array([[half_width]]))[1]
    # Under classical noise, the cost is that of all the realisations at one value.
    values = fewest_nodes(problem, len(steps)) if problem.dynamics.is_sampled else cells[-1]
    if size > _MAX_BYTES or cost / 3 * pulses * values > _MAX_NANOSECONDS:
        raise InputError(
            f"window.half_width={half_width:g} spans {half_width * rate * time.total / np.pi:.3g} "
            f"fringes, too many for adapt_time with {problem.dynamics.levels} levels and "
            f"{time.steps:,} steps; narrow it, or shorten time.total"
        )
    return steps


class AdaptedTimeRule(ProposalRule):
    """Proposes a sensing time for each round, as well as a pulse and a measurement."""

    def __init__(
        self, problem: Problem, source: Policy | Array, plan: SamplingPlan = DEFAULT_PLAN
    ) -> None:
        anchors = _ANCHORS if isinstance(source, Policy) else 1
        table = StateTable(problem, sensing_steps(problem, anchors), _NODE_ANGLE, plan)
        super().__init__(problem, source, table, anchors)
        self._first_rows = self.table.first_rows(self.pulses)
        self._durations = table.times + problem.time.overhead

    def propose(
        self,
        posterior: Posterior,
        shots: int | None = None,
        *,
        trusts_readout: bool = False,
        time_left: float = np.inf,
    ) -> Proposal:
        density, _ = current_density(posterior, trusts_readout)
        times = self.table.times
        mean = float(density.weights @ density.points)
        variance = float(density.weights @ (density.points - mean) ** 2)
        anchor = self._nearest_anchors(np.array(mean))
        angles = self.table.rate * times * (density.weights @ density.spacings)
        usable = max(1, np.sum((angles < _MAX_POINT_ANGLE) & (self._durations <= time_left)))
        moments = self._moments(
            density, mean, variance, self._first_rows[anchor] + np.arange(usable)
        )
        variance_reductions = self._information(moments)
        best = int(np.argmax(variance_reductions / self._durations[:usable]))

        # Through a dim readout, many shots count as one.
        readout = self.problem.readout
        taken = np.array(posterior.shots)
        effective = taken * readout.efficiency
        spent = taken @ np.add(posterior.times, self.problem.time.overhead)
        affordable = spent / self._durations[best]
        wanted = _GROWTH * variance / max(variance_reductions[best], 1e-300)
        limit = max(1 / readout.efficiency, _GROWTH * affordable)
        planned = np.clip(wanted, _MIN_GROWTH * affordable, limit)

        measurement = self.fixed_measurement
        if measurement is None:
            turn = next_turn(
                effective.tolist(),
                (taken * posterior.times).tolist(),
                lambda n, checked: n >= _CHECKS_FROM and checked**2 < n,
            )
            if turn.check:
                best = int(np.abs(times - _CHECK_TIME * times[best]).argmin())
                observable = (-1) ** turn.side * bloch.matrices(moments[best, :, 1:])[0]
                planned = max(2, math.sqrt(effective.sum()) / 4) / readout.efficiency
            else:
                observable = sensing_observables(moments[best, None, :, 1:], readout, turn.side)[0]
            measurement = readout.applied(eigenbasis(observable))
        elif best and (lacking := self._lacking_references(effective, posterior.times, best)):
            best = 0
            planned = lacking / readout.efficiency
        shots = shots or max(1, int(min(round(planned), time_left / self._durations[best])))
        return Proposal(self.pulses[anchor].copy(), measurement, shots, float(times[best]))

    def report_times(self, budget: float) -> Array:
        return np.geomspace(min(4 * self._durations[0], budget), budget, _CURVE_POINTS)

    def information_rates(self, offsets: Array) -> Array:
        rates = np.zeros(len(offsets))
        for time, duration in enumerate(self._durations):
            for row in self._first_rows[:, None] + time:
                state = self.table.states(row, offsets)[0]
                slope = self.table.slopes(row, offsets)[0]
                rates = np.maximum(rates, self._information(np.stack([state, slope], 1)) / duration)
        return rates

    def _lacking_references(self, shots: Array, times: list[float], best: int) -> float:
        """Return how many shots at the shortest time should come next, if any.

        They are the checks of a fixed measurement, which cannot turn to the other side of the
        fringe. They hardly depend on the parameter, so they show the readout.
        """
        if shots.sum() < _CHECKS_FROM:
            return 0.0
        affordable = _CHECK_TIME * self._durations[best] / self._durations[0]
        due = min(2 * affordable, _MAX_REFERENCES) * math.sqrt(shots.sum())
        lacking = due - shots[np.equal(times, self.table.times[0])].sum()
        return lacking if lacking > due / 4 else 0.0

    def _moments(self, density: GridDensity, mean: float, variance: float, rows: Array) -> Array:
        """Return ⟨ρ⟩ and ⟨(θ − ⟨θ⟩) ρ⟩ for each of the table's `rows`, (rows, 2, size)."""
        weights = density.weights
        points = density.points
        shares = weights * (variance + (points - mean) ** 2)
        kept = np.flatnonzero(shares > 1e-5 * variance)
        if len(kept) > _MAX_POINTS:
            kept = np.argpartition(-shares, _MAX_POINTS)[:_MAX_POINTS]
        elif not len(kept):
            kept = np.array([weights.argmax()])
        weights = weights[kept] / weights[kept].sum()
        points = points[kept]
        states = self.table.states(rows, points)
        return np.array([weights, weights * (points - weights @ points)]) @ states
