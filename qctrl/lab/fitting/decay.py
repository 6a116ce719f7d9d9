"""The coherence at every point of the scans, from formulas that are quick enough for a search.

Each noise model multiplies the coherence by a factor exp(−E), and E is its *exponent*. The formulas
are exact for instant pulses. `simulation.py` adds what they leave out of finite ones.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import name_of
from qctrl.lab.fitting.scan import Scan
from qctrl.lab.fitting.spectra import band_edges, band_variances, double_integral
from qctrl.lab.fitting.toggling import TogglingFrame
from qctrl.model.noise.base import ClassicalNoise, Noise
from qctrl.model.noise.non_gaussian import Discrete, Lorentzian, Telegraph
from qctrl.parsing.operators import read_operator, require_levels
from qctrl.problem.fit_record import RABI_RATE
from qctrl.problem.sequences.patterns import pattern_phases
from qctrl.quantum import bloch

# The settings of a measurement, beside its noise and RABI_RATE. Each is zero unless it is fitted.
RABI_DELAY = "rabi_delay"
RABI_DECAY = "rabi_decay"
DETUNING = "detuning"
RAMSEY_PHASE = "ramsey_phase"

_CACHED_EXPONENTS = 64
# With more jumps, the sum over their pairs is slow and loses digits. The spectrum serves instead,
# if it changes by less than this share of its peak from one frequency band to the next.
_MAX_JUMPS_BY_CORRELATION = 64
_SMOOTH = 0.12


class DecayModel:
    """Computes the coherence (points,) of all the scans, one after another.

    A Rabi oscillation is a free precession about the drive. So it feels the noise on the controls
    as a Ramsey scan feels that along z.

    Args:
        scans: the scans, with their times in the problem's unit.
        pi_time: the length of a π pulse, for scans that state none.
        rabi_rate: roughly the Rabi rate, which sets the effect of a noise on the controls.
        damps_rabi: whether the noise acts on Rabi scans. Without other scans, its kind cannot be
            told from their damping, so `RABI_DECAY` stands for all of it.
    """

    def __init__(
        self, scans: Sequence[Scan], pi_time: float, rabi_rate: float, damps_rabi: bool
    ) -> None:
        self.scans = scans
        self.pi_time = pi_time
        self.rabi_rate = rabi_rate
        self.damps_rabi = damps_rabi
        self.frames = [
            TogglingFrame(
                pattern_phases(scan.sequence, scan.pulses) if scan.pulses else np.zeros(0),
                scan.times,
                pi_time if scan.pi_time is None else scan.pi_time,
            )
            for scan in scans
        ]
        sizes = [len(scan.times) for scan in scans]
        self.scan_of_point = np.arange(len(scans)).repeat(sizes)
        self.times = np.concatenate([scan.times for scan in scans])
        self.pulses = np.repeat([scan.pulses or 0 for scan in scans], sizes)
        self.is_rabi = np.repeat([scan.sequence == "rabi" for scan in scans], sizes)
        self.is_ramsey = np.repeat([scan.sequence == "ramsey" for scan in scans], sizes)
        jumps = np.repeat([frame.jump_count for frame in self.frames], sizes)
        self._has_many_jumps = jumps > _MAX_JUMPS_BY_CORRELATION
        self._exponents: dict[int, tuple[Noise, Array]] = {}

    def coherence(self, parts: Sequence[Noise], settings: Mapping[str, float]) -> Array:
        """Return the coherence (points,) under the sum of the noise models `parts`."""
        return np.exp(-self.total_exponent(parts, settings)).real

    def total_exponent(self, parts: Sequence[Noise], settings: Mapping[str, float]) -> Array:
        """Return the complex exponent (points,) of the noise models and the `settings` together."""
        rabi_angles = settings.get(RABI_RATE, 0) * (self.times + settings.get(RABI_DELAY, 0))
        ramsey_angles = settings.get(DETUNING, 0) * self.times + settings.get(RAMSEY_PHASE, 0)
        total = self.is_rabi * (settings.get(RABI_DECAY, 0) * self.times - 1j * rabi_angles)
        total -= 1j * self.is_ramsey * ramsey_angles
        for part in parts:
            # A model is frozen, and is kept alive here, so its identity stands for its values.
            if id(part) not in self._exponents:
                exponent = self.exponent(part)
                if len(self._exponents) >= _CACHED_EXPONENTS:
                    self._exponents.clear()
                self._exponents[id(part)] = part, exponent
            total += self._exponents[id(part)][1]
        return total

    def exponent(self, model: Noise, rough: bool = False) -> Array:
        """Return the exponent (points,) of one noise model. A `rough` one is quicker."""
        exponent = self.jump_exponent(model)
        for noise in model.fluctuations():
            exponent = exponent + self._classical_exponent(noise, rough)
        return exponent

    def jump_exponent(self, model: Noise) -> Array:
        """Return the exponent of the jumps: their decay rate along the state, summed over time."""
        rates = np.zeros(3)
        for index, jump in enumerate(model.operators(2)):
            key = f"noise.jumps.{index}.operator"
            operator = require_levels(key, read_operator(jump.operator), 2).toarray()
            rates -= jump.rate * bloch.jump_generator(operator).diagonal()
        return self._times_along_axes @ rates

    def couplings(self, noise: ClassicalNoise) -> Array:
        """Return the rate (points,) at which β = 1 turns the state."""
        if noise.controls is not None:
            return self.rabi_rate * self.is_rabi * self.damps_rabi
        return coupling_along_z(noise) * ~self.is_rabi

    @cached_property
    def band_edges(self) -> Array:
        """The edges of the frequency bands of `filter_functions`."""
        return band_edges(self.times, self.pulses)

    @cached_property
    def frequencies(self) -> Array:
        """The middle of each frequency band."""
        return (self.band_edges[1:] + self.band_edges[:-1]) / 2

    @cached_property
    def filter_functions(self) -> Array:
        """The filter function (points, bands) of each point."""
        return np.vstack([frame.filter_functions(self.band_edges) for frame in self.frames])

    @cached_property
    def _filters_in_double_precision(self) -> Array:
        """The `filter_functions`, for sums that are smooth enough for finite differences."""
        return self.filter_functions.astype(float)

    @cached_property
    def _times_along_axes(self) -> Array:
        """How long (points, 3) the state lies along x, y and z, as the mean square of each."""
        times = np.outer(self.times, [1.0, 0, 0])
        turning = [
            frame.pi_times * np.sum(np.sin(frame.toggled_phases) ** 2) for frame in self.frames
        ]
        times += np.outer(np.concatenate(turning), [-0.5, 0, 0.5])
        times[self.is_rabi] = np.outer(self.times[self.is_rabi], [0, 0.5, 0.5]) * self.damps_rabi
        return times

    def _classical_exponent(self, noise: ClassicalNoise, rough: bool) -> Array:
        couplings = self.couplings(noise)
        free_angles = couplings * self.times * (self.pulses == 0)
        if not couplings.any():
            return np.zeros(len(couplings))
        if isinstance(noise, Lorentzian):
            return noise.width * np.abs(free_angles)
        if isinstance(noise, Discrete):
            return _exponent_of(
                np.exp(1j * np.outer(free_angles, noise.values)) @ noise.probabilities
            )
        if isinstance(noise, Telegraph):
            amplitudes = noise.amplitude * couplings
            return _exponent_of(_telegraph(amplitudes, noise.rate, self.times, self.pulses))
        return couplings**2 * self._phase_variances(noise, rough) / 2

    def _phase_variances(self, noise: ClassicalNoise, rough: bool) -> Array:
        """Return ⟨φ²⟩ (points,) of a Gaussian noise, from its correlation or its spectrum."""
        correlation = noise.correlation(np.linspace(0, self.times.max(), 7))
        if correlation is not None and not np.ptp(correlation):
            return correlation[0] * np.concatenate([f.static_variances() for f in self.frames])
        by_spectrum = self._has_many_jumps | rough | (correlation is None)
        variances = np.zeros(len(self.times))
        in_bands = band_variances(noise, self.band_edges) if by_spectrum.any() else None
        if in_bands is None and correlation is None:
            raise InputError(f"noise={name_of(noise)} must define its correlation or its spectrum")
        if in_bands is not None and rough:
            scale = in_bands.max() or 1.0  # The filter functions have single precision.
            return scale * (self.filter_functions @ (in_bands / scale).astype(np.float32))
        if in_bands is not None and (correlation is None or self._is_smooth(in_bands)):
            variances = self._filters_in_double_precision @ in_bands
        else:
            by_spectrum[:] = False
        if not by_spectrum.all():
            integral = double_integral(noise, self.times[~by_spectrum].max())
            for index in np.unique(self.scan_of_point[~by_spectrum]):
                variances[self.scan_of_point == index] = self.frames[index].variances(integral)
        return variances

    def _is_smooth(self, in_bands: Array) -> bool:
        """Return whether the frequency bands resolve the spectrum that has these variances."""
        spectrum = in_bands / np.diff(self.band_edges)
        return bool(np.abs(np.diff(spectrum)).max() <= _SMOOTH * spectrum.max())


def without_setting(settings: Mapping[str, float], name: str) -> dict[str, float]:
    """Return `settings` without `name`. The phase of a Ramsey fringe goes with its detuning."""
    dropped = (name, RAMSEY_PHASE) if name == DETUNING else (name,)
    return {key: value for key, value in settings.items() if key not in dropped}


def coupling_along_z(noise: ClassicalNoise) -> float:
    """Return the detuning that β = 1 causes. Raises InputError if the noise is not along z."""
    if noise.operator is None:
        return 1.0
    key = f"noise.operator={brief(noise.operator)}"
    operator = require_levels(key, read_operator(noise.operator), 2).toarray()
    if abs(operator[0, 1]) > 1e-12 * np.abs(operator).max():
        raise InputError(f"{key} must be along z for a fit, or the noise must act on the controls")
    return float((operator[0, 0] - operator[1, 1]).real)


def _exponent_of(factors: Array) -> Array:
    """Return the complex E for which exp(−E) are the `factors`, which may be negative or zero."""
    return -np.log(factors + 1e-300j)


def _telegraph(amplitudes: Array, rate: float, totals: Array, pulses: Array) -> Array:
    """Return the coherence under telegraph noise and evenly spaced instant π pulses.

    The coherence a and its correlation b with the sign of β obey ȧ = −vb and ḃ = va − 2γb. A π
    pulse reverses b.
    """
    halves = totals / np.maximum(2 * pulses, 1)
    mu = np.sqrt(rate**2 - amplitudes**2 + 0j)
    # The slower of the two decays is γ − μ, written so that nothing cancels or overflows.
    slow = np.exp(-halves * amplitudes**2 / (rate + mu + 1e-300))
    exponents = 2 * mu * halves + 1e-300
    sinh_over_mu = (-slow * halves * np.expm1(-exponents) / exponents).real
    cosh = (slow * (1 + np.exp(-exponents)) / 2).real
    mixing = amplitudes * sinh_over_mu
    half = np.array([[cosh + rate * sinh_over_mu, -mixing], [mixing, cosh - rate * sinh_over_mu]])
    half = half.transpose(2, 0, 1)
    coherence = half[:, 0, 0].copy()
    for count in np.unique(pulses[pulses > 0]):
        chosen = half[pulses == count]
        coherence[pulses == count] = np.linalg.matrix_power(chosen * [1, -1] @ chosen, count)[
            :, 0, 0
        ]
    return coherence
