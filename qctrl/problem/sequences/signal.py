"""The signal that a sequence is timed to: its operator, its zeros, and its frequencies."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.noise.base import ClassicalNoise
from qctrl.problem.problem import Problem, cached_per_problem

# The signal is sampled this many times in each step, or less often to stay within the total.
_SAMPLES_PER_STEP = 32
_MAX_SAMPLES = 200_000
# The harmonics of a square wave that count towards its overlap with the signal.
_HARMONICS = np.array([1, 3, 5])


@cached_per_problem
def factorize_signal(problem: Problem) -> tuple[Array, Array, Array]:
    """Return times (n,), f (n,) and B (d, d), such that f(t) B best fits the generator G(t).

    G is the generator of the first unknown. If that is the strength of a classical noise, B is the
    noise's operator, and f is constant.
    """
    dynamics = problem.dynamics
    time = problem.time
    samples_per_step = max(2, min(_SAMPLES_PER_STEP, _MAX_SAMPLES // time.steps))
    times = (np.arange(time.steps * samples_per_step) + 0.5) * time.dt / samples_per_step
    terms = [dynamics.unknowns[0].term, *dynamics.signals.terms]
    weights = np.column_stack([np.ones(len(times)), dynamics.signals.at(times)[1][0, 0]])
    weights = weights * [term.spread for term in terms]
    direction = np.linalg.svd(weights, full_matrices=False)[2][0]
    operators = [dynamics.space.restricted(term.hamiltonian) / (term.spread or 1) for term in terms]
    return times, weights @ direction, np.tensordot(direction, operators, 1)


def random_signal(problem: Problem) -> ClassicalNoise | None:
    """Return the classical noise whose strength is the first unknown, if there is one."""
    source = problem.dynamics.unknowns[0].source
    return None if source is None else source.noise


def signal_zeros(problem: Problem) -> Array:
    """Return the times at which the signal changes its sign."""
    times, signal, _ = factorize_signal(problem)
    times = times[signal != 0]
    signal = signal[signal != 0]
    # Each zero is interpolated linearly from the sample before it and the sample after it.
    before = np.flatnonzero(signal[:-1] * signal[1:] < 0)
    share = signal[before] / (signal[before] - signal[before + 1])
    return times[before] + share * (times[before + 1] - times[before])


def overlaps(problem: Problem, begin: float, end: float, max_count: int) -> Array:
    """Return how well n evenly spaced π pulses pick up the signal, for n = 0 to `max_count`.

    From `begin` to `end`, the pulses multiply the signal by the square wave s(t) = sign cos ω_n t,
    where ω_n = nπ/(end − begin). The overlap is |∫ f s dt|² up to a factor, or its mean for a
    signal of random phase. One cosine transform gives it for all n.
    """
    from scipy.fft import dct

    times, signal, _ = factorize_signal(problem)
    inside = (times >= begin) & (times <= end)
    orders = np.outer(np.arange(max_count + 1), _HARMONICS)

    def at_harmonics(transform: Array) -> Array:
        return np.append(transform, 0)[np.minimum(orders, len(transform))]

    noise = random_signal(problem)
    if noise is None:
        signs = (-1) ** (_HARMONICS // 2)
        return (at_harmonics(dct(signal[inside])) @ (signs / _HARMONICS)) ** 2
    lags = times[inside] - begin
    correlation = noise.correlation(lags)
    if correlation is None:
        power = _power_in_bands(noise, np.pi / (end - begin), orders.max() + 1)
    else:
        power = dct(correlation * (1 - lags / (end - begin)))
    return at_harmonics(power) @ (1 / _HARMONICS**2)


def _power_in_bands(noise: ClassicalNoise, width: float, count: int) -> Array:
    """Return the integral of the spectrum over a band of this `width` around each n × width."""
    edges = np.maximum(np.arange(count + 1) - 0.5, 0) * width
    frequencies = np.union1d(edges, noise.corners())
    spectrum = noise.spectrum(frequencies)
    if spectrum is None:  # A static noise without a variance has neither.
        return np.zeros(count)
    integral = np.append(0, np.cumsum(np.diff(frequencies) * (spectrum[1:] + spectrum[:-1]) / 2))
    return np.diff(np.interp(edges, frequencies, integral))
