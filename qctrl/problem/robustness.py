"""The filter function of a pulse, and its robustness to a detuning or a drive error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.noise.classical import Static
from qctrl.problem.monte_carlo import MonteCarloEstimate
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import PLOT_BUDGET, Simulation, sample_scan
from qctrl.problem.sequences import factorize_signal
from qctrl.problem.simulator import Simulator

# The filter function samples the pulse about once in this rotation angle, up to a number in all.
_ANGLE_BETWEEN_SAMPLES = 0.25
_MAX_SAMPLES = 2**15
# The number of frequencies in each 2π/T, which is the width of the narrowest peak.
_PADDING = 8


def noisy_operator(problem: Problem) -> Array:
    """Return the operator (d, d) through which noise or a detuning acts.

    It is the operator of the first classical noise that does not act on the controls. If there is
    none, it is the signal's operator, scaled so that its eigenvalues span 1.
    """
    dynamics = problem.dynamics
    for source in dynamics.sources:
        if not source.on_controls:
            return dynamics.signals.terms[source.places[0]].hamiltonian.toarray()
    operator = factorize_signal(problem)[2]
    return operator / (np.ptp(np.linalg.eigvalsh(operator)) or 1)


def filter_function(problem: Problem, pulse: Array) -> tuple[Array, Array]:
    """Return angular frequencies ω, and the filter function of `pulse` at each.

    The filter function is 2 Tr Y†Y for Y = ∫ U†BU e^(iωt) dt. B is the traceless part of the
    `noisy_operator`, and U is the propagator without any noise. A qubit without control, with
    B = Z/2, has |∫ e^(iωt) dt|².
    """
    from scipy.signal import fftconvolve

    dynamics = problem.dynamics
    time = problem.time
    drive = np.abs(pulse[:, : problem.control_count]) @ dynamics.control_rates
    speed = dynamics.rates[0] + dynamics.signals.frequency + drive.max()
    samples_per_step = int(
        np.clip(speed * time.dt / _ANGLE_BETWEEN_SAMPLES, 8, max(1, _MAX_SAMPLES // time.steps))
    )
    interval = time.dt / samples_per_step
    samples = np.arange(samples_per_step * time.steps)
    controls = problem.controls_at(
        pulse, samples // samples_per_step, (samples % samples_per_step + 0.5) / samples_per_step
    )
    if (line := problem.pulse.line) is not None:
        response = np.diff(line.step_response((samples + 0.5) * interval), prepend=0)
        controls = fftconvolve(controls, response[:, None], axes=0)[: len(samples)]
    terms = [*dynamics.control_terms.values(), *dynamics.signals.terms]
    coefficients = np.hstack([controls, dynamics.signals.at((samples + 0.5) * interval)[0][0]])
    varying = np.tensordot(coefficients, [term.hamiltonian.toarray() for term in terms], 1)
    energies, vectors = np.linalg.eigh(dynamics.drift.hamiltonian.toarray() + varying)
    half_steps = (
        vectors * np.exp(-0.5j * interval * energies)[:, None] @ vectors.conj().swapaxes(1, 2)
    )
    identity = np.eye(dynamics.levels)
    operator = noisy_operator(problem)
    operator = operator - np.trace(operator) / dynamics.levels * identity
    # B in the toggling frame, U†BU, at the middle of each interval.
    propagator = identity
    toggled = np.empty(half_steps.shape, complex)
    for sample, half_step in enumerate(half_steps):
        propagator = half_step @ propagator
        toggled[sample] = propagator.conj().T @ operator @ propagator
        propagator = half_step @ propagator
    size = _PADDING * len(samples)
    entries = toggled.reshape(len(samples), -1).view(float).T
    power = sum(np.abs(np.fft.rfft(entry, size)) ** 2 for entry in entries)
    return 2 * np.pi * np.fft.rfftfreq(size, interval), 2 * interval**2 * np.asarray(power)


@dataclass(frozen=True, eq=False)
class _DetunedSimulation(Simulation):
    """A simulation whose rows form equal groups. Each adds a detuning to the last noise source."""

    detunings: Array

    def final_states(self, simulator: Simulator) -> Array:
        (place,) = simulator.problem.dynamics.sources[-1].places
        realizations = simulator.engine.drawn
        states = []
        for detuning, pulses in zip(
            self.detunings, np.split(self.pulses, len(self.detunings)), strict=True
        ):
            moved = realizations.added.copy()
            moved[:, :, 0, place] += detuning
            states.append(
                simulator.with_realizations(realizations._replace(added=moved)).final(pulses)
            )
        return np.concatenate(states)


def scan_detuning(
    problem: Problem, pulses: Array, detunings: Array, seed: int
) -> MonteCarloEstimate:
    """Return F (detunings, pulses), when H gets each of `detunings` × the `noisy_operator`."""
    detunable = problem.replace(
        noise=problem.noise + Static(sigma=0, operator=noisy_operator(problem))
    )
    rows = np.tile(pulses, (len(detunings), 1, 1))
    qfi = sample_scan(
        detunable,
        _DetunedSimulation(rows, problem.simulator.no_offset, detunings),
        seed,
        PLOT_BUDGET,
    )
    return qfi.map(lambda values: values.reshape(-1, len(detunings), len(pulses)))


def scan_drive_error(
    problem: Problem, pulses: Array, errors: Array, seed: int
) -> MonteCarloEstimate:
    """Return F (errors, pulses), when all the controls are 1 + each of `errors` times as strong."""
    scaled = np.repeat(pulses[None], len(errors), axis=0)
    scaled[..., : problem.control_count] *= 1 + errors[:, None, None, None]
    rows = scaled.reshape(-1, *pulses.shape[1:])
    qfi = sample_scan(problem, Simulation(rows, problem.simulator.no_offset), seed, PLOT_BUDGET)
    return qfi.map(lambda values: values.reshape(-1, len(errors), len(pulses)))
