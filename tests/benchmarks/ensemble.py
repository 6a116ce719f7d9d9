"""F and its gradient for `nv_ensemble`, beside JAX on the same realisations and segments.

Both peers multiply unit quaternions, with realisations along the last axis and short series for
cos and sin. One leaves the way back to JAX. The other turns the torque back by hand, as qctrl does.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

import qctrl
from tests.benchmarks.engine import ours
from tests.benchmarks.peers import jitted, qubit_qfi
from tests.benchmarks.timing import race

# The shortest series that agree with qctrl to 1e-8.
TERMS = 4


def series(x, first):
    """Σ (−x)ⁿ/(2n + first)!"""
    total = (-1) ** (TERMS - 1) / math.factorial(2 * TERMS - 2 + first)
    for n in range(TERMS - 2, -1, -1):
        total = total * x + (-1) ** n / math.factorial(2 * n + first)
    return total


def cross(a, b):
    return tuple(a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3))


def turned(q, phi):
    square = sum(part * part for part in phi) / 4
    cosine, sine = series(square, 0), series(square, 1) / 2
    (a, b, c, d), (x, y, z) = q, (sine * part for part in phi)
    return (
        cosine * a - x * b - y * c - z * d,
        cosine * b + x * a + y * d - z * c,
        cosine * c + y * a + z * b - x * d,
        cosine * d + z * a + x * c - y * b,
    )


def turned_back(torque, phi):
    """The torque before a segment, and the derivative by its φ."""
    square, once = sum(part * part for part in phi), cross(torque, phi)
    b, c, twice = series(square, 2), series(square, 3), cross(once, phi)
    parts = list(zip(torque, once, twice, strict=True))
    before = tuple(n + (1 - square * c) * k + b * kk for n, k, kk in parts)
    return before, tuple(n + b * k + c * kk for n, k, kk in parts[:2])


def vector(q):
    a, b, c, d = q
    return jnp.stack([a * a + b * b - c * c - d * d, 2 * (b * c + a * d), 2 * (b * d - a * c)])


def peers(problem, pulse):
    engine = problem.simulator.engine
    ends = engine._shaper.ends(pulse[None], problem.simulator.no_offset)
    durations, controls, _ = engine._shaper.cut(pulse[None], ends)
    path = engine._signals.coefficients(durations, problem.simulator.no_offset, controls, ends)
    steps, times = np.arange(len(ends)).repeat(np.diff(ends, prepend=0)), path.durations[:, None]
    added, gains, _ = engine.drawn
    # The terms are X/2, Y/2, the signal's Z and the noise's Z/2.
    noise = added[..., 1][:, path.noise_steps]
    detunings = times * (noise[..., 0] + path.tilts * noise[..., 1]).T
    slopes, gain = 2 * path.durations * path.slopes[0, 0, :, 2], 1 + gains[:, 0, 0, 0]

    def with_slope(move, both, inputs):
        (u, z, slope), half = inputs, len(both) // 2
        return jax.jvp(
            lambda state, z: move(state, (u[0] * gain, u[1] * gain, z)),
            (tuple(both[:half]), z),
            (tuple(both[half:]), slope + 0 * z),
        )

    def forward(both, inputs):
        value, slope = with_slope(turned, both, inputs)
        return jnp.stack(value + slope), None

    def backward(both, inputs):
        (value, _), (slope, by_phi) = with_slope(turned_back, both, inputs)
        return jnp.stack(value + slope), jnp.stack(by_phi) @ gain

    def final(u, step):
        start = jnp.zeros((8, len(gain))).at[0].set(1)
        both, _ = jax.lax.scan(step, start, (times * u[steps], detunings, slopes))
        return jax.jvp(vector, (both[:4],), (both[4:],))

    def information(r, s):
        return qubit_qfi(r.mean(1), s.mean(1))

    @jax.jit
    def by_hand(u):
        r, s = final(u, forward)
        value, (of_r, of_s) = jax.value_and_grad(information, (0, 1))(r, s)
        torque, slope = jax.jvp(cross, (r, of_s), (s, of_r))
        inputs = times * u[steps], detunings, slopes
        _, by_phi = jax.lax.scan(backward, jnp.stack(torque + slope), inputs, reverse=True)
        return value, jnp.zeros_like(u).at[steps].add(times * by_phi)

    given = jnp.asarray(pulse)
    return {
        # Working each segment out again is quicker than keeping it.
        "JAX": jitted(lambda u: information(*final(u, jax.checkpoint(forward))), pulse),
        "JAX with qctrl's backward pass": lambda: jax.block_until_ready(by_hand(given)),
    }


def ensemble():
    problem = qctrl.load_problem("experiment=nv_ensemble")
    pulse = qctrl.optimize(problem, "sequence").pulse
    pulse = problem.confined(pulse + np.random.default_rng(0).normal(0, 0.3, pulse.shape))
    yield race("nv_ensemble, 512 realisations", ours(problem, pulse), peers(problem, pulse), 1e-8)
