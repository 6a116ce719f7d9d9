"""Classical noise that is given by its spectrum: a measured table, or a power law."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np
from pydantic import TypeAdapter, ValidationError, model_validator

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import register
from qctrl.core.settings import NonNegative, Positive, Real
from qctrl.model.noise.base import ClassicalNoise
from qctrl.model.noise.spectrum_table import POINTS_PER_DECADE, read_spectrum
from qctrl.parsing.quantities import Quantity


@register("spectrum")
class Spectrum(ClassicalNoise):
    r"""Gaussian noise with a measured spectrum, or with a power law:

    $$\langle\beta(t)\beta(t + s)\rangle = \frac{1}{2\pi} \int S(\omega) e^{i\omega s} d\omega$$

    Args:
        table: a file or rows of ω ≥ 0 and S(ω). S is linear between them, and 0 outside. A
            file's header may give other units. A mapping adds keys to the `file`, such as `column`.
        amplitude: instead, S = amplitude/ω^exponent from `low` to `high`, and 0 outside.
        exponent: 1 for 1/f noise.
        low: the lower cut-off.
        high: the upper cut-off.
        one_sided_hz: frequencies are in cycles, as f = ω/2π, and ⟨β²⟩ = ∫ S df over f ≥ 0.
    """

    table: Any = None
    amplitude: NonNegative | None = None
    exponent: Real = 1.0
    low: Positive | None = None
    high: Positive | None = None
    one_sided_hz: bool = False

    @model_validator(mode="before")
    @classmethod
    def _convert_frequencies(cls, fields: Any) -> Any:
        """Convert the cut-offs and replace `table` by its rows. Both depend on other keys."""
        if not isinstance(fields, dict):
            return fields
        try:
            one_sided_hz = TypeAdapter(bool).validate_python(fields.get("one_sided_hz", False))
        except ValidationError:
            return fields | {"table": None}  # The key's own check reports the fault.
        frequency = Quantity("frequency" if one_sided_hz else "angular frequency")
        for key in sorted(fields.keys() & {"low", "high"}):
            try:
                fields = fields | {key: frequency.convert(fields[key], key)}
            except ValueError as error:
                raise InputError(f"noise.{key}={brief(fields[key])} {error}") from None
        if fields.get("table") is None:
            return fields
        try:
            rows = read_spectrum(fields["table"], one_sided_hz, fields.get("controls") is not None)
        except ValueError as error:
            raise InputError(f"noise.table={brief(fields['table'])} {error}") from None
        return fields | {"table": rows}

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        given = [part is not None for part in (self.amplitude, self.low, self.high)]
        if any(given) if self.table is not None else not all(given):
            raise InputError(
                "noise=spectrum needs either noise.table, or all of noise.amplitude, noise.low "
                "and noise.high"
            )
        if self.low and self.high and not self.low < self.high <= 1e30 * self.low:
            raise InputError(
                f"noise.low={self.low:g} must be below noise.high={self.high:g}, "
                "by at most 30 decades"
            )
        return self

    def spectrum(self, frequencies: Array) -> Array:
        return np.interp(frequencies, *self._two_sided(), left=0, right=0)

    def corners(self) -> Array:
        inner = self._two_sided()[0]
        return np.concatenate([inner, inner[[0, -1]] * [1 - 1e-12, 1 + 1e-12]])

    def _two_sided(self) -> tuple[Array, Array]:
        """Return the angular frequencies and the two-sided S between which S is interpolated."""
        if self.table is not None:
            frequencies, values = np.array(self.table).T
        else:
            assert self.low and self.high and self.amplitude is not None
            count = 2 + int(POINTS_PER_DECADE * math.log10(self.high / self.low))
            frequencies = np.geomspace(self.low, self.high, count)
            values = self.amplitude / frequencies**self.exponent
        return (2 * np.pi * frequencies, values / 2) if self.one_sided_hz else (frequencies, values)
