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
# A network generalises if its single rollout has this fraction of the gain of its best trial.
_MIN_GAIN_FRACTION = 0.5


class Claim(NamedTuple):
    """A row of the table of claims: the paper's statement, what was measured, and the verdict."""

    claim: str
    setting: str
    measured: str
    verdict: str


def is_paper_setting(setting: StudySetting) -> bool:
    """Return whether `setting` is one of the presets that reproduce the paper."""
    return setting.is_preset and setting.name in _PAPER_SETTINGS


def check_claims(
    settings: Sequence[StudySetting], costs: Mapping[str, Array] | None
) -> list[Claim]:
    """Return a verdict on each claim of the paper that the runs or the `costs` can test."""
    presets = list(filter(is_paper_setting, settings))
    claims = [
        claim
        for check in (
            _crossover_claims,
            _generalization_claims,
            _convergence_claims,
            _beats_grape_claims,
        )
        for setting in presets
        for claim in check(setting)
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
    """Return the first Δω from which the challenger's window mean stays ahead, or None."""
    half_widths, challenger_means = challenger.mean_by_half_width()
    _, baseline_means = baseline.mean_by_half_width()
    behind = np.flatnonzero(challenger_means <= baseline_means * (1 + _TIE_TOLERANCE))
    first = behind[-1] + 1 if len(behind) else 0
    return float(half_widths[first]) if first < len(challenger_means) else None


def effort_to_reach(method: StudyMethod, level: float) -> tuple[float, float]:
    """Return the median episodes and seconds until the episodes' mean score reaches `level`."""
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
    """Return the network to test, A3C if it was run, and the versions of GRAPE to compare with."""
    network = next(filter(None, map(setting.method, _NETWORKS)), None)
    return network, list(filter(None, map(setting.method, ("grape_paper", "grape"))))


def _verdict(outcomes: Mapping[str, bool]) -> str:
    """Return the verdict on a claim, given whether it holds against each named baseline."""
    held = " and ".join(name for name, holds in outcomes.items() if holds)
    failed = " or ".join(name for name, holds in outcomes.items() if not holds)
    if held and failed:
        return f"holds against {held}, but not {failed}"
    return "holds" if held else "does not hold"


def _withheld_verdict(methods: Sequence[StudyMethod]) -> str | None:
    """Return the reason to give no verdict, or None if every method ran at full strength.

    A method with a handicap proves nothing, either way.
    """
    causes = [
        f"{method.algo} ran with {' '.join(method.handicaps)}"
        for method in methods
        if method.handicaps
    ]
    return f"no verdict: {'; '.join(causes)}" if causes else None


def _crossover_claims(setting: StudySetting) -> Iterator[Claim]:
    """Yield the claim that A3C's window mean overtakes GRAPE's by the paper's Δω."""
    network, grapes = _network_and_grapes(setting)
    if setting.name not in PAPER_CROSSOVERS or network is None or not grapes:
        return
    stated = PAPER_CROSSOVERS[setting.name]
    baselines = {grape.label: grape.window for grape in grapes}
    if setting.shifted is not None:
        baselines["the shifted pulse"] = setting.shifted
    found = {name: crossover(network.window, scan) for name, scan in baselines.items()}
    parts = [
        f"{name} {'never' if half_width is None else f'from {half_width:.2f}'}"
        for name, half_width in found.items()
    ]
    yield Claim(
        f"A3C's mean beats GRAPE's {f'beyond Δω ≈ {stated}' if stated else 'at every Δω'}",
        setting.name,
        f"{network.label} leads {', '.join(parts)}",
        _withheld_verdict([network, *grapes])
        or _verdict(
            {
                name: half_width is not None and half_width <= stated + 1e-9
                for name, half_width in found.items()
            }
        ),
    )


def _generalization_claims(setting: StudySetting) -> Iterator[Claim]:
    """Yield the claim that one network serves many values of ω.

    The verdict says how much of the network's gain over a fixed pulse its single rollout has.
    """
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
    """Yield the claim that A3C+PPO converges sooner than A3C, for each pair that was run."""
    for names in (("a3c", "a3c_ppo"), ("a3c_paper", "a3c_ppo_paper")):
        methods = [
            method
            for method in map(setting.method, names)
            if method and all(run.result.history for run in method.runs)
        ]
        if setting.name not in _PPO_SOONER or len(methods) < 2:
            continue
        curves = [[run.result.history["score"] for run in method.runs] for method in methods]
        start = np.median([curve[0] for runs in curves for curve in runs])
        end = min(
            np.median([curve[-1 - len(curve) // 20 :].mean() for curve in runs]) for runs in curves
        )
        level = start + 0.9 * (end - start)
        a3c_episodes, a3c_seconds = effort_to_reach(methods[0], level)
        ppo_episodes, ppo_seconds = effort_to_reach(methods[1], level)
        if ppo_episodes < a3c_episodes:
            verdict = "holds" if ppo_seconds < a3c_seconds else "holds in episodes only"
        else:
            verdict = "holds in seconds only" if ppo_seconds < a3c_seconds else "does not hold"
        yield Claim(
            "A3C+PPO converges sooner than A3C",
            setting.name,
            f"90% of the rise: {names[1]} {ppo_episodes:,.0f} episodes in {ppo_seconds:.0f} s, "
            f"{names[0]} {a3c_episodes:,.0f} in {a3c_seconds:.0f} s",
            _withheld_verdict(methods) or verdict,
        )


def _beats_grape_claims(setting: StudySetting) -> Iterator[Claim]:
    """Yield the claim that A3C reaches a higher F(T)/T than GRAPE with coarse time steps."""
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
                    grape.label: values[network.label] > values[grape.label] * (1 + _TIE_TOLERANCE)
                    for grape in grapes
                }
            ),
        )
