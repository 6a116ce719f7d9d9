"""`algo=conditioned`: a network that is told the parameter, trained on the exact gradient.

The network maps the parameter's place x ∈ [−1, 1] in the window to a whole pulse. Ascent alone
would end in the nearest local optimum, so it starts from GRAPE's pulse at each of a few places.
After a short trial of each start, Adam goes on with the best, drawing new places at every step.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from qctrl.algos.base import (
    Algorithm,
    Context,
    Progress,
    drift_cancelling_pulse,
    natural_scale,
    require_finite,
)
from qctrl.algos.grape import Grape
from qctrl.algos.work import estimate_work
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError, brief
from qctrl.core.registry import name_of, register
from qctrl.core.settings import Count, Positive, PositiveCount
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.simulator import LEARNING, ROUGH

Weights = dict[str, Array]

_START_PLACES = (0.0, -0.6, 0.6)
# What training may spend by default, in units of `estimate_work`.
_WORK_BUDGET = 8e9
# Under classical noise, each step draws so many members, and GRAPE's runs are shorter.
_MEMBERS, _SAMPLED_ITERATIONS = 32, 100


class OutsideWindowWarning(UserWarning):
    """A conditioned policy was asked for a value that it was not trained for."""


def _forward(weights: Mapping[str, Array], places: Array) -> tuple[Array, Array]:
    """The outputs (places, steps, columns), and the features (1, x, hidden units) behind them."""
    hidden = np.tanh(places[:, None] * weights["hidden.weight"] + weights["hidden.bias"])
    features = np.column_stack([np.ones_like(places), places, hidden / np.sqrt(hidden.shape[1])])
    return np.tensordot(features, weights["output.weight"], 1), features


def _backward(weights: Weights, places: Array, features: Array, by_output: Array) -> Weights:
    root = np.sqrt(len(weights["hidden.bias"]))
    by_hidden = np.tensordot(by_output, weights["output.weight"][2:], ((1, 2), (1, 2))) / root
    by_hidden *= 1 - (features[:, 2:] * root) ** 2
    return {
        "hidden.weight": places @ by_hidden,
        "hidden.bias": by_hidden.sum(axis=0),
        "output.weight": np.tensordot(features, by_output, (0, 0)),
    }


@dataclass(frozen=True, eq=False, repr=False)
class ConditionedPolicy(Policy):
    """The pulse is the network's output times `scale`, clipped to the bounds."""

    kind = "conditioned"

    def tensor_shapes(self) -> dict[str, tuple[int, ...]]:
        hidden, pulse = self.design["hidden"], self.problem.no_control().shape
        inner = {"hidden.weight": (hidden,), "hidden.bias": (hidden,)}
        return inner | {"output.weight": (2 + hidden, *pulse), "scale": pulse[1:]}

    def best_pulses(self, problem: Problem, offsets: Array, trials: int, seed: int) -> Array:
        """The network is deterministic, so one trial is as good as many."""
        places = self._places(problem.dynamics.unknowns[0].value + offsets[:, 0])
        return problem.confined(_forward(self.tensors, places)[0] * self.tensors["scale"])

    def check_range(self, name: str, value: float) -> None:
        if abs(self._places(np.array(value))) > 1 + 1e-9:
            centre, half_width = self.design["centre"], self.design["half_width"]
            warnings.warn(
                f"{name}={brief(value)} is outside the window that the network was trained for, "
                f"{centre - half_width:.6g} to {centre + half_width:.6g}; the pulse may be poor",
                OutsideWindowWarning,
                stacklevel=3,
            )

    def _places(self, values: Array) -> Array:
        return (values - self.design["centre"]) / self.design["half_width"]


@register("conditioned")
class Conditioned(Algorithm):
    takes_guess = False

    iterations: Count | None = None
    """Steps of Adam. Default: up to 4000, by the problem's cost."""
    batch: Annotated[PositiveCount, Field(le=4096)] = 16
    """Values of the parameter in each step."""
    hidden: Annotated[PositiveCount, Field(le=1024)] = 32
    """Units of the network's one hidden layer."""
    learning_rate: Positive = 0.1
    """At the start, in units of the natural scale of a control. It falls to zero."""

    def check(self, problem: Problem) -> None:
        problem.require_one_unknown("algo=conditioned")
        if len(problem.objective.offsets(problem)) > 1:
            raise InputError(
                f"objective={name_of(problem.objective)} is for a pulse that is not told the "
                "parameter; algo=conditioned is told it, so use objective=qfi"
            )

    def run(self, problem: Problem, context: Context) -> Result:
        training = _Training(self, problem, context)
        if context.state is None:
            trials = [training.start_at(place) for place in _START_PLACES]
            for trial in trials:
                training.ascend(trial, training.trial_steps, resumable=False)
            state = max(trials, key=training.window_score)
            state = state | {"step": np.array(0)}
        else:
            state = {name: np.array(array) for name, array in context.state.items()}
        training.ascend(state, training.steps, resumable=True)
        return training.result(state, "iteration limit")


class _Training:
    """A state is the weights, Adam's two moments of each, and the step."""

    def __init__(self, settings: Conditioned, problem: Problem, context: Context) -> None:
        self.settings, self.problem, self.context = settings, problem, context
        self.simulator, self.scale = problem.simulator_at(ROUGH), natural_scale(problem)
        self.centre, self.half_width = (
            problem.dynamics.unknowns[0].value,
            problem.window_offsets[-1],
        )
        work = estimate_work(problem, np.abs(drift_cancelling_pulse(problem)[0]) + self.scale)
        work *= 1 if problem.dynamics.ensemble is None else _MEMBERS
        affordable = int(np.clip(_WORK_BUDGET / work / settings.batch, 100, 4000))
        self.steps = affordable if settings.iterations is None else settings.iterations
        self.trial_steps = self.steps // 6
        self.done = 0
        if context.state is not None:
            self.done = len(_START_PLACES) * self.trial_steps + int(context.state["step"])
        self.best_score = -np.inf

    def start_at(self, place: float) -> Weights:
        """GRAPE's pulse at `place`, with the slope in x that keeps the drift cancelled."""
        moved, low, high = (
            self.problem.at(self.centre + x * self.half_width) for x in (place, -1, 1)
        )
        grape = Grape(rounds=1, starts=None if self.steps > 1000 else 16)
        if moved.dynamics.ensemble is not None:
            grape = Grape(iterations=max(1, min(self.steps, _SAMPLED_ITERATIONS)))
        pulse = grape.run(moved, _silent(self.context)).pulse
        slope = (drift_cancelling_pulse(high) - drift_cancelling_pulse(low)) / 2
        hidden = self.settings.hidden
        outputs = np.zeros((2 + hidden, *pulse.shape))
        outputs[:2] = np.array([pulse - place * slope, slope]) / np.where(
            self.scale > 0, self.scale, 1
        )
        # Units of mixed steepness, whose transitions tile the window.
        steepness = np.exp(self.context.random(0).uniform(np.log(2), np.log(12), hidden))
        weights = {
            "hidden.weight": steepness,
            "hidden.bias": steepness * np.linspace(-1, 1, hidden),
            "output.weight": outputs,
        }
        moments = {f"mean.{name}": np.zeros_like(array) for name, array in weights.items()}
        moments |= {f"square.{name}": np.zeros(1) for name in weights}
        return weights | moments | {"step": np.array(0)}

    def ascend(self, state: Weights, steps: int, resumable: bool) -> None:
        batch, problem = self.settings.batch, self.problem
        for step in range(int(state["step"]), steps):
            places = 2 * (np.arange(batch) + self.context.random(1, step).random()) / batch - 1
            outputs, features = _forward(state, places)
            wanted = outputs * self.scale
            offsets = self.half_width * places[:, None]
            drawn = self.simulator.drawn(_MEMBERS, self.context.seed, LEARNING, step, matched=True)
            pulses = problem.confined(wanted)
            scores, by_pulse, _ = drawn.gradient(pulses, offsets)
            require_finite(scores)
            by_pulse = _inward(problem, wanted, pulses, by_pulse)
            rate = self.settings.learning_rate * min(1, (step + 1) / 30) * (1 - step / steps) ** 2
            for name, gradient in _backward(state, places, features, by_pulse * self.scale).items():
                # One second moment for each tensor keeps the direction of its gradient.
                mean = state[f"mean.{name}"] = 0.9 * state[f"mean.{name}"] + 0.1 * gradient
                square = state[f"square.{name}"] = 0.99 * state[f"square.{name}"] + 0.01 * np.mean(
                    gradient**2
                )
                size = np.sqrt(square / (1 - 0.99 ** (step + 1))) + 1e-300
                state[name] = state[name] + rate * mean / size
            state["step"] = np.array(step + 1)
            self._report(state, float(scores.mean()), resumable)

    def window_score(self, state: Weights) -> float:
        offsets = self.half_width * np.linspace(-1, 1, 32)[:, None]
        pulses = self._policy(state).best_pulses(self.problem, offsets, 1, 0)
        return float(self.simulator.score(pulses, offsets).mean())

    def result(self, state: Weights, stop_reason: str = "interrupted") -> Result:
        policy = self._policy(state)
        pulse = policy.best_pulses(self.problem, self.simulator.no_offset, 1, 0)[0]
        return Result(self.problem, pulse, stop_reason, policy)

    def _policy(self, state: Weights) -> ConditionedPolicy:
        design = {
            "hidden": self.settings.hidden,
            "centre": self.centre,
            "half_width": float(self.half_width),
        }
        tensors = {
            name: array for name, array in state.items() if name.startswith(("hidden", "output"))
        }
        return ConditionedPolicy(self.problem, design, tensors | {"scale": self.scale})

    def _report(self, state: Weights, score: float, resumable: bool) -> None:
        self.done += 1
        self.best_score = max(self.best_score, score)
        self.context.progress(
            Progress(
                step=self.done,
                steps=len(_START_PLACES) * self.trial_steps + self.steps,
                evaluations=self.done * self.settings.batch,
                score=score,
                best_score=self.best_score,
                best=lambda: self.result(state),
                state=(lambda: state) if resumable else None,
            )
        )


def _inward(problem: Problem, wanted: Array, pulses: Array, gradient: Array) -> Array:
    """An output past a bound is only drawn back inside, or along the bound."""
    lower, upper = problem.bounds
    gradient[((wanted > upper) & (gradient > 0)) | ((wanted < lower) & (gradient < 0))] = 0
    if (radius := problem.pulse.max_norm) is not None:
        outward = pulses * problem.in_norm / radius
        is_at_bound = np.sum(outward**2, axis=-1, keepdims=True) > 1 - 1e-9
        along = np.sum(gradient * outward, axis=-1, keepdims=True)
        gradient -= is_at_bound * np.maximum(along, 0) * outward
    return gradient


def _silent(context: Context) -> Context:
    return Context(seed=context.seed, progress=lambda event: None)
