"""Values and solvers that share no code with qctrl."""

from itertools import pairwise

import numpy as np
import qutip

# F(T)/T without control, and the best that many L-BFGS-B starts have found.
PAPER = {
    "dephasing_fine": (2.424756, 3.04372),
    "dephasing_coarse": (2.198058, 4.30264),
    "emission_fine": (3.678794, 4.55959),
    "emission_coarse": (2.706706, 5.11819),
    "gaussian_dephasing": (2.198058, 4.3019),
    "gaussian_emission": (3.678794, 4.5160),
    "parallel_fine": (1.353353, 1.56845),
    "parallel_coarse": (1.353353, 1.54472),
    "transverse_fine": (3.544509, 7.35759),
    "transverse_coarse": (3.544509, 7.35759),
}
COARSE = {"dt": 1, "total": 10}

_STEP = np.arange(10)
FIXED_PULSE = np.column_stack([0.3 * np.cos(_STEP), -0.2 + 0.05 * _STEP, 0.1 * (-1.0) ** _STEP])
FIXED_GAUSSIAN = np.hstack([FIXED_PULSE, np.tile([0.2, 0.5, 1.0], (10, 1))])

PAULIS = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
PLUS = qutip.Qobj(np.full((2, 2), 0.5))


def dephasing_jump(gamma=0.1, theta=np.pi / 4, phi=0.0):
    axis = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    return np.sqrt(gamma / 2) * sum(n * sigma for n, sigma in zip(axis, PAULIS, strict=True))


def gaussian(t, dt, width):
    return np.exp(-(((t - dt / 2) / width) ** 2))


def blackman(t, dt, width):
    return 0.42 - 0.5 * np.cos(2 * np.pi * t / dt) + 0.08 * np.cos(4 * np.pi * t / dt)


def evolve(drift, derivatives, controls, jumps, probe, pulse, dt, envelope=None):
    """ρ(T) and each ∂ρ(T), from QuTiP's Liouvillians. `derivatives` are superoperators."""
    from scipy.integrate import solve_ivp
    from scipy.linalg import expm

    blocks, levels = 1 + len(derivatives), probe.shape[0]
    fixed = np.kron(np.eye(blocks), qutip.liouvillian(drift, jumps).full())
    for index, derivative in enumerate(derivatives, 1):
        fixed[index * levels**2 : (index + 1) * levels**2, : levels**2] = derivative.full()
    terms = np.array([np.kron(np.eye(blocks), qutip.liouvillian(h).full()) for h in controls])
    state = np.zeros(len(fixed), complex)
    state[: levels**2] = probe.full().ravel(order="F")
    for row in pulse:
        amplitudes, widths = row[: len(controls)], row[len(controls) :]
        if envelope is None:
            state = expm(dt * (fixed + np.tensordot(amplitudes, terms, 1))) @ state
            continue

        def rate(t, y, amplitudes=amplitudes, widths=widths):
            return fixed @ y + (amplitudes * envelope(t, dt, widths)) @ (terms @ y)

        options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13, "max_step": dt / 8}
        state = solve_ivp(rate, (0, dt), state, **options).y[:, -1]
    rho, *slopes = state.reshape(blocks, levels, levels).swapaxes(1, 2)
    return rho, slopes


def qfim(rho, slopes):
    """F_ab = 2 vec(∂_aρ)† (ρᵀ ⊗ 1 + 1 ⊗ ρ)⁺ vec(∂_bρ)."""
    one = np.eye(len(rho))
    inverse = np.linalg.pinv(np.kron(rho.T, one) + np.kron(one, rho), rcond=1e-11, hermitian=True)
    vectors = np.array([slope.ravel(order="F") for slope in slopes])
    return 2 * (vectors.conj() @ inverse @ vectors.T).real


def evolve_qubit(pulse, dt, jumps, omega=1.0, envelope=None):
    generator = qutip.sigmaz() / 2
    return evolve(
        omega * generator, [qutip.liouvillian(generator)], PAULIS, jumps, PLUS, pulse, dt, envelope
    )


def qubit_qfi(*arguments, **options):
    return qfim(*evolve_qubit(*arguments, **options))[0, 0]


def slope_along(function, point, direction, step=1e-5):
    """A fourth-order central difference."""
    values = [function(point + n * step * direction) for n in (-2, -1, 1, 2)]
    return np.dot([1, -8, 8, -1], values) / (12 * step)


def ising_chain(spins):
    """The fields of a `CustomSystem`: H = ½ Σ Z Z + ω Σ Z/2 + u_x Σ X/2 + u_y Σ Y/2, open ends."""
    x, y, z = (on_each(pauli.full(), spins) for pauli in PAULIS)
    return {
        "drift": sum(left @ right for left, right in pairwise(z)) / 2,
        "parameters": {"omega": {"value": 1, "generator": sum(z) / 2}},
        "controls": {"x": sum(x) / 2, "y": sum(y) / 2},
        "probe": np.full(2**spins, 2 ** (-spins / 2)),
    }


def on_each(operator, spins):
    return [
        np.kron(np.kron(np.eye(2**q), operator), np.eye(2 ** (spins - 1 - q))) for q in range(spins)
    ]


def chain_pulse(steps=50):
    return np.column_stack([np.cos(np.arange(steps)), np.sin(2 * np.arange(steps))]) / 2
