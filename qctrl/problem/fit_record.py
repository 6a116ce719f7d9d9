"""What a problem keeps of the fit that its model came from."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import model_validator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of, spec_of
from qctrl.core.settings import Name, NonNegative, Real, Settings
from qctrl.model.noise.base import CombinedNoise, Noise, NoNoise
from qctrl.model.noise.parameters import with_parameters

RABI_RATE = "rabi_rate"


class FitRecord(Settings):
    """The uncertainty of a fitted model. `fit` writes it, and each `Result` takes it into account.

    A *shift* (names,) moves each number: a signed one by adding to it, and any other by the factor
    exp(shift), so that it keeps its sign.
    """

    group = "fit"

    names: tuple[str, ...] = ()
    """The fitted parameters of the noise, and `rabi_rate` if it was measured."""
    values: tuple[Real, ...] = ()
    """The value of each."""
    covariance: tuple[tuple[Real, ...], ...] = ()
    """Their covariance. It is zero for those that are `undetermined`."""
    undetermined: tuple[str, ...] = ()
    """The names of those that the scans did not determine."""
    signed: tuple[str, ...] = ()
    """The names of those that may have either sign."""
    controls: tuple[Name, ...] = ()
    """The controls whose strength the Rabi rate calibrates."""
    models: tuple[str, ...] = ()
    """The name and a digest of each noise model, which show whether it was changed later."""
    probed_bands: tuple[tuple[NonNegative, NonNegative], ...] = ()
    """The intervals of angular frequency in which the scans would have seen a noise."""

    @model_validator(mode="after")
    def _check_covariance(self) -> Self:
        count = len(self.names)
        if {len(self.values), len(self.covariance), *map(len, self.covariance)} != {count}:
            raise InputError(
                f"fit.values and fit.covariance must have an entry for each of {count} fit.names"
            )
        if any(row[index] < 0 for index, row in enumerate(self.covariance)):
            raise InputError("fit.covariance must not be negative on its diagonal")
        return self

    @property
    def is_signed(self) -> Array:
        """A mask (names,) of the numbers that a shift adds to."""
        return np.isin(self.names, self.signed) | (np.array(self.values) == 0)

    def changed_models(self, noise: Noise) -> list[str]:
        """Return the names of the fit's noise models that `noise` no longer holds as they were."""
        present = set(map(fingerprint, noise.parts()))
        return [model.rpartition("-")[0] for model in self.models if model not in present]

    def principal_shifts(self) -> Array:
        """Return independent shifts (shifts, names) of one standard error each."""
        scales = np.where(self.is_signed, 1.0, self.values)
        covariance = np.reshape(self.covariance, (len(scales),) * 2) / np.outer(scales, scales)
        # The correlations are decomposed, because the errors may differ by many decades.
        errors = np.sqrt(covariance.diagonal())
        divisors = np.where(errors > 0, errors, 1)
        variances, directions = np.linalg.eigh(covariance / np.outer(divisors, divisors))
        kept = variances > 1e-12
        return (directions[:, kept] * np.sqrt(variances[kept])).T * errors

    def shifted(self, noise: Noise, levels: int, shift: Array) -> tuple[Noise, float]:
        """Return `noise` after a `shift`, and the factor by which the drive is then stronger.

        Models that were added to the fitted ones are kept. Raises InputError if a model does not
        allow its new values.
        """
        moved = np.where(self.is_signed, self.values + shift, self.values * np.exp(shift))
        values = dict(zip(self.names, moved.tolist(), strict=True))
        drive = 1.0
        if RABI_RATE in values:
            drive = values.pop(RABI_RATE) / self.values[self.names.index(RABI_RATE)]
        parts = list(noise.parts())
        fingerprints = list(map(fingerprint, parts))
        places = [fingerprints.index(model) for model in self.models]
        for place in places:
            prefix = f"{parts[place].label or name_of(parts[place])}."
            own = {name: value for name, value in values.items() if name.startswith(prefix)}
            parts[place] = with_parameters(parts[place], levels, own)
        return sum_of(parts), drive


def fingerprint(model: Noise) -> str:
    """Return the name of one noise model, and a digest of all its keys."""
    digest = hashlib.sha256(json.dumps(spec_of(model), sort_keys=True).encode()).hexdigest()
    return f"{model.label or name_of(model)}-{digest[:10]}"


def sum_of(parts: Sequence[Noise]) -> Noise:
    """Return the noise that is the sum of any number of models."""
    if len(parts) > 1:
        return CombinedNoise(models=tuple(parts))
    return parts[0] if parts else NoNoise()
