"""Starting values for one noise model of any class, from a screen of many shapes.

Nothing here knows what a key means. A key is the model's *strength* if it scales the exponent
equally at all points, and the best strength of each shape is then found at once. Every other key is
tried as a rate, as a time, and at the frequencies that stand out in the scans.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.lab.fitting.candidate import SIGNED_KEYS, Candidate, Comparison, Component
from qctrl.lab.fitting.decay import DETUNING, without_setting
from qctrl.lab.fitting.levels import Levels
from qctrl.lab.fitting.periodogram import line_frequencies, oscillation_peaks
from qctrl.model.noise.parameters import SPLITTING

_MAX_SHAPES = 600
_VALUES_PER_DECADE = 2
_STRENGTHS = 16
_LINE_PEAKS = 6
_RAMSEY_PEAKS = 4
# A new model may take over from the others, so those are tried at these shares of their strength.
_SHARES_OF_OTHERS = (1.0, 0.4, 0.02)


class Strength(NamedTuple):
    """A key to whose `power` the exponent of a model is proportional."""

    key: str
    power: float

    def scaled(self, component: Component, factor: float) -> Component:
        """Return `component` with its exponent multiplied by `factor`."""
        return component.at({self.key: component.values[self.key] * factor ** (1 / self.power)})


class Starts:
    """Finds starts for the candidates of one comparison, at any of these `levels`."""

    def __init__(
        self, comparison: Comparison, levels: Sequence[Levels], fits_detuning: bool
    ) -> None:
        self._comparison = comparison
        self._model = comparison.model
        self._levels = levels
        self._fits_detuning = fits_detuning

    def with_component(
        self, others: Candidate, component: Component, place: int, count: int
    ) -> list[Candidate]:
        """Return the best few starts that add `component` to `others`, at this `place`."""
        strength = self.strength_of(component)
        backgrounds = list(self._backgrounds(others, component))
        levels = sorted({*self._levels, others.levels})
        factors = np.exp([-self._model.total_exponent(b.models, b.settings) for b in backgrounds])
        # A detuning can mimic a noise, so the starts with and without one compete only once fitted.
        is_detuned = np.array([DETUNING in background.settings for background in backgrounds])
        screened: dict[bool, list[tuple[float, Candidate]]] = {key: [] for key in set(is_detuned)}
        for shape in self._shapes(others, component, strength):
            with contextlib.suppress(InputError), np.errstate(all="ignore"):
                shaped = component.at(shape)
                exponent = self._model.exponent(shaped.model, rough=True)
                scales = _scales(exponent.real) if strength else np.ones(1)
                coherences = (factors[:, None] * np.exp(-np.outer(scales, exponent))).real
                all_scores = self._scores(coherences, backgrounds, levels)
                for key, starts in screened.items():
                    scores = np.where(is_detuned[:, None] == key, all_scores, np.inf)
                    level, background, scale = np.unravel_index(scores.argmin(), scores.shape)
                    scaled = strength.scaled(shaped, scales[scale]) if strength else shaped
                    start = replace(backgrounds[background], levels=levels[int(level)])
                    starts.append((scores.min(), start.with_component(scaled, place)))
        return [start for starts in screened.values() for start in _distinct(starts, place, count)]

    def strength_of(self, component: Component) -> Strength | None:
        """Return the strength of a component, if one of its fitted keys is that."""
        with np.errstate(all="ignore"):
            for key, value in component.values.items():
                with contextlib.suppress(InputError):
                    exponents = [
                        self._model.exponent(component.at({key: value * factor}).model, rough=True)
                        for factor in (1, 0.7, 0.49)
                    ]
                    first, second, third = exponents
                    ratio = np.abs(second).max() / np.abs(first).max()
                    tolerance = 1e-4 * np.abs(first).max()
                    is_uniform = (
                        np.abs([second - ratio * first, third - ratio**2 * first]) < tolerance
                    )
                    if is_uniform.all() and abs(ratio - 1) > 1e-3:
                        return Strength(key, math.log(ratio) / math.log(0.7))
        return None

    @cached_property
    def ramsey_frequencies(self) -> Array:
        """The frequencies that stand out in the Ramsey scans, the strongest first."""
        ramseys = [scan for scan in self._model.scans if scan.sequence == "ramsey"]
        peaks = [
            peak for scan in ramseys[:2] for peak, *_ in oscillation_peaks(scan, _RAMSEY_PEAKS)
        ]
        return np.array(peaks)

    @cached_property
    def _rates_and_times(self) -> Array:
        """Values that span the rates and the times of the scans, on a logarithmic grid."""
        model = self._model
        timed = model.times > 0
        longest = model.times.max()
        shortest = np.min(model.times[timed] / np.maximum(model.pulses[timed], 1))
        spans = [(0.3 / longest, 10 / shortest), (shortest / 10, 30 * longest)]
        exponents = [np.arange(*np.log10(span) * _VALUES_PER_DECADE + [0, 1]) for span in spans]
        return 10 ** (np.unique(np.floor(np.concatenate(exponents))) / _VALUES_PER_DECADE)

    def _backgrounds(self, others: Candidate, component: Component) -> Iterator[Candidate]:
        """Yield `others` at several strengths, and with each detuning that is worth trying."""
        strengths = [self.strength_of(each) for each in others.components]
        undetuned = without_setting(others.settings, DETUNING)
        settings = [others.settings]
        if self._fits_detuning and len(self.ramsey_frequencies):
            peaks = self.ramsey_frequencies
            # A multiplet is centred between its lines.
            is_multiplet = SPLITTING in component.keys
            detunings = np.unique(np.add.outer(peaks, peaks) / 2) if is_multiplet else peaks[:1]
            settings += [undetuned] * (DETUNING in others.settings)
            settings += [{**undetuned, DETUNING: each} for each in detunings if each]
        for share in _SHARES_OF_OTHERS if any(strengths) else (1.0,):
            with contextlib.suppress(InputError):
                components = tuple(
                    strength.scaled(each, share) if strength else each
                    for each, strength in zip(others.components, strengths, strict=True)
                )
                yield from (replace(others, components=components, settings=s) for s in settings)

    def _shapes(
        self, others: Candidate, component: Component, strength: Strength | None
    ) -> Iterator[dict[str, float]]:
        """Yield values for the fitted keys but the strength, beginning with the component's own."""
        own = {key: v for key, v in component.values.items() if not strength or key != strength.key}
        if not own:
            yield {}
            return
        peaks = self.ramsey_frequencies
        beats = np.abs([np.add.outer(peaks, peaks), np.subtract.outer(peaks, peaks)]).ravel()
        special = np.unique(np.concatenate([peaks, beats])) if SPLITTING in own else peaks
        if _has_frequency(component):
            special = np.append(special, line_frequencies(self._comparison, others, _LINE_PEAKS))
        general = np.append(special[special > 0], self._rates_and_times).tolist()
        choices = [
            [value, *(general if value and "." not in key else [])]
            if key not in SIGNED_KEYS
            else [value, 0.5, 2]
            for key, value in own.items()
        ]
        random = np.random.default_rng(0)
        combinations = (
            itertools.product(*choices)
            if math.prod(map(len, choices)) <= _MAX_SHAPES
            else [
                own.values(),
                *zip(*(random.choice(c, _MAX_SHAPES) for c in choices), strict=True),
            ]
        )
        for values in combinations:
            yield dict(zip(own, map(float, values), strict=True))

    def _scores(
        self, coherences: Array, backgrounds: Sequence[Candidate], all_levels: Sequence[Levels]
    ) -> Array:
        """Return the scores (levels, backgrounds, scales) of `coherences`, up to a constant."""
        comparison = self._comparison
        data = comparison.data
        counts = np.array([len(background.settings) for background in backgrounds])[:, None]
        return np.array(
            [
                comparison.misfit(data.residuals(coherences, levels))
                + comparison.penalty * (counts + data.level_count(levels))
                for levels in all_levels
            ]
        )


def _has_frequency(component: Component) -> bool:
    """Return whether a component may have a line: a classical noise with two keys or more."""
    return bool(component.model.fluctuations()) and len(component.keys) > 1


def _scales(exponent: Array) -> Array:
    """Return the factors on an `exponent` that range from a slight decay to a nearly full one."""
    largest = exponent.max()
    if not 0 < largest < np.inf:
        return np.ones(1)
    typical = max(np.quantile(exponent[exponent > 0], 0.3), 1e-4 * largest)
    return np.geomspace(0.03 / largest, 3 / typical, _STRENGTHS)


def _distinct(starts: list[tuple[float, Candidate]], place: int, count: int) -> list[Candidate]:
    """Return the `count` starts of lowest score whose components at `place` share no value."""
    chosen: list[Candidate] = []
    seen: set[tuple[str, float]] = set()
    for _, start in sorted(starts, key=lambda pair: pair[0]):
        values = set(start.components[place].values.items())
        if not values & seen:
            chosen.append(start)
            seen |= values
        if len(chosen) == count:
            break
    return chosen
