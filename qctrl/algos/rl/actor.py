"""Rollouts of a policy: the network observes the simulated state and chooses each step."""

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
from qctrl.engine.engine import MAX_STATE_BYTES
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem

if TYPE_CHECKING:
    import torch

# The most numbers that one batch of generated episodes may hold.
_MAX_BATCH_NUMBERS = 2**23
# The area of an envelope is interpolated between this many widths.
_WIDTHS = 129


@dataclass(frozen=True)
class Episodes:
    """A batch of finished episodes. Each array is (steps, episodes, …)."""

    observations: Array
    actions: Array
    """The sampled actions. The environment got them scaled and clipped, as `controls`."""
    controls: Array
    information: Array
    """The objective's information, after each step or only after the last."""

    @property
    def pulses(self) -> Array:
        """The controls as pulses (episodes, steps, columns)."""
        return np.ascontiguousarray(self.controls.swapaxes(0, 1))


class Actor:
    """Plays episodes with a `network`, and sees any later change to its weights or to `sigma`.

    The `center` of the actions is one row, or a row for each step. With `by_area`, an action sets
    the area of a step's pulse, whatever its width. Otherwise it sets the amplitude, and a learner
    then narrows its pulses just to be rid of its exploration noise.
    """

    def __init__(
        self,
        environment: Environment,
        network: RolloutStep,
        shrink: float,
        center: Array,
        scale: Array,
        by_area: bool,
    ) -> None:
        self.environment = environment
        self._network = network
        self._shrink = float(shrink)
        self._centers = np.broadcast_to(center, (environment.steps, len(scale)))
        # The table of `sample_actions`: σ, the centre, the scale, and the lower and upper bounds.
        self._action_table = np.array(
            [np.ones_like(scale), scale, scale, *environment.problem.bounds]
        )
        self.sigma = self._action_table[0]
        self._areas = _envelope_areas(environment.problem) if by_area else None
        if self._areas is not None:
            self._action_table[3:, : environment.problem.control_count] /= self._areas[1].min()

    def play(self, noise: Array, offsets: Array | None = None, every_step: bool = True) -> Episodes:
        """Play episodes whose actions are the mean plus σ × `noise` (steps, episodes, outputs).

        `offsets` move the parameters. Without `every_step`, only the last step's information is
        computed.
        """
        from qctrl.algos.rl.kernels import sample_actions

        environment = self.environment
        memory = None
        actions = noise.astype(np.float32, order="C")
        observations = [environment.reset(noise.shape[1], offsets)]
        controls = []
        information = []
        # States wait, as far as memory allows, so that the objective is called seldom.
        waiting = []
        problem = environment.problem
        count = problem.control_count
        is_box = problem.pulse.max_norm is None and not problem.pulse.zero_ends
        is_clip_enough = is_box and self._areas is None
        max_waiting = MAX_STATE_BYTES / environment.states.nbytes
        for step, action in enumerate(actions, 1):
            self._action_table[1] = self._centers[step - 1]
            outputs, memory = self._network(observations[-1], memory)
            row = sample_actions(outputs, self._shrink, self._action_table, action)
            if self._areas is not None:
                row[:, :count] /= np.interp(row[:, count:], *self._areas)
            controls.append(
                row if is_clip_enough else problem.confined(row[:, None], step - 1)[:, 0]
            )
            observations.append(environment.advance(controls[-1]))
            if every_step or step == len(actions):
                waiting.append(environment.states)
            if len(waiting) >= max_waiting or step == len(actions):
                information.append(environment.information(np.array(waiting)))
                waiting.clear()
        return Episodes(
            np.array(observations[:-1]), actions, np.array(controls), np.concatenate(information)
        )


def _envelope_areas(problem: Problem) -> tuple[Array, Array] | None:
    """Return widths and the envelope's area at each, relative to the area at the middle width.

    Return None if the pulse shape has no free width.
    """
    if (limits := problem.pulse.width_range()) is None:
        return None
    widths = np.linspace(*limits, _WIDTHS)
    times = (np.arange(256) + 0.5) / 256
    envelopes = problem.pulse.envelope(times, widths[:, None])
    areas = np.abs(envelopes + np.zeros((_WIDTHS, 1))).mean(axis=1)
    return widths * problem.time.dt, np.maximum(areas / areas[_WIDTHS // 2], 1e-3)


def _trial_biases(random: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Return a random bias (trials, outputs) that each trial adds to all of its actions.

    About half of the outputs have one. Its size is up to about 1, but more often small.
    """
    sizes = random.random((shape[0], 1)) ** 2 * (random.random(shape) < 0.5)
    return sizes * random.normal(size=shape)


@dataclass(frozen=True, eq=False, repr=False)
class FeedbackPolicy(Policy):
    """The result of A3C. It learns of the parameter only through the states that it observes.

    Beside the weights, `tensors` holds `action_centre` and `action_scale`, which turn an action
    into
    a row of a pulse, and the standard deviation `action_sigma`. Any time features are the tensor
    "cues", and `design` has their number under that key. `action_centre` then has a row for each
    step.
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
        steps = self.problem.time.steps
        shapes = self._weight_shapes | {
            f"action_{part}": row for part in ("centre", "scale", "sigma")
        }
        if time_features := self.design.get("cues", 0):
            shapes |= {"cues": (steps, time_features), "action_centre": (steps, *row)}
        return shapes

    def flat_weights(self) -> Array:
        """Return a copy of the network's weights as one vector."""
        return flatten(self.tensors, self._weight_shapes)

    def to_torch(self) -> torch.nn.Module:
        from qctrl.algos.rl import modules

        module = modules.build_module(self.network.build, self.sizes)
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
        """Return the best of `trials` rollouts for each offset, as (offsets, steps, columns).

        The first trial plays the mean action. The others are samples from the policy, each with a
        constant bias of its own if the design has a `trial_bias`.
        """
        actor = self.actor(problem)
        environment = actor.environment
        steps = problem.time.steps
        outputs = len(problem.columns)
        numbers_per_episode = (
            steps * (self.sizes.inputs + 4 * outputs) + environment.realizations.size
        )
        batch = max(8, _MAX_BATCH_NUMBERS // numbers_per_episode)
        best = np.empty((len(offsets), steps, outputs))
        best_scores = np.full(len(offsets), -np.inf)
        random = np.random.default_rng(seed)
        for first in range(0, len(offsets) * trials, batch):
            point, trial = np.divmod(
                np.arange(first, min(first + batch, len(offsets) * trials)), trials
            )
            noise = random.standard_normal((steps, len(point), outputs), np.float32)
            if bias := self.design.get("trial_bias"):
                noise += bias * _trial_biases(random, noise.shape[1:]) / actor.sigma
            noise[:, trial == 0] = 0
            episodes = actor.play(noise, offsets[point], every_step=False)
            pulses = episodes.pulses
            scores = episodes.information[-1] - environment.simulator.penalty(pulses)
            for index, pulse, score in zip(point, pulses, scores, strict=True):
                if score > best_scores[index]:
                    best[index] = pulse
                    best_scores[index] = score
        return best
