"""A lab in closed form, which shares no code with the engine or with the readout model."""

import warnings
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from scipy.stats import poisson

import qctrl

PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# Gauss–Hermite quadrature gives the mean over static noise to rounding error.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def confusion(first, second):
    """Return the chances of each reading (columns), if the outcomes are misread this often."""
    return np.array([[1 - first, first], [second, 1 - second]])


def bloch_vector(noise, omega, time):
    """Return the mean spin, under jumps or under Gaussian noise."""
    precession = omega * np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]])
    if isinstance(noise, qctrl.Dephasing):
        axis = np.array([np.sin(noise.theta), 0, np.cos(noise.theta)])
        return expm((precession + noise.gamma * (np.outer(axis, axis) - np.eye(3))) * time)[:, 0]
    if isinstance(noise, qctrl.Static):
        axis = {None: [0, 0, 1], "(X + Z)/2": [1, 0, 1]}[noise.operator]
        fields = [0, 0, omega] + noise.sigma * np.outer(NODES, axis)
        return WEIGHTS @ Rotation.from_rotvec(fields * time).apply([1, 0, 0]) / WEIGHTS.sum()
    # Ornstein–Uhlenbeck noise along z adds a Gaussian phase.
    ratio = time / noise.tau
    variance = 2 * (noise.sigma * noise.tau) ** 2 * (ratio + np.expm1(-ratio))
    return np.exp(-variance / 2) * expm(precession * time)[:, 0]


@dataclass
class Lab:
    """Spins that start along x, precess about z and dephase, with no control.

    Args:
        errors: the true confusion matrix, with a row for each outcome.
        photons: the true mean photon count of each outcome.
        totals: report the total of the photons instead of their histogram.
        povm: the effects that are measured, if not those of the proposal.
    """

    spins: int = 1
    contrast: float = 1.0
    errors: np.ndarray | None = None
    photons: list | None = None
    totals: bool = False
    povm: np.ndarray | None = None

    def state(self, noise, omega, time):
        spin = (np.eye(2) + np.tensordot(bloch_vector(noise, omega, time), PAULIS, 1)) / 2
        rho = reduce(np.kron, [spin] * self.spins)
        return self.contrast * rho + (1 - self.contrast) * np.eye(len(rho)) / len(rho)

    def counts(self, noise, omega, proposal, random):
        measurement = proposal.measurement.before_readout or proposal.measurement
        effects = measurement.effects if self.povm is None else self.povm
        rho = self.state(noise, omega, proposal.time)
        chances = np.einsum("ij,mji->m", rho, effects).real.clip(0)
        if self.errors is not None:
            chances = chances @ self.errors
        counts = random.multinomial(proposal.shots, chances / chances.sum())
        if self.photons is None:
            return counts
        if self.totals:
            return random.poisson(counts @ self.photons)
        laws = poisson.pmf(np.arange(12 + 3 * max(self.photons)), np.array(self.photons)[:, None])
        return random.multinomial(counts, laws / laws.sum(axis=1, keepdims=True)).sum(axis=0)


@dataclass
class Trial:
    truth: float
    estimate: object
    warned: bool

    @property
    def holds(self):
        return self.estimate.interval[0] <= self.truth <= self.estimate.interval[1]


def run_trial(problem, lab, shots, seed, adapt_time=False, truth=None):
    """Run the estimator for so many shots. By default the truth is drawn from the window."""
    random = np.random.default_rng(seed)
    if truth is None:
        truth = problem.unknown_values["omega"] + problem.window_offsets[-1] * random.uniform(
            -0.8, 0.8
        )
    estimator = qctrl.Estimator(problem, adapt_time=adapt_time)
    estimate = estimator.estimate()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while estimate.shots < shots:
            estimate = estimator.update(
                lab.counts(problem.noise, truth, estimator.propose(), random)
            )
    return Trial(truth, estimate, bool(caught))
