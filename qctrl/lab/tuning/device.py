"""A problem that stands in for a device: it gives counts, and the tuner is shown nothing else."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.lab.counts import folded
from qctrl.lab.tuning.information import frequencies
from qctrl.lab.tuning.tuner import Batch, Tuner, readout_of
from qctrl.problem.problem import Problem
from qctrl.problem.sampling import rough_simulator
from qctrl.problem.simulator import Simulator

# Classical noise is sampled in draws of a few hundred realisations. One draw serves this many shots
# of a pulse. For more shots, the scatter of the draws decides, up to a limit on their number.
_SHOTS_FOR_A_DRAW = 1000
_FEWEST_DRAWS_FOR_AN_ERROR = 4
_MOST_DRAWS = 128
# The variance that sampling may add to that of the shots.
_SHARE_OF_SHOT_NOISE = 0.05


def check_same_interface(model: Problem, device: Problem) -> None:
    """The device must take the model's pulses and test signal, and have the same outcomes."""

    def interface(problem: Problem) -> dict[str, object]:
        return {
            "system.controls": list(problem.columns),
            "unknowns": list(problem.unknown_values),
            "time.dt": problem.time.dt,
            "time.total": problem.time.total,
            "the outcomes": "photons" if problem.readout.photons else readout_of(problem).outcomes,
        }

    for (key, own), expected in zip(
        interface(device).items(), interface(model).values(), strict=True
    ):
        if own != expected:
            raise InputError(
                f"the device has {key}={brief(own)}, but must have the model's {brief(expected)}"
            )


def counts_from(device: Problem, batch: Batch, random: np.random.Generator) -> Array:
    """Return the counts (rows, outcomes) that the device gives for a batch."""
    if device.dynamics.ensemble is None:
        probabilities = _probabilities(device.simulator, batch.pulses, batch.offsets)
    else:
        probabilities = _mean_over_noise(device, batch, random)
    return random.multinomial(batch.shots, probabilities)


def _probabilities(simulator: Simulator, pulses: Array, offsets: Array) -> Array:
    states = simulator.final(pulses, offsets[:, None])
    values = readout_of(simulator.problem).probabilities(states)[:, 0]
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
    fewest = min(math.ceil(shots / _SHOTS_FOR_A_DRAW), _FEWEST_DRAWS_FOR_AN_ERROR)
    draws: list[Array] = []
    while len(draws) < _MOST_DRAWS:
        simulator = rough_simulator(device, int(random.integers(2**31)))
        draws.append(_probabilities(simulator, batch.pulses[rows], batch.offsets[rows]))
        mean = np.mean(draws, axis=0)
        shot_noise = np.sum(mean * (1 - mean)) / shots
        sampling_noise = np.var(draws, axis=0).sum() / len(draws)
        if len(draws) >= fewest and sampling_noise <= _SHARE_OF_SHOT_NOISE * shot_noise:
            break
    return mean[index]


def tuning(tuner: Tuner, device: Problem) -> Iterator[float]:
    """Runs the loop, and gives the pulse's true score on the device after each round."""
    random = np.random.default_rng([tuner.seed, 2**31])
    while not tuner.done:
        # How many numbers of photons are told apart depends on the brightness.
        counts = counts_from(device, tuner.propose(), random)
        tuner.update(folded(counts, readout_of(tuner.problem).outcomes))
        yield float(device.simulator.score(tuner.pulse[None])[0])
