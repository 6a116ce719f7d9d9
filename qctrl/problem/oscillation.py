"""Whether a signal oscillates, so that it averages away unless pulses follow it."""

from __future__ import annotations

import numpy as np

from qctrl.core.arrays import Array
from qctrl.model.dynamics import Dynamics
from qctrl.model.grids import Time
from qctrl.model.noise.base import ClassicalNoise
from qctrl.problem.problem import Problem
from qctrl.quantum.terms import Term

# The signal is compared with itself at about this many times.
_TIMES = 512
# A signal oscillates if its correlation falls below zero by this fraction of its peak.
_MIN_REVERSAL = 0.01


def signal_oscillates(problem: Problem) -> bool:
    """Return whether the generator G of any unknown reverses: Tr G(t) G(s) < 0 at some t and s.

    A signal that only grows, decays or ripples does not, and neither does a drift that changes.
    If the unknown is the strength of a classical noise, that noise is the signal.
    """
    dynamics = problem.dynamics
    sources = (unknown.source for unknown in dynamics.unknowns if unknown.source is not None)
    if any(_noise_oscillates(source.noise, problem.time) for source in sources):
        return True
    if not dynamics.signals.frequency:
        return False
    return any(_reverses(_correlation(dynamics, index)) for index in range(len(dynamics.unknowns)))


def _reverses(correlation: Array) -> bool:
    return bool(correlation.min() < -_MIN_REVERSAL * correlation.max())


def _noise_oscillates(noise: ClassicalNoise, time: Time) -> bool:
    """Return whether the noise's correlation reverses within T, or its spectrum peaks as fast."""
    # Random lags cannot fall in step with the noise's period.
    lags = np.append(0, np.random.default_rng(0).uniform(0, time.total, _TIMES))
    if (correlation := noise.correlation(lags)) is not None:
        return _reverses(correlation)
    frequencies = np.union1d(np.linspace(0, np.pi / time.dt, _TIMES), noise.corners())
    spectrum = noise.spectrum(frequencies)
    return spectrum is not None and frequencies[spectrum.argmax()] * time.total > np.pi / 2


def _correlation(dynamics: Dynamics, index: int) -> Array:
    """Return Tr G(t) G(s) as (times, times), for the traceless generator of this unknown."""
    slopes = dynamics.signals.samples[1][index]
    slopes = slopes[:: max(1, len(slopes) // _TIMES)]
    weights = np.column_stack([np.ones(len(slopes)), slopes])
    terms = [dynamics.unknowns[index].term, *dynamics.signals.terms]
    overlaps = np.array([[_overlap(first, second) for second in terms] for first in terms])
    return weights @ overlaps @ weights.T


def _overlap(first: Term, second: Term) -> float:
    """Return Tr AB for the traceless parts A and B of two Hamiltonians."""
    product = first.hamiltonian.conj().multiply(second.hamiltonian).sum()
    traces = first.hamiltonian.diagonal().sum() * second.hamiltonian.diagonal().sum()
    return float(np.real(product - traces / first.levels))
