"""Builds the record of a fit that its problem carries into a design."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from qctrl.core.arrays import Array
from qctrl.lab.fitting.candidate import SIGNED_KEYS
from qctrl.lab.fitting.drive import drive_controls
from qctrl.lab.fitting.request import Request
from qctrl.model.noise.base import Noise
from qctrl.problem.fit_record import RABI_RATE, FitRecord, fingerprint


def record_of(
    request: Request,
    parts: Sequence[Noise],
    values: Mapping[str, float],
    covariance: Array,
    probed_bands: Sequence[tuple[float, float]],
) -> FitRecord:
    """Return the record of the fitted noise models `parts`, given all the fitted `values`."""
    # The contrast and the detuning belong to the scans, and have no effect on a design.
    # Rabi scans alone leave the noise as the user gave it.
    has_noise = not request.has_only_rabi
    names = [name for name in values if ("." in name and has_noise) or name == RABI_RATE]
    places = [list(values).index(name) for name in names]
    own = covariance[np.ix_(places, places)]
    keys = [name.partition(".")[2] for name in names]
    return FitRecord(
        names=tuple(names),
        values=tuple(values[name] for name in names),
        covariance=np.where(np.isfinite(own), own, 0).tolist(),
        undetermined=tuple(n for n, v in zip(names, own.diagonal(), strict=True) if math.isinf(v)),
        signed=tuple(
            name
            for name, key in zip(names, keys, strict=True)
            if key in SIGNED_KEYS or key.startswith("values.")
        ),
        controls=tuple(drive_controls(request.problem)) if request.has_rabi else (),
        models=tuple(map(fingerprint, parts)) if has_noise else (),
        probed_bands=tuple(probed_bands),
    )
