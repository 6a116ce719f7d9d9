"""Says how a problem's quantities were converted, and how long its π pulse is."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from qctrl.core.conversion import Conversion
from qctrl.parsing.units import seconds_in
from qctrl.problem.problem import Problem
from qctrl.problem.sequences.drive import find_drives

_MAX_ENTRIES_SHOWN = 6


def conversion_rows(conversions: Iterable[Conversion]) -> dict[str, str]:
    """Return for each key what was given and what it became, such as "100 ns → 0.1 µs"."""
    by_key = defaultdict(list)
    for each in conversions:
        is_repeated = each.given in each.result or each.given.replace("us", "µs") == each.result
        by_key[each.key].append(each.result if is_repeated else f"{each.given} → {each.result}")
    return {
        key: "; ".join(texts[:_MAX_ENTRIES_SHOWN]) + "; …" * (len(texts) > _MAX_ENTRIES_SHOWN)
        for key, texts in by_key.items()
    }


def pi_pulse_rows(problem: Problem) -> dict[str, str]:
    """Return the row with the length of a π pulse at full power, if the problem has both."""
    try:
        seconds = seconds_in(problem.units.time)
    except ValueError:
        return {}
    if not (rabi_rate := _rabi_rate(problem)):
        return {}
    length = _with_prefix(math.pi / rabi_rate * seconds, "s")
    frequency = _with_prefix(rabi_rate / math.tau / seconds, "Hz")
    text = f"{length} at full power, a Rabi frequency of {frequency}"
    if _has_pauli_controls(problem):
        text += "; a control u σ has no ½, so its Rabi frequency is 2u"
    norm = problem.pulse.max_norm
    if norm is not None and (bound := problem.bounds[1][problem.in_norm].max()) < norm:
        text += f"; pulse.max_amplitude={bound:g} is below pulse.max_norm={norm:g}, and sets it"
    return {"π pulse": text}


def _rabi_rate(problem: Problem) -> float:
    """Return the angular Rabi frequency at the bounds, or 0 if no π pulse is known."""
    if drives := find_drives(problem):
        return drives[0].rabi_frequency
    if problem.dynamics.levels != 2:
        return 0.0
    rates = [2 * abs(control[0, 1]) for control in problem.dynamics.controls.values()]
    fastest = np.max(rates * problem.bounds[1][: problem.control_count])
    return float(fastest) * problem.pulse.mean_envelope(widest=True)


def _has_pauli_controls(problem: Problem) -> bool:
    dynamics = problem.dynamics
    return dynamics.levels == 2 and bool(np.allclose(dynamics.control_rates, 2))


def _with_prefix(value: float, unit: str) -> str:
    """Return a positive `value` with the SI prefix that suits it, as in "50 ns"."""
    value = float(f"{value:.4g}")
    step = int(np.clip(math.floor(math.log10(value) / 3), -4, 4))
    return f"{value / 1000.0**step:.4g} {'pnµm kMGT'[step + 4].strip()}{unit}"
