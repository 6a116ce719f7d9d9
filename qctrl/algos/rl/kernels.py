"""The compiled steps of a rollout.

At these sizes, a call into NumPy or torch for each operation costs more than the arithmetic.
"""

import math

import numpy as np
from numba import float32

from qctrl.core.arrays import Array
from qctrl.core.compiling import cached_njit

_compiled = cached_njit(fastmath={"contract", "arcp", "afn", "nsz"}, error_model="numpy")
# Added to a learnt σ, as in the code of the paper's authors.
MIN_SIGMA = 1e-5


@_compiled
def observe(states: Array, weights: Array, clock: float) -> Array:
    """Return observations: each block of a state times its weight, followed by the `clock`.

    `states` are (episodes, blocks, size), and the result is (episodes, blocks × size + 1).
    """
    rows, blocks, size = states.shape
    observations = np.empty((rows, blocks * size + 1), np.float32)
    for row in range(rows):
        for block in range(blocks):
            for i in range(size):
                observations[row, block * size + i] = states[row, block, i] * weights[block]
        observations[row, blocks * size] = clock
    return observations


@_compiled
def dense_layers(weights: Array, widths: Array, x: Array, rectify_last: bool) -> Array:
    """Return the rows x after ReLU layers of these `widths`, which lead the flat `weights`."""
    position = 0
    for layer in range(len(widths) - 1):
        inputs = widths[layer]
        width = widths[layer + 1]
        x = np.dot(x, weights[position : position + inputs * width].reshape(inputs, width))
        position += (inputs + 1) * width
        bias = weights[position - width : position]
        floor = float32(0 if rectify_last or layer < len(widths) - 2 else -np.inf)
        for row in range(len(x)):
            for i in range(len(bias)):
                value = x[row, i] + bias[i]
                x[row, i] = floor if value < floor else value
    return x


@_compiled
def gru_cell(
    x: Array,
    memory: Array,
    input_weights: Array,
    memory_weights: Array,
    input_bias: Array,
    memory_bias: Array,
) -> Array:
    """Return the next memory (rows, size) of `torch.nn.GRU`, for the inputs x (rows, inputs)."""
    from_input = np.dot(x, input_weights.T) + input_bias
    from_memory = np.dot(memory, memory_weights.T) + memory_bias
    size = memory.shape[1]
    updated = np.empty_like(memory)
    for row in range(len(x)):
        for i in range(size):
            reset = 1 / (1 + math.exp(-from_input[row, i] - from_memory[row, i]))
            keep = 1 / (1 + math.exp(-from_input[row, size + i] - from_memory[row, size + i]))
            new = math.tanh(from_input[row, 2 * size + i] + reset * from_memory[row, 2 * size + i])
            updated[row, i] = new + keep * (memory[row, i] - new)
    return updated


@_compiled
def sample_actions(outputs: Array, shrink: float, table: Array, actions: Array) -> Array:
    """Turn the standard normal noise in `actions` into actions, and return them as pulse rows.

    `outputs` are the actor's. The rows of `table` hold, for each action: σ (unless the network
    gives it), the centre and the scale that map it to a control, and that control's two bounds.
    """
    count = actions.shape[1]
    controls = np.empty(actions.shape)
    for row in range(len(outputs)):
        for k in range(count):
            mean = outputs[row, k] - min(max(outputs[row, k], -shrink), shrink)
            sigma = table[0, k]
            if outputs.shape[1] > count:
                sigma = np.logaddexp(outputs[row, count + k], 0.0) + MIN_SIGMA
            actions[row, k] = mean + sigma * actions[row, k]
            control = table[1, k] + table[2, k] * actions[row, k]
            controls[row, k] = min(control, table[4, k]) if control > table[3, k] else table[3, k]
    return controls


@_compiled
def returns(rewards: Array, values: Array, discount: float, gae_lambda: float) -> Array:
    """Return R_j = V_j + Σ_k (αλ)^k (r_j+k + α V_j+k+1 − V_j+k), as (steps, episodes).

    With λ = 1 it is the paper's discounted sum of the rewards.
    """
    result = np.empty_like(values)
    for episode in range(values.shape[1]):
        discounted_future = 0.0
        for step in range(len(values) - 1, -1, -1):
            total = rewards[step, episode] + discounted_future
            result[step, episode] = total
            discounted_future = discount * (
                gae_lambda * total + (1 - gae_lambda) * values[step, episode]
            )
    return result
