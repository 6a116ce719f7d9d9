"""A simulated device: a problem that gives counts, which are all that the tuner is shown."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.lab.counts import with_overflow_bin
from qctrl.lab.tuning.information import frequencies
from qctrl.lab.tuning.tuner import Batch, Tuner, tuning_measurement
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import rough_simulator
from qctrl.problem.simulator import Simulator

# Classical noise is sampled in draws of a few hundred realisations. One draw serves this many shots
# of a pulse. For more shots, the scatter of the draws decides, up to a limit on their number.
_SHOTS_PER_DRAW = 1000
_MIN_DRAWS_FOR_VARIANCE = 4
_MAX_DRAWS = 128
# The variance that sampling may add to that of the shots.
_SHARE_OF_SHOT_NOISE = 0.05


def check_same_interface(model: Problem, device: Problem) -> None:
    """Raise InputError unless the device has the model's controls, unknown, times and outcomes."""

    def interface(problem: Problem) -> dict[str, object]:
        return {
            "system.controls": list(problem.columns),
            "unknowns": list(problem.unknown_values),
            "time.dt": problem.time.dt,
            "time.total": problem.time.total,
            "the outcomes": "photons"
            if problem.readout.photons
            else tuning_measurement(problem).outcomes,
        }

    for (key, actual), expected in zip(
        interface(device).items(), interface(model).values(), strict=True
    ):
        if actual != expected:
            raise InputError(
                f"the device has {key}={brief(actual)}, but must have the model's {brief(expected)}"
            )


def simulate_counts(device: Problem, batch: Batch, random: np.random.Generator) -> Array:
    """Return the counts (rows, outcomes) that the device gives for a batch."""
    if not device.dynamics.is_sampled:
        probabilities = _probabilities(device.simulator, batch.pulses, batch.offsets)
    else:
        probabilities = _mean_over_noise(device, batch, random)
    return random.multinomial(batch.shots, probabilities)


def _probabilities(simulator: Simulator, pulses: Array, offsets: Array) -> Array:
    """Return the outcome probabilities (rows, outcomes) of each pulse at its offset."""
    states = simulator.final(pulses, offsets[:, None])
    values = tuning_measurement(simulator.problem).probabilities(states)[:, 0]
    return frequencies(np.maximum(values, 0))


def _mean_over_noise(device: Problem, batch: Batch, random: np.random.Generator) -> Array:
    """Return the probabilities (rows, outcomes), averaged over new noise realisations.

    In a lab every shot has a realisation of its own. Here the rows share theirs, so realisations
    are added until their sampling error is well below the shot noise of a whole pulse.
    """
    pulses = batch.pulses.reshape(len(batch.pulses), -1)
    settings = np.column_stack([pulses, batch.offsets])
    _, rows, index = np.unique(settings, axis=0, return_index=True, return_inverse=True)
    shots = batch.shots * len(pulses) / len(np.unique(pulses, axis=0))
    min_draws = min(math.ceil(shots / _SHOTS_PER_DRAW), _MIN_DRAWS_FOR_VARIANCE)
    draws: list[Array] = []
    while len(draws) < _MAX_DRAWS:
        simulator = rough_simulator(device, int(random.integers(2**31)))
        draws.append(_probabilities(simulator, batch.pulses[rows], batch.offsets[rows]))
        mean = np.mean(draws, axis=0)
        shot_noise = np.sum(mean * (1 - mean)) / shots
        sampling_noise = np.var(draws, axis=0).sum() / len(draws)
        if len(draws) >= min_draws and sampling_noise <= _SHARE_OF_SHOT_NOISE * shot_noise:
            break
    return mean[index]


def tuning(tuner: Tuner, device: Problem) -> Iterator[float]:
    """Run the tuner, and yield its pulse's true score on the device after each round."""
    random = np.random.default_rng([tuner.seed, 2**31])
    while not tuner.done:
        # How many numbers of photons are told apart depends on the brightness.
        counts = simulate_counts(device, tuner.propose(), random)
        tuner.update(with_overflow_bin(counts, tuning_measurement(tuner.problem).outcomes))
        yield float(device.simulator.score(tuner.pulse[None])[0])
