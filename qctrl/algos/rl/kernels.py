"""The compiled inner steps of learning. At these sizes, a call into NumPy for each operation
costs more than the arithmetic."""

import math

import numpy as np
from numba import float32

from qctrl.core.arrays import Array
from qctrl.core.compiling import cached_njit

_compiled = cached_njit(fastmath={"contract", "arcp", "afn", "nsz"}, error_model="numpy")
# Added to a learnt σ, as in the code of the paper's authors.
_LEAST_SIGMA = 1e-5


@_compiled
def observe(states: Array, weights: Array, clock: float) -> Array:
    """Each block of each of the `states` times its weight, then the `clock`."""
    rows, blocks, size = states.shape
    seen = np.empty((rows, blocks * size + 1), np.float32)
    for row in range(rows):
        for block in range(blocks):
            for i in range(size):
                seen[row, block * size + i] = states[row, block, i] * weights[block]
        seen[row, blocks * size] = clock
    return seen


@_compiled
def activate(x: Array, bias: Array, rectify: bool) -> None:
    """Add the `bias` to each row of x, in place, and apply ReLU if asked."""
    floor = float32(0 if rectify else -np.inf)
    for row in range(len(x)):
        for i in range(len(bias)):
            value = x[row, i] + bias[i]
            x[row, i] = floor if value < floor else value


@_compiled
def deactivate(cotangent: Array, y: Array, by_bias: Array, rectify: bool) -> None:
    """The way back through `activate`. Its output y is overwritten by the cotangent before it."""
    floor = float32(0 if rectify else -np.inf)
    by_bias[:] = 0
    for row in range(len(y)):
        for i in range(len(by_bias)):
            y[row, i] = slope = cotangent[row, i] if y[row, i] > floor else float32(0)
            by_bias[i] += slope


@_compiled
def act(
    weights: Array,
    widths: Array,
    shrink: float,
    outputs: Array,
    observations: Array,
    actions: Array,
) -> Array:
    """Turn the standard normal noise in `actions` into actions, and return them as pulse rows.

    The rows of `outputs` hold, for each output: σ (unless the network gives it), the centre and the
    scale that map an action to a control, and the control's lower and upper bound.
    """
    x, at = observations, 0
    for layer in range(len(widths) - 1):
        inputs, width = widths[layer], widths[layer + 1]
        x = np.dot(x, weights[at : at + inputs * width].reshape(inputs, width))
        at += (inputs + 1) * width
        activate(x, weights[at - width : at], layer < len(widths) - 2)
    count = actions.shape[1]
    controls = np.empty(actions.shape)
    for row in range(len(x)):
        for k in range(count):
            mean, sigma = x[row, k] - min(max(x[row, k], -shrink), shrink), outputs[0, k]
            if x.shape[1] > count:
                sigma = np.logaddexp(x[row, count + k], 0.0) + _LEAST_SIGMA
            actions[row, k] = mean + sigma * actions[row, k]
            control = outputs[1, k] + outputs[2, k] * actions[row, k]
            controls[row, k] = (
                min(control, outputs[4, k]) if control > outputs[3, k] else outputs[3, k]
            )
    return controls


@_compiled
def log_probabilities(
    outputs: Array, actions: Array, shrink: float, sigmas: Array
) -> tuple[Array, Array, Array, Array]:
    """log π and the entropy of each row, up to constants, and their derivatives by the `outputs`.

    With z = (a − μ)/σ, log π = −Σ (z²/2 + log σ), and the entropy is Σ log σ.
    """
    rows, count = actions.shape
    logs, entropies = np.zeros(rows), np.zeros(rows)
    of_log, of_entropy = np.zeros_like(outputs), np.zeros_like(outputs)
    for k in range(count):
        sigma, log_sigma = sigmas[k], math.log(sigmas[k])
        for row in range(rows):
            raw = outputs[row, k]
            if outputs.shape[1] > count:
                sigma = np.logaddexp(outputs[row, count + k], 0.0) + _LEAST_SIGMA
                log_sigma = math.log(sigma)
            z = (actions[row, k] - raw + min(max(raw, -shrink), shrink)) / sigma
            logs[row] -= z * z / 2 + log_sigma
            entropies[row] += log_sigma
            of_log[row, k] = z / sigma if abs(raw) >= shrink else 0.0
            if outputs.shape[1] > count:
                slope = 1 / (1 + math.exp(-outputs[row, count + k])) / sigma
                of_log[row, count + k], of_entropy[row, count + k] = (z * z - 1) * slope, slope
    return logs, entropies, of_log, of_entropy


@_compiled
def advantages(rewards: Array, values: Array, discount: float, gae_lambda: float) -> Array:
    """A_j = Σ_k (αλ)^k (r_j+k + α V_j+k+1 − V_j+k). With λ = 1 it is the paper's R_j − V_j."""
    result = np.empty_like(values)
    for episode in range(values.shape[1]):
        ahead = 0.0
        for step in range(len(values) - 1, -1, -1):
            result[step, episode] = advantage = (
                rewards[step, episode] - values[step, episode] + ahead
            )
            ahead = discount * (values[step, episode] + gae_lambda * advantage)
    return result


# A library's optimisers keep their state to themselves. A3C needs it in memory that processes
# share, and steps without a lock.


@_compiled
def rmsprop(weights: Array, gradient: Array, squares: Array, rate: float, step: int) -> None:
    """g² ← 0.99 g² + 0.01 ∇², θ ← θ − rate ∇/√g², where g² is corrected for its start at 0."""
    size = float32(rate * math.sqrt(1 - 0.99**step))
    for i in range(len(weights)):
        squares[i] = square = float32(0.99) * squares[i] + float32(0.01) * gradient[i] * gradient[i]
        weights[i] -= size * gradient[i] / (math.sqrt(square) + float32(1e-8))


@_compiled
def adam(
    weights: Array, gradient: Array, means: Array, squares: Array, rate: float, step: int
) -> None:
    """Adam, with β = (0.9, 0.999)."""
    size = float32(rate * math.sqrt(1 - 0.999**step) / (1 - 0.9**step))
    for i in range(len(weights)):
        means[i] = mean = float32(0.9) * means[i] + float32(0.1) * gradient[i]
        squares[i] = square = (
            float32(0.999) * squares[i] + float32(0.001) * gradient[i] * gradient[i]
        )
        weights[i] -= size * mean / (math.sqrt(square) + float32(1e-8))
