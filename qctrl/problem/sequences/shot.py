"""What a shot needs around its π pulses: an opening pulse, and room for a closing one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem
from qctrl.problem.sequences.drive import Drive, commutator
from qctrl.problem.sequences.signal import factorize_signal

# The opening pulse is chosen among these. Its phase is π/2 if possible, which takes |0⟩ to |+⟩.
_OPENING_ANGLES = np.radians(np.arange(15, 91, 15))
_OPENING_PHASES = np.radians(90 + np.arange(0, 360, 15))
# There is no opening pulse if the probe has this share of the sensitivity that one could give it.
_SUFFICIENT_SHARE = 0.9
# A pulse has arrived once the line's step response is within this distance of 1.
_SETTLED = 0.05


class Rotation(NamedTuple):
    """The angle and the phase of a pulse, in radians."""

    angle: float
    phase: float


@dataclass(frozen=True, eq=False)
class Shot:
    """The parts that all the sequences of one problem and one drive have in common."""

    problem: Problem
    drive: Drive

    @cached_property
    def opening(self) -> Rotation | None:
        """The pulse that makes the probe most sensitive to the signal, or None if it needs none.

        It is a π/2 pulse for an eigenstate of the signal, and shorter for a tilted probe.
        """
        phases = self.drive.nearest_phases(_OPENING_PHASES)
        sensitivities = np.array(
            [_sensitivity(self.problem, self._turned_probe(_OPENING_ANGLES, p)) for p in phases]
        )
        best = sensitivities.max()
        as_given = _sensitivity(self.problem, self.problem.dynamics.probe)
        if as_given >= _SUFFICIENT_SHARE * best - 1e-12:
            return None
        phase, angle = np.argwhere(sensitivities >= best * (1 - 1e-9))[0]
        return Rotation(_OPENING_ANGLES[angle], phases[phase])

    @cached_property
    def probe_phase(self) -> float:
        """The phase, from 0 to below π, of the axis along the probe after any opening pulse."""
        probe = self.problem.dynamics.probe
        if self.opening is not None:
            probe = self._turned_probe(np.array([self.opening.angle]), self.opening.phase)[0]
        # ‖[cos φ X + sin φ Y, ρ]‖² is a constant, minus a multiple of cos(2φ − 2φ_probe).
        by_x, by_y = commutator(self.drive.generators, probe)
        cosine = np.vdot(by_y, by_y).real - np.vdot(by_x, by_x).real
        sine = -2 * np.vdot(by_x, by_y).real
        return math.atan2(round(sine, 6) + 0.0, round(cosine, 6) + 0.0) / 2 % math.pi

    @cached_property
    def needs_closing(self) -> bool:
        """Whether the measurement commutes with the signal, and sees no phase without a pulse."""
        self.problem.check_measurement()
        measurement = self.problem.ideal_measurement
        if measurement is None:
            return False
        signal = factorize_signal(self.problem)[2]
        observable = measurement.restricted(slice(len(signal))).generic_observable
        return bool(np.abs(commutator(observable, signal)).max() < 1e-6)

    @cached_property
    def delay(self) -> float:
        """The time that a pulse takes to reach the sensor."""
        line = self.problem.pulse.line
        return 0.0 if line is None else line.delay

    @cached_property
    def earliest(self) -> float:
        """The time from which pulses may be played."""
        return self.problem.time.dt * self.problem.pulse.zero_ends

    @cached_property
    def latest(self) -> float:
        """The time by which a pulse must end, to have passed through the line at T."""
        line = self.problem.pulse.line
        margin = self.earliest
        if line is not None:
            times = np.linspace(0, line.duration, 1024)
            unsettled = times[np.abs(line.step_response(times) - 1) > _SETTLED]
            margin = max(margin, unsettled.max(initial=0))
        return self.problem.time.total - margin

    def duration(self, angle: float) -> float:
        """Return how long a pulse of this `angle` lasts."""
        return angle / self.drive.rabi_frequency

    @property
    def free_interval(self) -> tuple[float, float]:
        """The times between which π pulses may be played, clear of the π/2 pulses."""
        opening = self.duration(self.opening.angle) if self.opening else 0.0
        closing = self.duration(math.pi / 2) if self.needs_closing else 0.0
        return self.earliest + opening, self.latest - closing

    @property
    def sensing_interval(self) -> tuple[float, float]:
        """The times, at the sensor, between which the probe gathers a phase."""
        total = self.problem.time.total
        begin = self.earliest + self.delay if self.opening else 0.0
        return begin, min(total, self.latest + self.delay) if self.needs_closing else total

    def _turned_probe(self, angles: Array, phase: float) -> Array:
        unitaries = self.drive.rotations(angles, phase)
        return unitaries @ self.problem.dynamics.probe @ unitaries.conj().swapaxes(1, 2)


def has_ideal_probe(problem: Problem) -> bool:
    """Return whether the probe is so sensitive that no opening pulse could be of use."""
    spread = np.ptp(np.linalg.eigvalsh(factorize_signal(problem)[2]))
    return bool(_sensitivity(problem, problem.dynamics.probe) >= _SUFFICIENT_SHARE * spread**2 / 2)


def _sensitivity(problem: Problem, states: Array) -> Array:
    """Return ‖[B, ρ]‖² for states (…, d, d). For a pure state, it is twice the variance of B."""
    return np.linalg.norm(commutator(factorize_signal(problem)[2], states), axis=(-2, -1)) ** 2
