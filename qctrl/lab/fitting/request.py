"""Checks what a fit is asked for, and decides which numbers it varies."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qctrl.core.errors import InputError, brief
from qctrl.core.registry import REGISTRIES, name_of
from qctrl.lab.fitting.candidate import SIGNED_KEYS, Component
from qctrl.lab.fitting.decay import (
    DETUNING,
    RABI_DECAY,
    RABI_DELAY,
    RABI_RATE,
    RAMSEY_PHASE,
    DecayModel,
    coupling_along_z,
)
from qctrl.lab.fitting.levels import CONTRAST, OFFSET, Levels
from qctrl.lab.fitting.scan import MAX_POINTS, Scan
from qctrl.model.noise.base import CustomNoise, Noise
from qctrl.model.noise.parameters import SPLITTING, find_parameter, own_parameters
from qctrl.parsing.units import time_factor
from qctrl.problem.problem import Problem

AUTO = "auto"
_RABI_NAMES = (RABI_RATE, RABI_DELAY, RABI_DECAY)
_RAMSEY_NAMES = (DETUNING, RAMSEY_PHASE)
# These keys describe the set-up and not the size of the noise. They vary only if `free` names them.
_FIXED_KEYS = ("theta", "phi", "low", "high")


class Request:
    """The checked arguments of `fit`."""

    def __init__(self, problem: Problem, scans: Any, noise: Any, free: Any) -> None:
        if problem.dynamics.space.spins is not None:
            raise InputError(
                "system=spins cannot be fitted, since a fit needs the two levels of one spin; fit "
                "with system=qubit, and give its noise to system=spins"
            )
        if problem.dynamics.levels != 2:
            raise InputError(
                f"system has {problem.dynamics.levels} levels, but a fit needs the two levels that "
                "the scans drive. Fit those, and use the noise in the larger system"
            )
        self.problem = problem
        self.scans = [in_units_of(problem, scan) for scan in _checked_scans(scans)]
        self.is_auto = isinstance(noise, str) and noise == AUTO
        self.free = _checked_names(free)
        self.has_rabi = any(scan.sequence == "rabi" for scan in self.scans)
        self.has_ramsey = any(scan.sequence == "ramsey" for scan in self.scans)
        self.has_only_rabi = all(scan.sequence == "rabi" for scan in self.scans)
        if noise is not None and not self.is_auto:
            with problem.units.converting():
                self.problem = problem.replace(noise=REGISTRIES["noise"].build(noise))
        if self.is_auto:
            self._check_auto()
        for fluctuation in self.problem.noise.fluctuations():
            if fluctuation.controls is None and not self.is_auto:
                coupling_along_z(fluctuation)
        self._free_keys = self._checked_free_keys()

    @property
    def levels(self) -> list[Levels]:
        """The levels that may be fitted, the fewest first."""
        if self.free is None:
            return list(Levels)
        if OFFSET in self.free:
            return [Levels.CONTRAST_AND_OFFSET]
        return [Levels.CONTRAST if CONTRAST in self.free else Levels.KNOWN]

    @property
    def optional_settings(self) -> list[str]:
        """The settings that are fitted if the scans call for them."""
        names = [*_RAMSEY_NAMES * self.has_ramsey]
        names += [RABI_DECAY] * (self.has_rabi and not self.has_only_rabi)
        return [name for name in names if self.free is None or name in self.free]

    def components(self, model: DecayModel) -> list[Component]:
        """Return a component for each noise model that the fit starts from, or keeps as it is.

        With `noise="auto"`, the fit keeps the noise about which the scans can say nothing.
        """
        parts = [part for part in labelled(self.problem.noise.parts()) if name_of(part) != "none"]
        if self.is_auto:
            is_unseen = [
                self.has_only_rabi or (_is_on_controls(p) and not self.has_rabi) for p in parts
            ]
            return [
                Component(part, ()) for part, kept in zip(parts, is_unseen, strict=True) if kept
            ]
        places = [i for i, part in enumerate(self.problem.noise.parts()) if name_of(part) != "none"]
        return [
            _component(part, None if self.free is None else self._free_keys.get(place, []), model)
            for place, part in zip(places, parts, strict=True)
        ]

    def _check_auto(self) -> None:
        if self.free is not None:
            raise InputError(f"free={brief(self.free)} names parameters, so noise must not be auto")
        for unknown in self.problem.dynamics.unknowns:
            if unknown.is_noise:
                raise InputError(
                    f"noise=auto would replace the noise of the unknown {unknown.name}; fit the "
                    "problem's own noise models instead"
                )

    def _checked_free_keys(self) -> dict[int, list[str]]:
        """Return the keys that `free` names, by the place of their model in the noise."""
        keys: dict[int, list[str]] = {}
        subject = f"free={brief(self.free)}"
        noise = self.problem.noise
        for name in self.free or ():
            if name in _RABI_NAMES and not self.has_rabi:
                raise InputError(f"{subject}: {name} needs a Rabi scan")
            if name in _RAMSEY_NAMES and not self.has_ramsey:
                raise InputError(f"{subject}: {name} needs a Ramsey scan")
            if name not in (*_RABI_NAMES, *_RAMSEY_NAMES, CONTRAST, OFFSET):
                is_list = name.endswith((".values", ".weights"))
                found = find_parameter(noise, 2, f"{name}.0" if is_list else name, subject)
                stem = found.key.removesuffix("0")
                own = [key for key in own_parameters(found.model, 2) if key.startswith(stem)]
                keys.setdefault(found.place, []).extend(own if is_list else [found.key])
        return keys


def in_units_of(problem: Problem, scan: Scan) -> Scan:
    """Return `scan` with its times in the problem's unit."""
    if scan.time_unit is None:
        return scan
    if problem.units.time is None:
        raise InputError(
            f"{scan.title} has its times in {scan.time_unit}, so the problem needs a unit of time "
            "too; set units.time, as in units.time=us"
        )
    factor = time_factor(scan.time_unit, problem.units.time)
    pi_time = None if scan.pi_time is None else factor * scan.pi_time
    return replace(scan, times=factor * scan.times, pi_time=pi_time, time_unit=problem.units.time)


def _checked_scans(scans: Any) -> list[Scan]:
    scans = [scans] if isinstance(scans, Scan) else scans
    if not isinstance(scans, Sequence) or not scans or not all(isinstance(s, Scan) for s in scans):
        raise InputError(f"scans={brief(scans)} must be a list of at least one qctrl.Scan")
    if (count := sum(len(scan.times) for scan in scans)) > MAX_POINTS:
        raise InputError(f"scans have {count:,} points in all; the limit is {MAX_POINTS:,}")
    for scan in scans:
        if (scan.errors is None) != (scans[0].errors is None):
            lacking = scan if scan.errors is None else scans[0]
            raise InputError(
                f"{lacking.title} has no errors, so it cannot be weighed against the scans that "
                "have them; give errors for all scans or for none"
            )
    return list(scans)


def _checked_names(free: Any) -> list[str] | None:
    if free is None:
        return None
    names = [free] if isinstance(free, str) else free
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise InputError(f"free={brief(free)} must be a list of names of parameters")
    return list(dict.fromkeys(names))


def _is_on_controls(model: Noise) -> bool:
    return any(noise.controls is not None for noise in model.fluctuations())


def labelled(parts: Sequence[Noise]) -> list[Noise]:
    """Return `parts`, where models that share a name have the labels name_1, name_2 and so on."""
    names = [part.label or name_of(part) for part in parts]
    return [
        part.replace(label=f"{name}_{names[: index + 1].count(name)}")
        if names.count(name) > 1
        else part
        for index, (part, name) in enumerate(zip(parts, names, strict=True))
    ]


def _component(part: Noise, keys: list[str] | None, model: DecayModel) -> Component:
    """Return the component of `part` that fits these `keys`, or else the usual ones.

    A key that is zero stays so by default, unless the model would then have no effect at all.
    """
    values = own_parameters(part, 2)
    if keys is None:
        is_key = (*type(part).model_fields, SPLITTING)
        keys = [k for k in values if isinstance(part, CustomNoise) or k in is_key]
        keys = [key for key in keys if key not in _FIXED_KEYS]
        if np.any(model.exponent(part, rough=True)):
            keys = [key for key in keys if values[key]]
    component = Component(part, tuple(keys))
    signed = (*SIGNED_KEYS, SPLITTING)
    zeros = [key for key in keys if not values[key] and key not in signed and "values." not in key]
    return component.at(dict.fromkeys(zeros, 1 / float(model.times.max())))
