"""A slow reference solver that shares no code and no method with the engine.

It integrates the master equation with SciPy's DOP853, and takes every derivative by finite
differences. Classical noise is not sampled. The state is expanded in the orthogonal polynomials of
the noise's modes, which is Kubo's hierarchy, and the first term is the mean state.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline, PPoly

# A term of the hierarchy is kept if it may add more than this to the mean state.
SMALLEST_TERM = 1e-9
PARAMETER_STEP = 1e-4
# A standard normal ξ is a + a† between the Hermite polynomials.
HERMITE = np.diag(np.sqrt(np.arange(1, 40)), 1) + np.diag(np.sqrt(np.arange(1, 40)), -1)


@dataclass
class ClassicalNoise:
    """β(t) = Σ_k modes(t)[k] ξ_k. Each ξ_k forgets itself at the rate `decay`.

    It is standard normal, unless `ladder` gives the matrix of ξ between its orthogonal polynomials.
    `scale` takes the parameters, and returns a factor on β.
    """

    modes: Callable
    decay: float = 0.0
    operator: np.ndarray | None = None
    controls: list[int] = field(default_factory=list)
    ladder: np.ndarray | None = None
    scale: Callable = lambda parameters: 1.0


@dataclass
class Sensor:
    """`hamiltonian(t, θ)` and `rates(θ)` take the parameters θ as a dict."""

    dt: float
    probe: np.ndarray
    parameters: dict[str, float]
    hamiltonian: Callable
    controls: list[np.ndarray]
    jumps: list[np.ndarray] = field(default_factory=list)
    rates: Callable = lambda parameters: []
    noises: list[ClassicalNoise] = field(default_factory=list)
    envelope: Callable = lambda fraction, widths: 1.0
    bandwidth: float | None = None
    response: np.ndarray | None = None


def tones(frequencies, variances, total):
    """Return the modes of a sum of tones of random phase, reduced to those that matter."""

    def waves(t):
        phases = np.multiply.outer(t, frequencies)
        return np.concatenate([np.cos(phases), np.sin(phases)], -1) * np.tile(variances, 2) ** 0.5

    _, sizes, directions = np.linalg.svd(waves(np.linspace(0, total, 100)), full_matrices=False)
    kept = directions[sizes > 1e-4 * sizes[0]].T
    return lambda t: waves(t) @ kept


def ladder_of(values, probabilities):
    """Return the matrix of a discrete ξ between its orthonormal polynomials."""
    polynomials = np.linalg.qr(np.sqrt(probabilities)[:, None] * np.vander(values, increasing=True))
    return polynomials[0].T @ np.diag(values) @ polynomials[0]


def final_states(sensor, unknowns, cases):
    """Return ρ(T) and its derivatives, as (cases, 1 + unknowns, d, d).

    Each case is a pulse and the offset of the first unknown.
    """
    rows = []
    for pulse, offset in cases:
        centre = sensor.parameters | {unknowns[0]: sensor.parameters[unknowns[0]] + offset}
        rows.append((pulse, centre))
        for name in unknowns:
            for step in (PARAMETER_STEP, -PARAMETER_STEP):
                rows.append((pulse, centre | {name: centre[name] + step}))
    pulses = np.array([pulse for pulse, _ in rows])
    parameters = {name: np.array([row[name] for _, row in rows]) for name in sensor.parameters}
    states = _evolve(sensor, pulses, parameters).reshape(len(cases), -1, *sensor.probe.shape)
    slopes = (states[:, 1::2] - states[:, 2::2]) / (2 * PARAMETER_STEP)
    return np.concatenate([states[:, :1], slopes], axis=1)


def quantum_fisher_matrix(state):
    """Return F_ab = 2 Σ_ij Re ⟨i|∂_aρ|j⟩⟨j|∂_bρ|i⟩ / (λ_i + λ_j)."""
    values, vectors = np.linalg.eigh(state[0])
    slopes = vectors.conj().T @ state[1:] @ vectors
    sums = np.add.outer(values, values)
    weights = np.divide(2, sums, out=np.zeros_like(sums), where=sums > 1e-9)
    return np.einsum("aij,bji,ij->ab", slopes, slopes, weights).real


def classical_fisher_matrix(state, effects):
    """Return I_ab = Σ_m ∂_a p_m ∂_b p_m / p_m."""
    probabilities, *slopes = np.einsum("aij,mji->am", state, effects).real
    seen = probabilities > 1e-13
    slopes = np.array(slopes)[:, seen]
    return slopes / probabilities[seen] @ slopes.T


def _evolve(sensor, pulses, parameters):
    """Return the mean of ρ(T) for each row, flattened."""
    rows, steps, _ = pulses.shape
    count = len(sensor.controls)
    one = np.eye(len(sensor.probe))
    of_controls = np.array([_commutator(control) for control in sensor.controls])
    dissipator = np.zeros((rows, one.size, one.size), complex)
    for jump, rate in zip(sensor.jumps, sensor.rates(parameters), strict=True):
        loss = jump.conj().T @ jump / 2
        matrix = np.kron(jump, jump.conj()) - np.kron(loss, one) - np.kron(one, loss.T)
        dissipator += np.multiply.outer(rate * np.ones(rows), matrix)
    decays, ladders = _hierarchy(sensor, pulses)
    of_noises = [
        None if noise.operator is None else _commutator(noise.operator) for noise in sensor.noises
    ]
    convolved = None if sensor.response is None else _convolved(sensor, pulses)

    def derivative(t, flat, step):
        rho = flat[rows * count :].reshape(rows, len(decays), -1)
        fraction = t / sensor.dt - step
        felt = pulses[:, step, :count] * sensor.envelope(fraction, pulses[:, step, count:])
        line = np.zeros((rows, count))
        if sensor.bandwidth is not None:
            sent = felt
            felt = flat[: rows * count].real.reshape(rows, count)
            line = sensor.bandwidth * (sent - felt)
        if convolved is not None:
            felt = convolved(t)
        generator = dissipator + _commutator(sensor.hamiltonian(t, parameters))
        generator = generator + np.tensordot(felt, of_controls, 1)
        change = rho @ generator.swapaxes(1, 2) - decays[:, None] * rho
        for noise, ladder, coupling in zip(sensor.noises, ladders, of_noises, strict=True):
            if coupling is None:
                coupling = np.tensordot(felt[:, noise.controls], of_controls[noise.controls], 1)
            mixing = np.tensordot(noise.modes(t), ladder, 1)
            coupling = np.reshape(noise.scale(parameters), (-1, 1, 1)) * coupling
            change += (mixing @ rho.view(float)).view(complex) @ coupling.swapaxes(-1, -2)
        return np.concatenate([line.ravel(), change.ravel()])

    start = np.zeros((rows, len(decays), one.size), complex)
    start[:, 0] = sensor.probe.ravel()
    flat = np.concatenate([np.zeros(rows * count), start.ravel()])
    accuracy = 1e-8 if sensor.noises else 1e-10
    for step in range(steps):
        span = step * sensor.dt, (step + 1) * sensor.dt
        options = {"rtol": accuracy, "atol": accuracy / 100, "max_step": sensor.dt / 3}
        flat = solve_ivp(derivative, span, flat, "DOP853", args=(step,), **options).y[:, -1]
    return flat[rows * count :].reshape(start.shape)[:, 0]


def _commutator(hamiltonian):
    """Return the matrix of ρ ↦ −i[H, ρ] on ρ flattened by rows, for any batch of H."""
    one = np.eye(hamiltonian.shape[-1])
    left = hamiltonian[..., :, None, :, None] * one[:, None, :]
    right = one[:, None, :, None] * hamiltonian.swapaxes(-1, -2)[..., None, :, None, :]
    return -1j * (left - right).reshape(*hamiltonian.shape[:-2], one.size, one.size)


def _hierarchy(sensor, pulses):
    """Return the decay rate of each term, and for each noise the matrices of its ξ_k."""
    total = sensor.dt * pulses.shape[1]
    variances = []
    rates = []
    owners = []
    own_ladders = []
    for index, noise in enumerate(sensor.noises):
        operator = noise.operator
        if operator is None:
            strongest = np.abs(pulses).max(axis=(0, 1))
            operator = sum(strongest[k] * sensor.controls[k] for k in noise.controls)
        spread = np.ptp(np.linalg.eigvalsh(operator))
        memory = total / (1 + noise.decay * total / 2)
        sizes = np.mean([noise.modes(t) ** 2 for t in np.linspace(0, total, 20)], axis=0)
        # A window may make an unknown strength half as large again.
        headroom = 1 if noise.scale is ClassicalNoise.scale else 1.5**2
        variances += list(headroom * sizes * spread**2 * total * memory)
        own_ladders += [HERMITE if noise.ladder is None else noise.ladder] * len(sizes)
        rates += [noise.decay] * len(sizes)
        owners += [index] * len(sizes)
    terms = {(): 1.0}
    for variance, ladder in zip(variances, own_ladders, strict=True):
        terms = {
            (*degrees, n): weight * variance**n / math.factorial(n)
            for degrees, weight in terms.items()
            for n in range(len(ladder))
            if weight * variance**n / math.factorial(n) > SMALLEST_TERM
        }
    places = {degrees: place for place, degrees in enumerate(terms)}
    ladders = np.zeros((len(variances), len(terms), len(terms)))
    for degrees, place in places.items():
        for mode, n in enumerate(degrees):
            ladders[mode, place, place] = own_ladders[mode][n, n]
            below = places.get((*degrees[:mode], n - 1, *degrees[mode + 1 :]))
            if below is not None:
                ladders[mode, place, below] = ladders[mode, below, place] = own_ladders[mode][
                    n, n - 1
                ]
    decays = np.array([np.dot(degrees, rates) for degrees in terms])
    return decays, [ladders[np.equal(owners, index)] for index in range(len(sensor.noises))]


def _convolved(sensor, pulses):
    """Return v(t) = ∫ h(s) u(t − s) ds, for an h that is straight between rows and ends at 0.

    Such an h is a sum of ramps, and a ramp turns u into its second antiderivative.
    """
    count = len(sensor.controls)
    fractions = np.linspace(0, 1, 257)
    pieces = [np.zeros((4, 1, len(pulses), count))]
    for row in pulses.swapaxes(0, 1):
        samples = [row[:, :count] * sensor.envelope(s, row[:, count:]) for s in fractions]
        pieces.append(CubicSpline(fractions * sensor.dt, samples).c)
    knots = np.append(-1, np.linspace(0, pulses.shape[1] * sensor.dt, 256 * pulses.shape[1] + 1))
    twice_integrated = PPoly(np.concatenate(pieces, axis=1), knots).antiderivative(2)
    times, values = sensor.response.T
    area = np.sum(np.diff(times) * (values[1:] + values[:-1]) / 2)
    bends = np.diff(np.diff(values) / np.diff(times), prepend=0, append=0) / area
    return lambda t: np.tensordot(bends, twice_integrated(t - times), 1)
