"""How often the tuner's gain ± 2 errors holds the true gain.

The devices are simulated here with dense Liouvillians, and share no code with the engine.
"""

import copy
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import binom, poisson

import qctrl
from qctrl.lab.tuning import tuner as tuner_module
from tests.thorough import IS_THOROUGH, assert_calibrated, seeds

X = np.array([[0, 1], [1, 0]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1, -1])
PLUS = np.array([1, 1]) / np.sqrt(2)
ALONG_X = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
SPIN_X = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / np.sqrt(2)
SPIN_Z = np.diag([1, 0, -1])
STEPS = 4


def commutator(hamiltonian):
    one = np.eye(len(hamiltonian))
    return -1j * (np.kron(hamiltonian, one) - np.kron(one, hamiltonian.T))


def dissipator(jump):
    one = np.eye(len(jump))
    loss = jump.conj().T @ jump
    return np.kron(jump, jump.conj()) - (np.kron(loss, one) + np.kron(one, loss.T)) / 2


@dataclass
class Device:
    liouvillian: object
    """A function of the offset of the parameter and of the time, for the uncontrolled system."""
    controls: tuple = (1.1 * X + 0.1 * Y, 0.9 * Y, Z)
    probe: np.ndarray = field(default_factory=PLUS.copy)
    basis: np.ndarray = field(default_factory=ALONG_X.copy)
    confusion: np.ndarray | None = None
    dt: float = 1.0
    static_noise: float = 0.0
    """The standard deviation of a detuning that changes from shot to shot."""
    is_noise_unknown: bool = False
    """Whether the offsets change that standard deviation."""

    def probabilities(self, pulses, offsets):
        nodes, weights = np.polynomial.hermite_e.hermegauss(7 if self.static_noise else 1)
        drives = np.tensordot(pulses, [commutator(control) for control in self.controls], 1)
        sigmas = self.static_noise + self.is_noise_unknown * offsets
        noise = np.multiply.outer(np.outer(nodes, sigmas), commutator(Z / 2))
        states = np.outer(self.probe, self.probe.conj()).reshape(-1, 1)
        for step in range(pulses.shape[1]):
            time = (step + 0.5) * self.dt
            generators = self.liouvillian(offsets[:, None, None], time) + drives[:, step]
            generators = generators + noise if self.static_noise else generators[None]
            states = expm(self.dt * generators) @ states
        levels = len(self.probe)
        mean = np.tensordot(weights / weights.sum(), states, 1).reshape(-1, levels, levels)
        values = np.einsum("mi,nij,mj->nm", self.basis.conj(), mean, self.basis).real
        values = np.maximum(values if self.confusion is None else values @ self.confusion.T, 0)
        return values / values.sum(axis=1, keepdims=True)

    def information(self, pulse):
        step = 1e-5 / self.dt
        down, centre, up = self.probabilities(np.array([pulse] * 3), step * np.array([-1, 0, 1]))
        return np.sum(((up - down) / (2 * step)) ** 2 / centre)


def precessing(omega, gamma, response=1.0):
    decay = gamma / 2 * dissipator(Z)
    return lambda offset, time: (omega + response * offset) * commutator(Z / 2) + decay


def model(**changes):
    settings = {
        "noise": qctrl.Dephasing(gamma=0.02, theta=0),
        "time": {"dt": 1, "total": STEPS},
        "objective": {"name": "cfi", "povm": "X"},
    }
    return qctrl.Problem(**settings | changes)


def constant(*amplitudes):
    return np.tile(np.array(amplitudes, float), (STEPS, 1))


def fringe(phase, gamma, **device):
    """The guess leaves the device at this phase of its fringe."""
    return model(), constant(0, 0, -0.5), Device(precessing(1 + phase / STEPS, gamma), **device)


def photons(*means):
    problem = model(readout={"photons": means})
    outcomes = problem.fixed_measurement.outcomes
    confusion = poisson.pmf(np.arange(outcomes)[:, None], 0.95 * np.array(means))
    confusion[-1] = poisson.sf(outcomes - 2, 0.95 * np.array(means))
    return problem, constant(0, 0, -0.5), Device(precessing(1.2, 0.02), confusion=confusion)


def three_outcomes():
    system = qctrl.CustomSystem(
        parameters={"omega": {"value": 0.3, "generator": SPIN_Z}},
        controls={"x": SPIN_X, "z": SPIN_Z},
        probe=[0, 1, 0],
    )
    problem = model(system=system, noise="none", objective={"name": "cfi", "povm": SPIN_Z})
    device = Device(
        lambda offset, time: (0.4 + offset) * commutator(SPIN_Z) + 0.01 * dissipator(SPIN_Z),
        controls=(0.9 * SPIN_X, SPIN_Z),
        probe=np.array([0, 1, 0]),
        basis=np.eye(3),
    )
    return problem, constant(0.3, 0), device


def rate():
    noise = {"name": "custom", "jumps": [{"operator": "Z", "rate": 0.1, "name": "gamma"}]}
    device = Device(lambda offset, time: commutator(0.6 * Z) + (0.08 + offset) * dissipator(Z))
    return model(noise=noise, unknowns=["gamma"]), constant(0, 0, -0.5), device


def classical_noise():
    device = Device(precessing(1.1, 0), static_noise=0.25)
    return model(noise=qctrl.Static(sigma=0.2)), constant(0, 0, -0.5), device


def noise_strength():
    device = Device(precessing(1.1, 0, response=0), static_noise=0.22, is_noise_unknown=True)
    problem = model(noise=qctrl.Static(sigma=0.2), unknowns=["static.sigma"])
    return problem, constant(0, 0, -0.45), device


def other_units():
    problem = model(
        system=qctrl.Qubit(omega=1e6),
        noise=qctrl.Dephasing(gamma=2e4, theta=0),
        pulse=qctrl.Square(max_amplitude=4e6),
        time={"dt": 1e-6, "total": STEPS * 1e-6},
    )
    return problem, constant(0, 0, -5e5), Device(precessing(1.1e6, 3e4), dt=1e-6)


def frequency_of_a_weak_signal():
    system = qctrl.CustomSystem(
        drift="0.1*cos(w*t)*Z",
        parameters={"w": {"value": 1}},
        controls={"x": "X", "y": "Y", "z": "Z"},
        probe=[1, 1],
    )
    device = Device(lambda offset, time: np.cos((1 + offset) * time) * commutator(0.11 * Z))
    return model(system=system), constant(0.3, 0, 0.2), device


def misread(share):
    return np.array([[1 - share, share], [share, 1 - share]])


# Each has the tuner's shots, and a function that gives the model, the guess and the device.
CASES = {
    "mid-fringe": (10**6, lambda: fringe(1.0, 0.05)),
    "few shots": (30_000, lambda: fringe(0.7, 0.05)),
    "very many shots": (10**11, lambda: fringe(0.5, 0.02)),
    "near p = 1 at a high contrast": (10**6, lambda: fringe(0.15, 0.002)),
    "near p = 0 at a high contrast": (10**7, lambda: fringe(np.pi - 0.04, 0.0005)),
    "a low contrast": (10**8, lambda: fringe(0.8, 0.02, confusion=misread(0.45))),
    "a weak guess": (10**7, lambda: fringe(0.1, 0.1)),
    "a guess lost in the noise": (10**6, lambda: fringe(0.005, 0.1)),
    "a faster device": (
        10**6,
        lambda: (model(), constant(0, 0, -0.5), Device(precessing(1.1, 0.05, response=1.2))),
    ),
    "dim photons": (10**9, lambda: photons(0.03, 0.02)),
    "bright photons": (10**6, lambda: photons(12, 4)),
    "three outcomes": (10**6, three_outcomes),
    "a rate": (10**7, rate),
    "classical noise": (10**6, classical_noise),
    "a noise's strength": (10**7, noise_strength),
    "other units": (10**6, other_units),
    "the frequency of a weak signal": (10**8, frequency_of_a_weak_signal),
}


def measured_gains(shots, problem, guess, device, seed):
    """Tune once, and repeat the last round. Return rows of the gain, its error and the truth."""
    tuner = qctrl.Tuner(problem, guess, shots=shots, seed=seed)
    random = np.random.default_rng([seed, shots])
    while True:
        batch = tuner.propose()
        probabilities = device.probabilities(batch.pulses, batch.offsets)
        if len(tuner.rounds) == len(tuner_module.ROUNDS) - 1:
            break
        tuner.update(random.multinomial(batch.shots, probabilities))
    truth = device.information(tuner.pulse) / device.information(guess)
    rows = []
    for _ in seeds(12, 100):
        repeated = copy.deepcopy(tuner, {id(problem): problem})
        repeated.update(random.multinomial(batch.shots, probabilities))
        if not np.array_equal(repeated.pulse, guess):  # Otherwise the gain is exactly 1.
            rows.append((repeated.gain, repeated.gain_error, truth))
    return rows


@pytest.mark.slow
def test_the_gain_is_within_two_errors_of_the_truth(monkeypatch):
    if not IS_THOROUGH:  # The model's advice takes most of the time, and only changes the pulse.
        monkeypatch.setattr(tuner_module, "fit_and_reoptimize", lambda *_: None)
    covered = []
    limits_hold = []
    for name, (shots, build) in CASES.items():
        rows = [row for seed in seeds(1, 2) for row in measured_gains(shots, *build(), seed)]
        gains, errors, truths = np.transpose(rows)
        is_limit = np.isinf(errors)
        hits = (np.abs(gains - truths) <= 2 * errors)[~is_limit]
        holds = (gains <= truths)[is_limit]
        print(
            f"{name}: gain {np.median(truths):.3g} ± {np.median(errors):.2g}; {hits.sum()} of "
            f"{len(hits)} intervals and {holds.sum()} of {len(holds)} lower limits hold"
        )
        # No one device may hide behind the others, nor behind a limit that it does not need.
        assert binom.cdf(hits.sum() + holds.sum(), len(rows), 0.95) > 1e-3, name
        assert (is_limit.mean() > 0.5) == (name == "a guess lost in the noise"), name
        covered.extend(hits)
        limits_hold.extend(holds)
    assert_calibrated("the tuner's gain", covered)
    assert np.mean(limits_hold) >= 0.9
