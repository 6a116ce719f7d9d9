"""The search for the candidate with the lowest score, among given noise models or all built-in."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from qctrl.lab.fitting.candidate import Candidate, Comparison, Component
from qctrl.lab.fitting.decay import DETUNING, RABI_DECAY, RAMSEY_PHASE, DecayModel, without_setting
from qctrl.lab.fitting.levels import Levels
from qctrl.lab.fitting.starts import Starts
from qctrl.model.noise.classical import OrnsteinUhlenbeck, SpectralLine, Static
from qctrl.model.noise.lindblad import Dephasing
from qctrl.model.noise.non_gaussian import Discrete, Lorentzian, Telegraph
from qctrl.model.noise.parameters import SPLITTING
from qctrl.model.noise.spectrum import Spectrum

# The settings that a candidate has only if they lower its score.
OPTIONAL_SETTINGS = (DETUNING, RAMSEY_PHASE, RABI_DECAY)
MAX_COMPONENTS = 6
_STARTS = 3
_PASSES = 3
# A change counts if it lowers the score by this much.
_GAIN = 0.1
# These are added to the score of a model that the scans can hardly tell from a more usual one.
_UNUSUAL = 3.0
# Of the models that may be added next, so many are also tried in place of each earlier one.
_FINALISTS = 3


class Search:
    """Improves candidates for one comparison.

    Args:
        comparison: scores the candidates.
        levels: the `Levels` that a candidate may have.
        optional: the `OPTIONAL_SETTINGS` that a candidate may gain or lose.
    """

    def __init__(
        self, comparison: Comparison, levels: Sequence[Levels], optional: Collection[str]
    ) -> None:
        self._comparison = comparison
        self._levels = levels
        self._optional = optional
        screened = [each for each in levels if each in (levels[0], Levels.CONTRAST_AND_OFFSET)]
        self._starts = Starts(comparison, screened, DETUNING in optional)

    def fit_models(self, given: Candidate) -> Candidate:
        """Return the best fit of the components of `given`, whatever values they have."""
        comparison = self._comparison
        fitted = [place for place, each in enumerate(given.components) if each.keys]
        built = replace(given, components=tuple(each for each in given.components if not each.keys))
        for place in fitted:
            built = self._with_component(built, given.components[place], place)
        best = self.simplest(comparison.best([comparison.fitted(given), built]))
        for _ in range(_PASSES):
            before = comparison.score(best)
            for place in fitted:
                again = self._with_component(best.without(place), best.components[place], place)
                best = comparison.best([best, again])
            best = self.simplest(best)
            if comparison.score(best) > before - _GAIN:
                break
        return best

    def choose_models(self, base: Candidate, drive_controls: Sequence[str]) -> Candidate:
        """Return `base` with the sum of built-in models that has the lowest score.

        Models are added one at a time. After each, any earlier one that is no longer needed goes.
        """
        comparison = self._comparison
        templates = list(built_in_components(comparison.model, drive_controls))
        best = comparison.fitted(base)
        # Levels of its own let each scan hide a missing model, so they are tried only at the end.
        shared = [levels for levels in self._levels if levels != Levels.OF_EACH_SCAN]
        for _ in range(2 * MAX_COMPONENTS):
            place = len(best.components)
            if sum(bool(each.keys) for each in best.components) >= MAX_COMPONENTS:
                break
            trials = [self._with_component(best, template, place) for template in templates]
            finalists = sorted(trials, key=comparison.score)[:_FINALISTS]
            levels = self._levels if best.levels == Levels.OF_EACH_SCAN else shared
            winner = comparison.best([self.simplest(self.pruned(f), levels) for f in finalists])
            if comparison.score(winner) > comparison.score(best) - _GAIN:
                winner = self.pruned(self.simplest(best))
            if comparison.score(winner) > comparison.score(best) - _GAIN:
                break
            best = winner
        return best

    def pruned(self, candidate: Candidate) -> Candidate:
        """Return `candidate` without the fitted components that do not pay for their parameters."""
        comparison = self._comparison
        for place in reversed(range(len(candidate.components))):
            if candidate.components[place].keys:
                candidate = comparison.best(
                    [comparison.fitted(candidate.without(place)), candidate]
                )
        return candidate

    def simplest(self, candidate: Candidate, levels: Sequence[Levels] = ()) -> Candidate:
        """Return `candidate` with the optional settings and the `levels` that score best."""
        comparison = self._comparison
        while True:
            variants = map(comparison.fitted, self._variants(candidate, levels or self._levels))
            best = comparison.best([candidate, *variants])
            if comparison.score(best) > comparison.score(candidate) - _GAIN:
                return candidate
            candidate = best

    def _with_component(self, others: Candidate, component: Component, place: int) -> Candidate:
        """Return the best fit of `others` together with `component`, from several starts."""
        comparison = self._comparison
        starts = self._starts.with_component(others, component, place, _STARTS)
        fits = [comparison.fitted(start) for start in starts]
        return comparison.best(fits or [others.with_component(component, place)])

    def _variants(self, candidate: Candidate, allowed: Sequence[Levels]) -> Iterator[Candidate]:
        """Yield the candidates that differ in their levels, or in one optional setting."""
        data = self._comparison.data
        counts = {data.level_count(candidate.levels)}
        for levels in allowed:
            if data.level_count(levels) not in counts:
                counts.add(data.level_count(levels))
                yield replace(candidate, levels=levels)
        settings = candidate.settings
        for name in self._optional:
            if name in settings:
                yield replace(candidate, settings=without_setting(settings, name))
            elif name == DETUNING:
                for detuning in self._starts.ramsey_frequencies:
                    yield replace(candidate, settings={**settings, name: detuning})
            elif name != RAMSEY_PHASE or DETUNING in settings:
                yield replace(candidate, settings={**settings, name: 0.0})


def built_in_components(model: DecayModel, drive_controls: Sequence[str]) -> Iterator[Component]:
    """Yield each built-in model that these scans could show, with values of their own scale."""
    longest = float(model.times.max())
    rate = 1 / longest
    highest = float(model.frequencies[-1]) / 10
    yield Component(Dephasing(gamma=rate, theta=0), ("gamma",))
    yield Component(OrnsteinUhlenbeck(sigma=rate, tau=longest), ("sigma", "tau"))
    yield Component(SpectralLine(sigma=rate, center=rate, width=rate), ("sigma", "center", "width"))
    yield Component(Telegraph(amplitude=rate, rate=rate), ("amplitude", "rate"), _UNUSUAL)
    power_law = Spectrum(amplitude=rate**2, low=rate / 100, high=highest)
    yield Component(power_law, ("amplitude", "exponent"), _UNUSUAL)
    # An echo removes static noise, so only a free decay shows it.
    if model.is_ramsey.any():
        yield Component(Static(sigma=rate), ("sigma",))
        yield Component(Lorentzian(width=rate), ("width",), _UNUSUAL)
        for lines in (2, 3):
            values = tuple(rate * (np.arange(lines) - (lines - 1) / 2))
            yield Component(Discrete(values=values), (SPLITTING,))
    if model.is_rabi.any():
        yield Component(
            Static(sigma=0.01, controls=tuple(drive_controls), label="drive"), ("sigma",)
        )
