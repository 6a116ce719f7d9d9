"""What the formulas of `decay.py` leave out, from the engine.

They leave out pulse errors beyond first order, the noise along z in a Rabi scan, and jumps that
turn the state. Each noise realisation is solved by the engine, and again as the formulas see it for
instant pulses. The mean of the latter is known exactly, so it serves as a control variate.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from qctrl.core.arrays import Array
from qctrl.engine.model import Model, Segments
from qctrl.engine.propagators import propagators_for
from qctrl.lab.fitting.decay import (
    DETUNING,
    RABI_DECAY,
    RABI_DELAY,
    RABI_RATE,
    RAMSEY_PHASE,
    DecayModel,
    coupling_along_z,
)
from qctrl.model.grids import Time
from qctrl.model.noise.base import CombinedNoise, Noise
from qctrl.model.noise.ensemble import Resolution
from qctrl.model.noise.realizations import NOISELESS_REALIZATION, NoiseRealizations, Source
from qctrl.model.noise.resolution import NoiseGrids
from qctrl.parsing.operators import read_operator
from qctrl.quantum.matrices import as_sparse
from qctrl.quantum.standard import PAULI
from qctrl.quantum.terms import Term

REPLICATES = 8
_SEGMENTS_PER_PULSE = 3
_MAX_RABI_SEGMENTS = 256
_NOISE_STEPS = (256, 2048)


class ScanSimulation:
    """Simulates the scan `index` of `model` under the noise models `parts`, with the engine."""

    def __init__(
        self, model: DecayModel, index: int, parts: Sequence[Noise], settings: Mapping[str, float]
    ) -> None:
        self._scan = model.scans[index]
        self._frame = model.frames[index]
        self._settings = settings
        self._is_rabi = self._scan.sequence == "rabi"
        self._noises = [noise for part in parts for noise in part.fluctuations()]
        jumps = tuple(
            math.sqrt(jump.rate) * read_operator(jump.operator)
            for part in parts
            for jump in part.operators(2)
            if jump.rate
        )
        zero, *axes = _fixed_terms()
        self._propagator = propagators_for(
            Model(Term(zero.hamiltonian, jumps), (zero,), tuple(axes), (), False)
        )[-1]

        points = model.scan_of_point == index
        self._jump_factors = np.exp(-model.jump_exponent(CombinedNoise(models=tuple(parts))))[
            points
        ]
        self._formula = model.coherence(parts, settings)[points]
        instant_scan = replace(self._scan, pi_time=0.0)
        # The realisations turn at the fitted Rabi rate, so their mean must too. That of `model`
        # is only a first guess, which a spread of detunings makes too high.
        rabi_rate = settings.get(RABI_RATE, 0.0)
        with_instant_pulses = DecayModel([instant_scan], 0.0, rabi_rate, damps_rabi=True)
        self._mean_reference = with_instant_pulses.coherence(self._noises, settings)

    @property
    def is_sampled(self) -> bool:
        """Whether the result has a sampling error."""
        return bool(self._noises)

    @property
    def segments(self) -> int:
        """The number of segments that one realisation takes, over all the points."""
        return len(self._scan.times) * (len(self._edges(int(self._scan.times.argmax()))) - 1)

    def corrections(self, realizations: int, seed: int) -> Array:
        """Return the true coherence minus that of the formulas, as (replicates, points)."""
        detunings, gains, weights = self._draw(realizations, seed)
        rows = np.empty((len(weights), len(self._scan.times)))
        for point in range(rows.shape[1]):
            exact, reference = self._coherences(point, detunings, gains)
            rows[:, point] = weights @ (exact - self._jump_factors[point] * reference)
        if self._is_rabi:
            rows *= np.exp(-self._settings.get(RABI_DECAY, 0) * self._scan.times)
        return rows + self._jump_factors * self._mean_reference - self._formula

    def _edges(self, point: int) -> Array:
        """Return the times that divide the shot of one point into segments."""
        frame = self._frame
        total = frame.totals[point]
        if self._is_rabi:
            angle = self._settings[RABI_RATE] * total
            return np.linspace(0, total, 2 + min(int(angle), _MAX_RABI_SEGMENTS))
        centers = (np.arange(len(frame.phases)) + 0.5) * frame.spacings[point]
        # An instant pulse is a very short one.
        length = max(frame.pi_times[point], 1e-7 * frame.spacings[point])
        within = length * np.linspace(-0.5, 0.5, _SEGMENTS_PER_PULSE + 1)
        return np.concatenate([[0], (centers[:, None] + within).ravel(), [total]])

    def _coherences(self, point: int, detunings: _Paths, gains: _Paths) -> tuple[Array, Array]:
        """Return each realisation's coherence at one point: exact, and as in the formulas."""
        frame = self._frame
        settings = self._settings
        total = frame.totals[point]
        edges = self._edges(point)
        durations = np.maximum(np.diff(edges), 1e-300)
        # The state starts along `first`. The angle `shift` is added by the start of the shot.
        if self._is_rabi:
            drive = np.full(len(durations), settings[RABI_RATE] + 0j)
            shift = settings[RABI_RATE] * settings.get(RABI_DELAY, 0)
            first = [0, -math.sin(shift), math.cos(shift)]
            last = np.array([0, 0, 1.0])
            detuning = 0.0
            angles = settings[RABI_RATE] * (total + gains.integrals(edges[-1:])[:, 0])
        else:
            per_pulse = np.append(np.ones(_SEGMENTS_PER_PULSE), 0) * np.pi / _SEGMENTS_PER_PULSE
            drive = np.append(0, np.outer(np.exp(1j * frame.phases), per_pulse)) / durations
            is_ramsey = not len(frame.phases)
            shift = settings.get(RAMSEY_PHASE, 0) * is_ramsey
            detuning = settings.get(DETUNING, 0) * is_ramsey
            first = [math.cos(shift), math.sin(shift), 0]
            last = np.array([1.0, 0, 0])  # Whole cycles of every sequence return the state to x.
            centers = (np.arange(len(frame.phases)) + 0.5) * frame.spacings[point]
            lobes = np.diff(detunings.integrals(np.concatenate([[0], centers, [total]])))
            angles = lobes @ (-1.0) ** np.arange(len(centers) + 1) + detuning * total
        varying = np.empty((len(angles), len(durations), 3))
        amplitudes = 1 + np.diff(gains.integrals(edges)) / durations
        varying[..., 0] = amplitudes * drive.real
        varying[..., 1] = amplitudes * drive.imag
        varying[..., 2] = detuning + np.diff(detunings.integrals(edges)) / durations
        no_offset = np.zeros((1, 1))
        segments = Segments(durations, no_offset, no_offset, varying, np.zeros((1, 0, 3)))
        start = np.array([[first, [0, 0, 0]]], float)
        final = self._propagator.evolve(segments, start, np.array([len(durations)]))
        return final[:, 0, 0] @ last, np.cos(angles + shift)

    def _draw(self, realizations: int, seed: int) -> tuple[_Paths, _Paths, Array]:
        """Return the detunings and the drive errors, and the weights (replicates, realisations)."""
        from scipy.linalg import block_diag

        total = float(self._scan.times.max())
        speed = self._settings[RABI_RATE] if self._is_rabi else self._pulse_speed()
        along_z = [noise for noise in self._noises if noise.controls is None]
        couplings = np.array([coupling_along_z(noise) for noise in along_z])
        drawn: list[NoiseRealizations] = [NOISELESS_REALIZATION]
        if self._noises:
            sources = [Source(noise, False, [place]) for place, noise in enumerate(along_z)]
            sources += [Source(noise, True, [0]) for noise in self._noises if noise.controls]
            rates = (*np.abs(couplings), *[speed] * (len(sources) - len(along_z)))
            steps = int(np.clip(speed * total, *_NOISE_STEPS))
            grids = NoiseGrids(sources, (len(along_z), 1), Time(dt=total / steps, total=total))
            ensemble = grids.ensemble(Resolution(1, rates, speed=speed))
            drawn = [
                ensemble.draw(realizations // REPLICATES, np.random.default_rng([seed, replicate]))
                for replicate in range(1 if ensemble.is_exact else REPLICATES)
            ]
        weights = [
            np.full(len(each.added), 1 / len(each.added)) if each.weights is None else each.weights
            for each in drawn
        ]
        detunings = np.concatenate([each.added @ couplings for each in drawn])
        gains = np.concatenate([each.gains.sum(axis=3) for each in drawn])
        return _Paths(detunings, total), _Paths(gains, total), block_diag(*weights)

    def _pulse_speed(self) -> float:
        """Return the Rabi rate of the π pulses, or 1/T if they are instant or there are none."""
        pi_time = self._frame.pi_times.max()
        return float(np.pi / pi_time if pi_time else 1 / self._scan.times.max())


@cache
def _fixed_terms() -> list[Term]:
    """Return the zero term, and then the rotations about x, y and z."""
    return [
        Term(as_sparse(each / 2)) for each in (0 * PAULI["Z"], *(PAULI[axis] for axis in "XYZ"))
    ]


class _Paths:
    """Paths (realisations, noise time steps, 2) of a noise from 0 to `total`."""

    def __init__(self, paths: Array, total: float) -> None:
        self._step = total / paths.shape[1]
        self._means, self._tilts = np.ascontiguousarray(self._step * paths.transpose(2, 1, 0))
        self._before = np.cumsum(self._means, axis=0) - self._means

    def integrals(self, times: Array) -> Array:
        """Return ∫₀ᵗ β (realisations, times)."""
        steps = np.clip((times / self._step).astype(np.intp), 0, len(self._means) - 1)
        shares = (times / self._step - steps)[:, None]
        within = shares * (self._means[steps] + (shares - 1) * self._tilts[steps])
        return (self._before[steps] + within).T
