"""The network at work: it watches the simulated state and chooses each step of a pulse."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from qctrl.algos.rl.environment import Environment
from qctrl.algos.rl.networks import Network, NetworkSizes, RolloutStep, Shapes, flatten
from qctrl.algos.rl.observations import observation_size
from qctrl.core.arrays import Array
from qctrl.core.registry import REGISTRIES
from qctrl.engine.engine import MOST_STATES
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem

if TYPE_CHECKING:
    import torch

# The most numbers that one batch of generated episodes may hold.
_BATCH_SIZE = 2**23
# The area of an envelope is interpolated between this many widths.
_WIDTHS = 129


@dataclass(frozen=True)
class Episodes:
    """Arrays of (steps, episodes, ...)."""

    observations: Array
    actions: Array
    """As sampled. The environment got them scaled and clipped, as `controls`."""
    controls: Array
    information: Array
    """The objective's, after each step or only after the last."""

    @property
    def pulses(self) -> Array:
        return np.ascontiguousarray(self.controls.swapaxes(0, 1))


class Actor:
    """Plays episodes with a `network`, and sees any later change to its weights or to `sigma`.

    The `centre` of the actions is one row, or a row for each step. With `by_area`, an action sets
    the area of a step's pulse, whatever its width. It sets the amplitude otherwise, and a learner
    then narrows its pulses just to be rid of its own noise.
    """

    def __init__(
        self,
        environment: Environment,
        network: RolloutStep,
        shrink: float,
        centre: Array,
        scale: Array,
        by_area: bool,
    ) -> None:
        self.environment = environment
        self._network = network
        self._shrink = float(shrink)
        self._centres = np.broadcast_to(centre, (environment.steps, len(scale)))
        self._outputs = np.array([np.ones_like(scale), scale, scale, *environment.problem.bounds])
        self.sigma = self._outputs[0]
        self._areas = _areas(environment.problem) if by_area else None
        if self._areas is not None:
            self._outputs[3:, : environment.problem.control_count] /= self._areas[1].min()

    def play(self, noise: Array, offsets: Array | None = None, every_step: bool = True) -> Episodes:
        """Episodes whose actions are the mean plus σ × `noise` (steps, episodes, outputs)."""
        from qctrl.algos.rl.kernels import sample_actions

        environment = self.environment
        memory = None
        actions = noise.astype(np.float32, order="C")
        observations, controls = [environment.reset(noise.shape[1], offsets)], []
        # States wait, as far as memory allows, so that the objective is called seldom.
        waiting, information = [], []
        problem = environment.problem
        is_box = problem.pulse.max_norm is None and not problem.pulse.zero_ends
        count, is_box = problem.control_count, is_box and self._areas is None
        most_waiting = MOST_STATES / environment.states.nbytes
        for step, action in enumerate(actions, 1):
            self._outputs[1] = self._centres[step - 1]
            outputs, memory = self._network(observations[-1], memory)
            row = sample_actions(outputs, self._shrink, self._outputs, action)
            if self._areas is not None:
                row[:, :count] /= np.interp(row[:, count:], *self._areas)
            controls.append(row if is_box else problem.confined(row[:, None], step - 1)[:, 0])
            observations.append(environment.advance(controls[-1]))
            if every_step or step == len(actions):
                waiting.append(environment.states)
            if len(waiting) >= most_waiting or step == len(actions):
                information.append(environment.information(np.array(waiting)))
                waiting.clear()
        return Episodes(
            np.array(observations[:-1]), actions, np.array(controls), np.concatenate(information)
        )


def _areas(problem: Problem) -> tuple[Array, Array] | None:
    """Widths, and the area of the envelope at each over that at the middle one."""
    if (limits := problem.pulse.width_range()) is None:
        return None
    widths, points = np.linspace(*limits, _WIDTHS), (np.arange(256) + 0.5) / 256
    areas = np.abs(problem.pulse.envelope(points, widths[:, None]) + 0 * widths[:, None]).mean(
        axis=1
    )
    return widths * problem.time.dt, np.maximum(areas / areas[_WIDTHS // 2], 1e-3)


def _biases(random: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """For each trial, more often small than up to about 1, and in about half of the outputs."""
    sizes = random.random((shape[0], 1)) ** 2 * (random.random(shape) < 0.5)
    return sizes * random.normal(size=shape)


@dataclass(frozen=True, eq=False, repr=False)
class FeedbackPolicy(Policy):
    """The result of A3C. It learns of the parameter only through the states that it is shown.

    Beside the weights, `tensors` holds `action_centre` and `action_scale`, which turn an action
    into a row of a pulse, and the standard deviation `action_sigma`. Where `design` counts
    `time_features`, it holds those too, and `action_centre` has a row for each step.
    """

    kind = "feedback"

    @cached_property
    def network(self) -> Network:
        """The architecture. Policies of format versions 1 and 2 name none, and are `mlp`."""
        return REGISTRIES["network"].build(self.design.get("architecture", "mlp"))

    @cached_property
    def sizes(self) -> NetworkSizes:
        """The sizes that the problem and the design call for."""
        layers = self.design["network"]
        observed = observation_size(self.problem, self.design["observation"])
        return NetworkSizes(
            inputs=observed + self.design.get("cues", 0),
            outputs=len(self.problem.columns) * (2 if layers["learns_sigma"] else 1),
            trunk=tuple(layers["trunk"]),
            head=tuple(layers["head"]),
        )

    @cached_property
    def _weight_shapes(self) -> Shapes:
        return self.network.weight_shapes(self.sizes)

    def tensor_shapes(self) -> Shapes:
        row = (len(self.problem.columns),)
        steps, time_features = self.problem.time.steps, self.design.get("cues", 0)
        shapes = self._weight_shapes | {
            f"action_{part}": row for part in ("centre", "scale", "sigma")
        }
        return shapes | (
            {"cues": (steps, time_features), "action_centre": (steps, *row)}
            if time_features
            else {}
        )

    def flat_weights(self) -> Array:
        """Return a copy of the network's weights as one vector."""
        return flatten(self.tensors, self._weight_shapes)

    def to_torch(self) -> torch.nn.Module:
        from qctrl.algos.rl import modules

        module = modules.built(self.network.build, self.sizes)
        return modules.with_weights(module, self.tensors)

    def actor(self, problem: Problem) -> Actor:
        """Return an actor that plays this policy on `problem`."""
        tensors = self.tensors
        actor = Actor(
            Environment(problem, self.design["observation"], tensors.get("cues")),
            self.network.rollout_step(self.sizes, self.flat_weights()),
            self.design["network"]["shrink"],
            tensors["action_centre"],
            tensors["action_scale"],
            self.design.get("by_area", False),
        )
        actor.sigma[:] = tensors["action_sigma"]
        return actor

    def best_pulses(self, problem: Problem, offsets: Array, trials: int, seed: int) -> Array:
        """The first trial is the mean action; the others are samples from the policy, each
        with its own lasting bias if the design has a `trial_bias`."""
        actor = self.actor(problem)
        environment = actor.environment
        steps = problem.time.steps
        outputs = len(problem.columns)
        each = steps * (self.sizes.inputs + 4 * outputs) + environment.realizations.size
        batch = max(8, _BATCH_SIZE // each)
        best = np.empty((len(offsets), steps, outputs))
        best_scores = np.full(len(offsets), -np.inf)
        random = np.random.default_rng(seed)
        for first in range(0, len(offsets) * trials, batch):
            point, trial = np.divmod(
                np.arange(first, min(first + batch, len(offsets) * trials)), trials
            )
            noise = random.standard_normal((steps, len(point), outputs), np.float32)
            if bias := self.design.get("trial_bias"):
                noise += bias * _biases(random, noise.shape[1:]) / actor.sigma
            noise[:, trial == 0] = 0
            episodes = actor.play(noise, offsets[point], every_step=False)
            pulses = episodes.pulses
            scores = episodes.information[-1] - environment.simulator.penalty(pulses)
            for index, pulse, score in zip(point, pulses, scores, strict=True):
                if score > best_scores[index]:
                    best[index], best_scores[index] = pulse, score
        return best
