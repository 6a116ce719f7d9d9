"""What a pulse lets through of the noise, and how it bears a detuning or an error of the drive."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.noise.classical import Static
from qctrl.model.noise.ensemble import NoiseRealizations
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import PLOT_BUDGET, Simulation, sample_scan
from qctrl.problem.sequences import signal_of
from qctrl.problem.simulator import Simulator

# The filter function looks at the pulse about once in this angle, and at most so many times.
_ANGLE, _MOST_LOOKS = 0.25, 2**15
# Frequencies in each 2π/T, the width of its narrowest peak.
_PADDING = 8


def noisy_operator(problem: Problem) -> Array:
    """That of the first classical noise on an operator, or else the signal's, at a spread of 1."""
    dynamics = problem.dynamics
    for source in dynamics.sources:
        if not source.on_controls:
            return dynamics.signals.terms[source.places[0]].hamiltonian.toarray()
    operator = signal_of(problem)[2]
    return operator / (np.ptp(np.linalg.eigvalsh(operator)) or 1)


def filter_function(problem: Problem, pulse: Array) -> tuple[Array, Array]:
    """ω, and 2 Tr Y†Y for Y = ∫ U†BU e^(iωt) dt, where B is the `noisy_operator` less its trace.

    A qubit without control, with B = Z/2, has |∫ e^(iωt) dt|². U is without any noise.
    """
    from scipy.signal import fftconvolve

    dynamics, time = problem.dynamics, problem.time
    drive = np.abs(pulse[:, : problem.control_count]) @ dynamics.control_rates
    speed = dynamics.rates[0] + dynamics.signals.frequency + drive.max()
    each = int(np.clip(speed * time.dt / _ANGLE, 8, max(1, _MOST_LOOKS // time.steps)))
    length, looks = time.dt / each, np.arange(each * time.steps)
    controls = problem.controls_at(pulse, looks // each, (looks % each + 0.5) / each)
    if (line := problem.pulse.line) is not None:
        response = np.diff(line.to_step((looks + 0.5) * length), prepend=0)
        controls = fftconvolve(controls, response[:, None], axes=0)[: len(looks)]
    terms = [*dynamics.control_terms.values(), *dynamics.signals.terms]
    coefficients = np.hstack([controls, dynamics.signals.at((looks + 0.5) * length)[0][0]])
    varying = np.tensordot(coefficients, [term.hamiltonian.toarray() for term in terms], 1)
    energies, vectors = np.linalg.eigh(dynamics.drift.hamiltonian.toarray() + varying)
    halves = vectors * np.exp(-0.5j * length * energies)[:, None] @ vectors.conj().swapaxes(1, 2)
    turn, operator = np.eye(dynamics.levels), noisy_operator(problem)
    operator = operator - np.trace(operator) / dynamics.levels * turn
    toggled = np.empty(halves.shape, complex)
    for look, half in enumerate(halves):
        turn = half @ turn
        toggled[look] = turn.conj().T @ operator @ turn
        turn = half @ turn
    size = _PADDING * len(looks)
    entries = toggled.reshape(len(looks), -1).view(float).T
    power = sum(np.abs(np.fft.rfft(entry, size)) ** 2 for entry in entries)
    return 2 * np.pi * np.fft.rfftfreq(size, length), 2 * length**2 * np.asarray(power)


@dataclass(frozen=True, eq=False)
class _DetunedSimulation(Simulation):
    """Its rows come in equal groups, and each group adds its detuning to the last noise."""

    detunings: Array

    def final_states(self, simulator: Simulator) -> Array:
        (place,) = simulator.problem.dynamics.sources[-1].places
        added, gains = simulator.engine.drawn
        states = []
        for detuning, pulses in zip(
            self.detunings, np.split(self.pulses, len(self.detunings)), strict=True
        ):
            moved = added.copy()
            moved[:, :, 0, place] += detuning
            states.append(
                simulator.with_realizations(NoiseRealizations(moved, gains)).final(pulses)
            )
        return np.concatenate(states)


def against_detuning(
    problem: Problem, pulses: Array, detunings: Array, seed: int
) -> MonteCarloEstimate:
    """Return F (detunings, pulses), when H gets each of `detunings` × the `noisy_operator`."""
    marked = problem.replace(
        noise=problem.noise + Static(sigma=0, operator=noisy_operator(problem))
    )
    rows = np.tile(pulses, (len(detunings), 1, 1))
    qfi = sample_scan(
        marked, _DetunedSimulation(rows, problem.simulator.no_offset, detunings), seed, PLOT_BUDGET
    )
    return qfi.map(lambda values: values.reshape(-1, len(detunings), len(pulses)))


def against_drive_error(
    problem: Problem, pulses: Array, errors: Array, seed: int
) -> MonteCarloEstimate:
    """Return F (errors, pulses), when all the controls are 1 + each of `errors` times as strong."""
    scaled = np.repeat(pulses[None], len(errors), axis=0)
    scaled[..., : problem.control_count] *= 1 + errors[:, None, None, None]
    rows = scaled.reshape(-1, *pulses.shape[1:])
    qfi = sample_scan(problem, Simulation(rows, problem.simulator.no_offset), seed, PLOT_BUDGET)
    return qfi.map(lambda values: values.reshape(-1, len(errors), len(pulses)))
