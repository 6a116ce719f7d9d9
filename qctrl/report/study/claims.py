"""What Xu et al. 2019 claim, beside what the runs show."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.problem.policy import TRIALS
from qctrl.problem.window import WindowScan
from qctrl.report.study.cost import GRAPE, LEARNING, scaling_exponent
from qctrl.report.study.runs import StudyMethod, StudySetting

# The Δω beyond which the paper finds the mean F(T)/T of A3C above that of GRAPE; 0 is "always".
PAPER_CROSSOVERS = {
    "dephasing_fine": 0.22,
    "dephasing_coarse": 0.0,
    "emission_fine": 0.22,
    "emission_coarse": 0.07,
    "parallel_fine": 0.15,
    "parallel_coarse": 0.05,
    "transverse_fine": 0.4,
    "transverse_coarse": 0.0,
}
_PPO_SOONER = ("dephasing_fine", "dephasing_coarse", "emission_fine", "emission_coarse")
_BEATS_GRAPE = ("dephasing_coarse", "gaussian_dephasing", "transverse_coarse")
_PAPER_SETTINGS = {*PAPER_CROSSOVERS, "gaussian_dephasing", "gaussian_emission"}
_NETWORKS = ("a3c", "a3c_ppo", "a3c_paper", "a3c_ppo_paper")
# A lead smaller than this fraction is a tie.
_TIE_TOLERANCE = 1e-4
_MIN_GAIN_FRACTION = 0.5


class Claim(NamedTuple):
    claim: str
    setting: str
    measured: str
    verdict: str


def is_paper_setting(setting: StudySetting) -> bool:
    return setting.is_preset and setting.name in _PAPER_SETTINGS


def check_claims(
    settings: Sequence[StudySetting], costs: Mapping[str, Array] | None
) -> list[Claim]:
    presets = list(filter(is_paper_setting, settings))
    claims = [
        claim
        for check in (
            _crossover_claims,
            _generalization_claims,
            _convergence_claims,
            _beats_grape_claims,
        )
        for s in presets
        for claim in check(s)
    ]
    if costs is not None:
        for name, power in ((LEARNING, 1), (GRAPE, 3)):
            found = scaling_exponent(costs[name])
            verdict = "holds" if abs(found - power) < 0.3 else "does not hold"
            if name == GRAPE and found < 2:
                verdict += ": one reverse sweep gives the gradient"
            claims.append(
                Claim(f"One {name} costs O(N^{power})", "default qubit", f"N^{found:.2f}", verdict)
            )
    return claims


def crossover(challenger: WindowScan, baseline: WindowScan) -> float | None:
    """The first Δω from which the challenger's mean stays ahead, or None if it never does."""
    (half_widths, ours), (_, theirs) = (
        challenger.mean_by_half_width(),
        baseline.mean_by_half_width(),
    )
    behind = np.flatnonzero(ours <= theirs * (1 + _TIE_TOLERANCE))
    first = behind[-1] + 1 if len(behind) else 0
    return float(half_widths[first]) if first < len(ours) else None


def effort_to_reach(method: StudyMethod, level: float) -> tuple[float, float]:
    """The median episodes and seconds until the mean score of the episodes reaches `level`."""
    efforts = []
    for run in method.runs:
        history = run.result.history
        reached = np.flatnonzero(history["score"] >= level)
        efforts.append(
            [
                history[key][reached[0]] if len(reached) else np.inf
                for key in ("evaluations", "seconds")
            ]
        )
    episodes, seconds = np.median(efforts, axis=0)
    return float(episodes), float(seconds)


def _network_and_grapes(setting: StudySetting) -> tuple[StudyMethod | None, list[StudyMethod]]:
    """The network to judge, A3C if it was run, and the versions of GRAPE to hold it against."""
    network = next(filter(None, map(setting.method, _NETWORKS)), None)
    return network, list(filter(None, map(setting.method, ("grape_paper", "grape"))))


def _verdict(outcomes: Mapping[str, bool]) -> str:
    held = " and ".join(name for name, holds in outcomes.items() if holds)
    failed = " or ".join(name for name, holds in outcomes.items() if not holds)
    if held and failed:
        return f"holds against {held}, but not {failed}"
    return "holds" if held else "does not hold"


def _withheld_verdict(methods: Sequence[StudyMethod]) -> str | None:
    """In place of a verdict: a method that was held back proves nothing, either way."""
    causes = [f"{m.algo} ran with {' '.join(m.handicaps)}" for m in methods if m.handicaps]
    return f"no verdict: {'; '.join(causes)}" if causes else None


def _crossover_claims(setting: StudySetting) -> Iterator[Claim]:
    network, grapes = _network_and_grapes(setting)
    if setting.name not in PAPER_CROSSOVERS or network is None or not grapes:
        return
    stated = PAPER_CROSSOVERS[setting.name]
    baselines = {grape.label: grape.window for grape in grapes}
    if setting.shifted is not None:
        baselines["the shifted pulse"] = setting.shifted
    found = {name: crossover(network.window, scan) for name, scan in baselines.items()}
    parts = [f"{name} {'never' if at is None else f'from {at:.2f}'}" for name, at in found.items()]
    yield Claim(
        f"A3C's mean beats GRAPE's {f'beyond Δω ≈ {stated}' if stated else 'at every Δω'}",
        setting.name,
        f"{network.label} leads {', '.join(parts)}",
        _withheld_verdict([network, *grapes])
        or _verdict({name: at is not None and at <= stated + 1e-9 for name, at in found.items()}),
    )


def _generalization_claims(setting: StudySetting) -> Iterator[Claim]:
    """Yield how much of a network's gain over a fixed pulse its single rollout has."""
    network, grapes = _network_and_grapes(setting)
    if network is None or not network.has_policy or not grapes:
        return
    fixed = max(grape.window.mean for grape in grapes)
    single = network.single_rollout.mean
    best = network.window.mean
    verdict = "does not hold"
    if best > fixed * (1 + _TIE_TOLERANCE):
        share = max(0.0, (single - fixed) / (best - fixed))
        verdict = "holds" if share >= _MIN_GAIN_FRACTION else "needs the choice among trials"
        verdict += f": a single rollout has {share:.0%} of the gain"
    yield Claim(
        "One network serves many values of ω",
        setting.name,
        f"window means: a fixed GRAPE pulse {fixed:.3f}, a single rollout of {network.label} "
        f"{single:.3f}, its best of {TRIALS} trials {best:.3f}",
        _withheld_verdict([network, *grapes]) or verdict,
    )


def _convergence_claims(setting: StudySetting) -> Iterator[Claim]:
    for names in (("a3c", "a3c_ppo"), ("a3c_paper", "a3c_ppo_paper")):
        methods = [
            m for m in map(setting.method, names) if m and all(r.result.history for r in m.runs)
        ]
        if setting.name not in _PPO_SOONER or len(methods) < 2:
            continue
        curves = [[run.result.history["score"] for run in method.runs] for method in methods]
        start = np.median([curve[0] for runs in curves for curve in runs])
        end = min(
            np.median([curve[-1 - len(curve) // 20 :].mean() for curve in runs]) for runs in curves
        )
        plain, ppo = (effort_to_reach(method, start + 0.9 * (end - start)) for method in methods)
        verdicts = {
            2: "holds",
            1: f"holds in {'episodes' if ppo[0] < plain[0] else 'seconds'} only",
        }
        yield Claim(
            "A3C+PPO converges sooner than A3C",
            setting.name,
            f"90% of the rise: {names[1]} {ppo[0]:,.0f} episodes in {ppo[1]:.0f} s, "
            f"{names[0]} {plain[0]:,.0f} in {plain[1]:.0f} s",
            _withheld_verdict(methods)
            or verdicts.get((ppo[0] < plain[0]) + (ppo[1] < plain[1]), "does not hold"),
        )


def _beats_grape_claims(setting: StudySetting) -> Iterator[Claim]:
    network, grapes = _network_and_grapes(setting)
    if setting.name in _BEATS_GRAPE and network is not None and grapes:
        values = {method.label: method.median("qfi_per_time") for method in (network, *grapes)}
        yield Claim(
            "A3C beats GRAPE at ΔT = 1",
            setting.name,
            "F(T)/T: " + ", ".join(f"{name} {value:.3f}" for name, value in values.items()),
            _withheld_verdict([network, *grapes])
            or _verdict(
                {
                    g.label: values[network.label] > values[g.label] * (1 + _TIE_TOLERANCE)
                    for g in grapes
                }
            ),
        )
