"""F and its gradient, environment steps, and the scaling with the number of steps."""

import os
from functools import partial

import numpy as np
import qutip

import qctrl
from qctrl.algos.rl.environment import Environment
from tests import reference
from tests.benchmarks import best_jax, peers
from tests.benchmarks.timing import Row, duration, medians, pin, race, tenfold

BY_LIBRARIES = "the same, by a library's exponential or solver"


def ours(problem, pulses, **options):
    return partial(qctrl.score_and_gradient, problem, pulses, **options)


def _square(work, shape):
    problem = qctrl.load_problem("experiment=dephasing_fine")
    pulses = np.random.default_rng(0).uniform(-1, 1, shape)
    mine = ours(problem, pulses)
    yield race(work, mine, {"JAX": best_jax.bloch_vector(problem, pulses, 9)}, 1e-9)
    libraries = {
        "JAX": peers.jax_square,
        "torch": peers.torch_qubit,
        "dynamiqs": peers.dynamiqs_square,
    }
    rivals = {name: make(problem, pulses) for name, make in libraries.items()}
    yield race(BY_LIBRARIES, mine, rivals, 1e-6)


def single():
    yield from _square("one qubit pulse, 50 steps", (50, 3))


def batch():
    yield from _square("256 such pulses", (256, 50, 3))


def chain(count, gamma, steps=50):
    """The problem of `count` spins, each of which dephases at the rate `gamma`."""
    return qctrl.Problem(
        system=qctrl.CustomSystem(**reference.ising_chain(count)),
        noise=qctrl.Dephasing(gamma=gamma, theta=0),
        time={"dt": 0.2, "total": steps / 5},
    )


def spins():
    pulse = reference.chain_pulse()
    for count, gamma, order in [
        (4, 0, 12),
        (6, 0, 13),
        (4, 0.02, 13),
        (6, 0.02, 15),
    ]:
        system = reference.ising_chain(count)
        jumps = reference.on_each(np.diag([1, -1]) * (gamma / 2) ** 0.5, count)
        if gamma:
            peer = best_jax.density_matrix(system, jumps, 0.2, pulse, order)
        else:
            peer = best_jax.ket(system, 0.2, pulse, order)
        work = f"{count} spins, {'with' if gamma else 'no'} noise"
        yield race(work, ours(chain(count, gamma), pulse), {"JAX": peer}, 1e-9)


def dense():
    """Random operators have no sparsity to exploit, so both tools do the same arithmetic."""
    random = np.random.default_rng(0)
    pulse = reference.chain_pulse()

    def hermitian(levels):
        matrix = random.normal(size=(levels, levels, 2)) @ [1, 1j]
        return (matrix + matrix.conj().T) / np.sqrt(32 * levels)

    for levels, jumps in [(32, 0), (128, 0), (512, 0), (16, 1), (48, 1)]:
        drift, generator, x, y = (hermitian(levels) for _ in range(4))
        jump = [0.1 * (hermitian(levels) + 1j * hermitian(levels)) for _ in range(jumps)]
        system = qctrl.CustomSystem(
            drift=drift,
            parameters={"omega": {"value": 1, "generator": generator}},
            controls={"x": x, "y": y},
            probe=np.ones(levels),
        )
        noise = qctrl.CustomNoise(jumps=[{"operator": each, "rate": 1} for each in jump])
        mine = ours(qctrl.Problem(system=system, noise=noise, time={"dt": 0.2}), pulse)
        terms = drift + generator, generator, np.array([x, y])
        series = (best_jax.dense(*terms, jump, 0.2, pulse, order) for order in range(8, 16))
        peer = next(call for call in series if agrees(call(), mine()))
        work = f"dense operators, {levels} levels" + " with a jump" * jumps
        yield race(work, mine, {"JAX": peer}, 1e-8)


def agrees(found, expected):
    pairs = zip(found, expected, strict=True)
    return all(np.abs(np.asarray(a) - b).max() < 1e-8 * np.abs(b).max() for a, b in pairs)


def gaussian():
    problem, random = qctrl.load_problem("experiment=gaussian_dephasing"), np.random.default_rng(0)
    pulse = np.hstack([random.uniform(-1, 1, (10, 3)), random.uniform(0.1, 2, (10, 3))])
    exact = reference.qubit_qfi(
        pulse, 1.0, [reference.dephasing_jump()], envelope=reference.gaussian
    )

    def is_accurate(call):
        return abs(call()[0] / exact - 1) < 1e-6

    # Each tool gets the loosest setting at which it is accurate for this very pulse.
    substeps = next(n for n in range(2, 400) if is_accurate(peers.torch_qubit(problem, pulse, n)))
    solvers = (peers.diffrax_gaussian(problem, pulse, 10.0**-digits) for digits in range(6, 11))
    rivals = {
        "JAX": peers.jax_gaussian(problem, pulse, substeps),
        "torch": peers.torch_qubit(problem, pulse, substeps),
        "diffrax": next(filter(is_accurate, solvers)),
    }
    tolerances = (10.0**-digits for digits in range(4, 8))
    tuned = next(filter(is_accurate, (ours(problem, pulse, tolerance=t) for t in tolerances)))
    series = (best_jax.bloch_vector_gaussian(problem, pulse, substeps, n) for n in range(3, 12))
    peer = {"JAX": next(filter(is_accurate, series))}
    yield race("a Gaussian pulse, tuned to 1e-6", tuned, peer, 1e-3)
    yield race(BY_LIBRARIES, tuned, rivals, 1e-3)
    assert is_accurate(ours(problem, pulse))
    yield race("the same, with qctrl's default tolerance", ours(problem, pulse), rivals, 1e-3)


def nv_center():
    problem = qctrl.load_problem("experiment=nv_center")
    pulse = np.random.default_rng(0).uniform(-0.2, 0.2, (10, 3))
    rivals = {"torch": peers.torch_several_parameters(problem, pulse)}
    peer = {"JAX": best_jax.squaring(problem, pulse, 8, 8)}
    yield race("nv_center", ours(problem, pulse), peer, 1e-9)
    yield race(BY_LIBRARIES, ours(problem, pulse), rivals, 1e-5)


def steps():
    """A step gives the next state, its derivative, the observation and F."""
    problem = qctrl.load_problem("experiment=dephasing_fine")
    controls, delta = np.random.default_rng(0).uniform(-1, 1, (50, 1024, 3)), 1e-4
    environment, jumps = Environment(problem), [reference.dephasing_jump()]

    def our_episodes():
        environment.reset(1024)
        for row in controls:
            environment.advance(row)
            information = environment.information(environment.states)
        return information[0]

    def qutip_episode():
        states, (x, y, z) = [reference.PLUS] * 2, reference.PAULIS
        for u in controls[:, 0]:
            drive = u[0] * x + u[1] * y + (u[2] + 0.5) * z
            states = [
                qutip.mesolve(drive + sign * delta / 2 * z, state, [0, 0.1], jumps).final_state
                for sign, state in zip((-1, 1), states, strict=True)
            ]
        low, high = (np.array(qutip.expect(reference.PAULIS, state)) for state in states)
        return peers.qubit_qfi((low + high) / 2, (high - low) / (2 * delta))

    assert abs(our_episodes() / qutip_episode() - 1) < 1e-3
    times = medians({"qctrl": our_episodes, "qutip": qutip_episode}, turns=15)
    mine, theirs = times["qctrl"] / 50 / 1024, times["qutip"] / 50
    yield Row(
        "environment step, batch of 1024",
        duration(mine),
        f"two mesolve calls {duration(theirs)}",
        theirs / mine,
    )


def lab_frame():
    pulse = np.random.default_rng(0).uniform(-1, 1, (50, 3))
    calls = {
        omega: ours(qctrl.Problem(system=qctrl.Qubit(omega=omega), time={"dt": 0.2}), pulse)
        for omega in (1, 1e5)
    }
    times = medians(calls, turns=15)
    slow = f"ω = 1: {duration(times[1])}"
    yield Row("a qubit at ω = 10⁵", duration(times[1e5]), slow, times[1e5] / times[1])


def threads():
    cores, random = os.sched_getaffinity(0), np.random.default_rng(0)
    batches = {
        "16,384 qubit pulses": ours(
            qctrl.load_problem("experiment=dephasing_fine"), random.uniform(-1, 1, (16_384, 50, 3))
        ),
        "64 pulses for 6 spins": ours(chain(6, 0), random.uniform(-1, 1, (64, 50, 2))),
    }

    def on(count, call):
        pin(set(sorted(cores)[-count:]))
        return call()

    for work, call in batches.items():
        assert all(map(np.array_equal, on(1, call), on(2, call)))
        times = medians(
            {count: partial(on, count, call) for count in (1, 2)}, turns=21, stretch=0.2
        )
        one = f"1 core: {duration(times[1])}"
        yield Row(f"{work}, 2 cores", duration(times[2]), one, times[1] / times[2])


def scaling():
    def qubit(steps):
        problem = qctrl.Problem(
            noise=qctrl.Dephasing(gamma=1e-3), time={"dt": 0.1, "total": steps / 10}
        )
        return ours(problem, np.random.default_rng(0).uniform(-1, 1, (steps, 3)))

    def six(gamma, steps):
        return ours(chain(6, gamma, steps), reference.chain_pulse(steps))

    yield from tenfold("a qubit", qubit, 1000)
    yield from tenfold("6 spins", partial(six, 0), 50)
    yield from tenfold("6 noisy spins", partial(six, 0.02), 50)
