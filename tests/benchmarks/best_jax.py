"""The quickest plain JAX that we know: qctrl's own methods, with nothing but `jit` and `scan`.

Each gets the lowest order of the Taylor series at which it agrees with qctrl to 1e-9, and every
shortcut that its problem allows. Laying a batch out with its members last, or spelling out each
entry of the Bloch equations, was slower than `vmap` over small matrices.
"""

import jax
import jax.numpy as jnp
import numpy as np

from qctrl.quantum import bloch
from tests.benchmarks.peers import block_form, gaussian_segments, jitted, qubit_qfi


def horner(apply, y, order):
    """exp(A) y, where `apply` multiplies by A."""
    total = y
    for n in range(order, 0, -1):
        total = y + apply(total) / n
    return total


def _bloch_score(problem, order):
    drift, terms, start = block_form(problem)
    if not drift[:, -1].any():  # Without a constant term, six numbers are enough.
        drift, terms, start = drift[:-1, :-1], terms[:, :-1, :-1], start[:-1]

    def score(controls, duration):
        generators = duration * (drift + jnp.tensordot(controls, terms, 1))
        final, _ = jax.lax.scan(
            lambda y, a: (horner(lambda z: a @ z, y, order), None), jnp.asarray(start), generators
        )
        return qubit_qfi(final[:3], final[3:6])

    return score


def bloch_vector(problem, pulses, order):
    score = _bloch_score(problem, order)
    return jitted(lambda pulse: score(pulse, problem.time.dt), pulses)


def bloch_vector_gaussian(problem, pulse, substeps, order):
    score, dt = _bloch_score(problem, order), problem.time.dt
    return jitted(
        lambda p: score(gaussian_segments(p, dt, substeps, jnp), dt / 2 / substeps), pulse
    )


def _step_terms(system, dt):
    """−i ΔT times H without controls, the controls, and the diagonal of the generator."""
    controls = np.array(list(system["controls"].values()))
    signal = system["parameters"]["omega"]
    fixed = system["drift"] + signal["value"] * signal["generator"]
    return (-1j * dt * term for term in (fixed, controls, np.diag(signal["generator"])))


def ket(system, dt, pulse, order):
    """For a diagonal generator. The state is ψ above ∂ψ."""
    fixed, controls, signal = _step_terms(system, dt)
    start = np.outer([1, 0], system["probe"]).astype(complex)

    def step(y, u):
        turn = (
            fixed + sum(amplitude * term for amplitude, term in zip(u, controls, strict=True))
        ).T
        return horner(lambda z: (z @ turn).at[1].add(signal * z[0]), y, order), None

    def score(u):
        (psi, slope), _ = jax.lax.scan(step, start, u)
        return 4 * (jnp.vdot(slope, slope).real - jnp.abs(jnp.vdot(psi, slope)) ** 2)

    return jitted(score, pulse)


def density_matrix(system, jumps, dt, pulse, order):
    """For a diagonal generator and diagonal `jumps`, which act entry by entry."""
    fixed, controls, signal = _step_terms(system, dt)
    entries = np.array([np.diag(jump) for jump in jumps])
    decay = -dt / 2 * ((entries[:, :, None] - entries[:, None]) ** 2).sum(axis=0)
    probe = np.outer(system["probe"], system["probe"])
    start, commutator = np.array([probe, 0 * probe], complex), np.subtract.outer(signal, signal)

    def step(y, u):
        turn = fixed + sum(amplitude * term for amplitude, term in zip(u, controls, strict=True))

        def apply(z):
            half = turn @ z
            return (half + half.conj().swapaxes(1, 2) + decay * z).at[1].add(commutator * z[0])

        return horner(apply, y, order), None

    def score(u):
        # F is the maximum over L of 2 Tr ∂ρL − Tr ρL², so L need not be differentiated.
        final, _ = jax.lax.scan(step, start, u)
        sld = _sld(*jax.lax.stop_gradient(final))
        return jnp.trace((2 * final[1] - final[0] @ sld) @ sld).real

    return jitted(score, pulse)


def dense(fixed, generator, controls, jumps, dt, pulse, order):
    """For dense operators, from the uniform superposition: a ket, or ρ if there are `jumps`."""
    fixed, generator, controls = (-1j * dt * term for term in (fixed, generator, controls))
    psi = np.ones(len(fixed), complex) / np.sqrt(len(fixed))
    fixed = fixed - sum(dt / 2 * jump.conj().T @ jump for jump in jumps)

    def on_kets(turn, z):
        return (z @ turn.T).at[1].add(generator @ z[0])

    def on_matrices(turn, z):
        half = (turn @ z).at[1].add(generator @ z[0])
        jumped = sum((dt * jump) @ z @ jump.conj().T for jump in jumps)
        return half + half.conj().swapaxes(1, 2) + jumped

    def step(y, u):
        turn = fixed + sum(amplitude * term for amplitude, term in zip(u, controls, strict=True))
        return horner(lambda z: (on_matrices if jumps else on_kets)(turn, z), y, order), None

    def score(u):
        probe = np.outer(psi, psi) if jumps else psi
        (state, slope), _ = jax.lax.scan(step, np.array([probe, 0 * probe]), u)
        if not jumps:
            return 4 * (jnp.vdot(slope, slope).real - jnp.abs(jnp.vdot(state, slope)) ** 2)
        sld = _sld(*jax.lax.stop_gradient((state, slope)))
        return jnp.trace((2 * slope - state @ sld) @ sld).real

    return jitted(score, pulse)


def _sld(rho, slopes):
    weights, vectors = jnp.linalg.eigh(rho)
    inverse = vectors.conj().T
    return vectors @ (2 * (inverse @ slopes @ vectors) / (weights[:, None] + weights)) @ inverse


def squaring(problem, pulse, order, squarings):
    """1/Tr F⁻¹, from the propagator of each step and its derivatives, in real coordinates."""
    levels, count = problem.dynamics.levels, len(problem.unknown_values)
    part, size = problem.time.dt / 2**squarings, levels**2
    # The constant 1 is the last coordinate.
    square = part * np.pad(problem.dynamics.generators, ((0, 0), (0, 1), (0, 0)))
    drift, signals, controls = square[0], square[1 : 1 + count, None], square[1 + count :]
    basis = np.concatenate([bloch.basis(levels) / 2, np.eye(levels)[None] / levels])
    start, one = np.append(bloch.coordinates(problem.dynamics.probe), 1), np.eye(size)

    def score(u):
        a = drift + jnp.tensordot(u, controls, 1)
        whole = one + a / order
        slopes = jnp.broadcast_to(signals / order, (count, *a.shape))
        for n in range(order - 1, 0, -1):
            whole, slopes = one + a @ whole / n, (signals @ whole + a @ slopes) / n
        for _ in range(squarings):
            whole, slopes = whole @ whole, slopes @ whole + whole @ slopes
        r, s = jnp.asarray(start), jnp.zeros((count, size))
        for step in range(len(u)):
            r, s = whole[step] @ r, s @ whole[step].T + slopes[:, step] @ r
        by_parameter = jnp.tensordot(s, basis, 1)
        slds = _sld(jnp.tensordot(r, basis, 1), by_parameter)
        return 1 / jnp.linalg.inv(jnp.einsum("aij,bji->ab", by_parameter, slds).real).trace()

    return jitted(score, pulse)
