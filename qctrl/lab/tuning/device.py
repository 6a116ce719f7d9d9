"""A problem that stands in for a device: it gives counts, and the tuner is shown nothing else."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.lab.counts import folded
from qctrl.lab.tuning.slopes import frequencies
from qctrl.lab.tuning.tuner import Batch, Tuner, readout_of
from qctrl.problem.problem import Problem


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
    states = device.simulator.final(batch.pulses, batch.offsets[:, None])
    chances = np.maximum(readout_of(device).probabilities(states)[:, 0], 0)
    return random.multinomial(batch.shots, frequencies(chances))


def tuning(tuner: Tuner, device: Problem) -> Iterator[float]:
    """Runs the loop, and gives the pulse's true score on the device after each round."""
    random = np.random.default_rng([tuner.seed, 2**31])
    while not tuner.done:
        # How many numbers of photons are told apart depends on the brightness.
        counts = counts_from(device, tuner.propose(), random)
        tuner.update(folded(counts, readout_of(tuner.problem).outcomes))
        yield float(device.simulator.score(tuner.pulse[None])[0])
