"""The same computations in other tools, each set up as favourably as we know how.

JAX and torch get the smallest real form of the problem, the one that qctrl uses itself: the
Bloch vector, its derivatives and a constant. All work in float64.
"""

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import torch

from qctrl.quantum import bloch

dq.set_precision("double")
dq.set_progress_meter(False)


def block_form(problem, parameters=None):
    """The drift, the controls and the start for the vector (r, ∂r for each parameter, 1)."""
    generators, count = problem.dynamics.generators, len(problem.unknown_values)
    parameters = range(count) if parameters is None else parameters
    n, blocks = generators.shape[1], 1 + len(parameters)

    def embed(generator):
        whole = np.zeros((blocks * n + 1,) * 2)
        whole[:-1, :-1], whole[:n, -1] = (
            np.kron(np.eye(blocks), generator[:, :-1]),
            generator[:, -1],
        )
        return whole

    drift = embed(generators[0])
    for block, parameter in enumerate(parameters, 1):
        drift[block * n : (block + 1) * n, [*range(n), -1]] = generators[1 + parameter]
    start = np.concatenate(
        [bloch.coordinates(problem.dynamics.probe), np.zeros((blocks - 1) * n), [1]]
    )
    return drift, np.array([embed(generator) for generator in generators[1 + count :]]), start


def qubit_qfi(r, s):
    return (s * s).sum(-1) + (r * s).sum(-1) ** 2 / (1 - (r * r).sum(-1))


def jitted(function, pulses):
    gradient = jax.value_and_grad(function)
    compiled, pulses = (
        jax.jit(jax.vmap(gradient) if pulses.ndim == 3 else gradient),
        jnp.asarray(pulses),
    )
    return lambda: jax.block_until_ready(compiled(pulses))


def _jax_evolve(problem, controls, duration):
    drift, terms, start = block_form(problem)
    steps = jax.scipy.linalg.expm(
        duration * (drift + jnp.tensordot(controls, terms, 1)), max_squarings=4
    )
    final, _ = jax.lax.scan(lambda y, step: (step @ y, None), jnp.asarray(start), steps)
    return qubit_qfi(final[:3], final[3:6])


def jax_square(problem, pulses):
    return jitted(lambda pulse: _jax_evolve(problem, pulse, problem.time.dt), pulses)


def gaussian_segments(pulse, dt, substeps, xp):
    """The controls of the fourth-order commutator-free scheme, two for each substep."""
    nodes = (np.arange(substeps)[:, None] + 0.5 + np.array([-1, 1]) * 3**0.5 / 6) / substeps
    mixing = 0.5 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 3
    offsets = xp.asarray(dt * (nodes - 0.5))[..., None]
    samples = pulse[:, None, None, :3] * xp.exp(-((offsets / pulse[:, None, None, 3:]) ** 2))
    return (xp.asarray(mixing) @ samples).reshape(-1, 3)


def jax_gaussian(problem, pulse, substeps):
    dt = problem.time.dt
    return jitted(
        lambda p: _jax_evolve(problem, gaussian_segments(p, dt, substeps, jnp), dt / 2 / substeps),
        pulse,
    )


def diffrax_gaussian(problem, pulse, tolerance):
    """An adaptive Runge-Kutta solver, restarted at each step, where the controls jump."""
    import diffrax

    (drift, terms, start), dt = block_form(problem), problem.time.dt

    def rate(t, y, row):
        return drift @ y + (row[:3] * jnp.exp(-(((t - dt / 2) / row[3:]) ** 2))) @ (terms @ y)

    def step(y, row):
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=64)
        options = {"stepsize_controller": controller, "adjoint": adjoint, "max_steps": 256}
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rate), diffrax.Dopri8(), 0, dt, dt / 10, y, row, **options
        ).ys[0], None

    def qfi(p):
        final, _ = jax.lax.scan(step, jnp.asarray(start), p)
        return qubit_qfi(final[:3], final[3:6])

    return jitted(qfi, pulse)


def _torch_evolve(form, controls, duration):
    """Batched exponentials, multiplied pairwise so that autograd records few operations."""
    drift, terms, start = form
    steps = torch.linalg.matrix_exp(duration * (drift + torch.tensordot(controls, terms, 1)))
    while (count := steps.shape[-3]) > 1:
        paired = steps[..., 1::2, :, :] @ steps[..., : count - 1 : 2, :, :]
        steps = torch.cat([paired, steps[..., -1:, :, :]], dim=-3) if count % 2 else paired
    return steps[..., 0, :, :] @ start


def with_autograd(function, pulses):
    def call():
        leaf = torch.tensor(pulses, requires_grad=True)
        value = function(leaf)
        value.sum().backward()
        return value.detach().numpy(), leaf.grad.numpy()

    return call


def torch_qubit(problem, pulses, substeps=None):
    form, dt = [torch.tensor(part) for part in block_form(problem)], problem.time.dt

    def qfi(p):
        if substeps is None:
            final = _torch_evolve(form, p, dt)
        else:
            final = _torch_evolve(
                form, gaussian_segments(p, dt, substeps, torch), dt / 2 / substeps
            )
        return qubit_qfi(final[..., :3], final[..., 3:6])

    return with_autograd(qfi, pulses)


def torch_several_parameters(problem, pulse):
    """1/Tr F⁻¹, with one small block generator for each parameter instead of one large one."""
    forms = [
        [torch.tensor(part) for part in block_form(problem, [a])]
        for a in range(len(problem.unknown_values))
    ]
    levels = problem.dynamics.levels
    basis, n = torch.tensor(bloch.basis(levels)) / 2, levels**2 - 1

    def information(p):
        finals = torch.stack([_torch_evolve(form, p, problem.time.dt) for form in forms]).to(
            torch.complex128
        )
        rho = (
            torch.tensordot(finals[0, :n], basis, 1)
            + torch.eye(levels, dtype=torch.float64) / levels
        )
        weights, vectors = torch.linalg.eigh(rho)
        slopes = vectors.mH @ torch.tensordot(finals[:, n:-1], basis, 1) @ vectors
        fisher = 2 * torch.einsum("aij,bji->ab", slopes / (weights[:, None] + weights), slopes).real
        return 1 / torch.linalg.inv(fisher).trace()

    return with_autograd(information, pulse)


def dynamiqs_square(problem, pulses):
    """Two solves and a central difference in ω, which is how its interface gives ∂ρ."""
    dynamics, edges = problem.dynamics, problem.time.edges
    paulis, delta = jnp.asarray(bloch.basis(2)), 1e-5

    def final(pulse, offset):
        hamiltonian = dq.constant(dynamics.hamiltonian + offset * paulis[2] / 2)
        for amplitudes, term in zip(pulse.T, dynamics.controls.values(), strict=True):
            hamiltonian += dq.pwc(edges, amplitudes, term)
        times = edges[[0, -1]]
        solved = dq.mesolve(
            hamiltonian, dynamics.jump_operators, dynamics.probe, times, method=dq.method.Expm()
        )
        return jnp.einsum("ij,kji->k", solved.final_state.to_jax(), paulis).real

    def qfi(pulse):
        low, high = final(pulse, -delta), final(pulse, delta)
        return qubit_qfi((low + high) / 2, (high - low) / (2 * delta))

    return jitted(qfi, pulses)
