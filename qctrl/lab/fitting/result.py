"""The result of a fit."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qctrl.core.arguments import checks_types
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.lab.fitting.candidate import Candidate, Component
from qctrl.lab.fitting.correction import corrections
from qctrl.lab.fitting.decay import DecayModel
from qctrl.lab.fitting.levels import Levels, Measurements
from qctrl.lab.fitting.request import in_units_of
from qctrl.lab.fitting.scan import SIGNALS, Scan
from qctrl.problem.display import renderers
from qctrl.problem.fit_record import RABI_RATE
from qctrl.problem.problem import Problem

# Without errors, a prediction is corrected by the engine wherever that changes it by about this.
_PREDICTION_ERROR = 0.005


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
    """A noise model that was fitted to scans, as `fit` returns it."""

    problem: Problem
    """The given problem with the fitted noise, and with any measured Rabi rate as its bound."""
    values: dict[str, float]
    """The fitted numbers by name, such as `spectral_line.center` or `rabi_rate`."""
    errors: dict[str, float]
    """One standard error of each. It is infinite if the scans do not determine the number."""
    covariance: Array
    """The covariance (numbers, numbers) of the `values`, in their order."""
    chi2: float
    degrees_of_freedom: int
    scans: tuple[Scan, ...]
    """The scans, with their times in the problem's unit."""
    warnings: tuple[str, ...]
    """What the scans do not show, or the model does not explain."""
    probed_bands: tuple[tuple[float, float], ...]
    """The intervals of angular frequency in which the scans would have seen a noise."""
    pi_time: float
    """The length of a π pulse in the scans that state none. It is 0 for instant pulses."""
    _settings: dict[str, float] = field(default_factory=dict)
    _fitted: tuple[Array, ...] = ()
    _levels: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The contrast and the offset that all scans of a signal share, if they share them."""

    @property
    def reduced_chi2(self) -> float:
        """χ² for each degree of freedom, which is near 1 for a good fit."""
        return self.chi2 / self.degrees_of_freedom

    @checks_types("scan")
    def predict(self, scan: Scan) -> Array:
        """Return the values (points,) that the fitted model gives at the times of a scan.

        The scan need not be one that was fitted. Its own values are used only if the fit has no
        contrast and offset for it, as for a new Rabi scan.
        """
        scan = in_units_of(self.problem, scan)
        for own, fitted in zip(self.scans, self._fitted, strict=True):
            if _is_same(own, scan):
                return fitted.copy()
        coherence = self.coherence(scan)
        if scan.sequence != "rabi" and scan.signal in self._levels:
            contrast, offset = self._levels[scan.signal]
            return offset + contrast * coherence
        errors = np.ones(len(coherence)) if scan.errors is None else scan.errors
        levels = Levels(SIGNALS.index(scan.signal)) if self._levels else Levels.OF_EACH_SCAN
        return scan.values + errors * Measurements([scan], errors).residuals(coherence, levels)

    def coherence(self, scan: Scan) -> Array:
        """Return the coherence (points,) that the fitted model gives at the times of a scan."""
        scan = in_units_of(self.problem, scan)
        settings = dict(self._settings)
        if scan.sequence == "rabi" and RABI_RATE not in settings:
            raise InputError(f"{scan.title} cannot be predicted, since no Rabi scan was fitted")
        damps_rabi = any(own.sequence != "rabi" for own in self.scans)
        model = DecayModel([scan], self.pi_time, settings.get(RABI_RATE, 0.0), damps_rabi)
        parts = self.problem.noise.parts()
        candidate = Candidate(tuple(Component(part, ()) for part in parts), settings)
        added = corrections(model, candidate, np.full(len(scan.times), _PREDICTION_ERROR))
        return model.coherence(parts, settings) + added.mean(axis=0)

    def plot(self) -> Any:
        """Return a Matplotlib figure of the scans, their fits and residuals, and the spectrum."""
        return renderers().plot_fit(self)

    def _repr_html_(self) -> str:
        return renderers().fit_html(self)

    def __repr__(self) -> str:
        listed = ", ".join(
            f"{name}={value:.6g} ± {self.errors[name]:.2g}" for name, value in self.values.items()
        )
        return f"Fit({listed}, reduced_chi2={self.reduced_chi2:.3g})"


def _is_same(first: Scan, second: Scan) -> bool:
    """Return whether two scans are of the same sequence, and have the same points."""
    keys = ("sequence", "pulses", "pi_time", "signal", "times", "values")
    return all(np.array_equal(getattr(first, key), getattr(second, key)) for key in keys)
