"""The decision process: a batch of episodes, each of which builds one pulse step by step."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qctrl.algos.base import scattered_pulses
from qctrl.algos.rl.observations import Observation, observer
from qctrl.core.arrays import Array
from qctrl.problem.problem import Problem
from qctrl.problem.sequences import baseline_sequences
from qctrl.problem.simulator import LEARNING_STREAM, ROUGH_TOLERANCE

# Under classical noise, an episode is the mean of this many realisations.
REALIZATIONS = 32


class Environment:
    """A batch of episodes, which all advance by one row of their pulse at a time.

    An observation is a float32 row for each episode, and ends in the step's `time_features`.
    """

    def __init__(
        self,
        problem: Problem,
        observation: Observation = "sensitivity",
        time_features: Array | None = None,
    ) -> None:
        self.problem = problem
        has_features = time_features is not None and time_features.size
        self._time_features = time_features if has_features else None
        self.draw_noise(0)
        # The scale of the rewards must not depend on the epoch in which it is first needed.
        self._first_simulator = self.simulator
        self.steps = problem.time.steps
        self._points = len(self.simulator.points)
        self._observer = observer(problem, observation)
        self.reset(1)

    def draw_noise(self, seed: int, *stream: int) -> None:
        """Draw new noise realisations for all the episodes to come, if there is classical noise."""
        rough = self.problem.simulator_at(ROUGH_TOLERANCE)
        self.simulator = rough.drawn(REALIZATIONS, seed, LEARNING_STREAM, *stream, matched=True)

    def reset(self, episodes: int, offsets: Array | None = None) -> Array:
        """Start `episodes` episodes, with the parameters moved by `offsets`, and observe them."""
        engine = self.simulator.engine
        self.step_count = 0
        self._played: list[Array] = []
        self._offsets = self.simulator.at_points(np.empty((episodes, 0)), offsets)[1]
        self.realizations = engine.start.repeat(
            episodes * self._points * engine.realizations, axis=0
        )
        self.states = engine.mean(self.realizations)
        return self.observe()

    def advance(self, controls: Array) -> Array:
        """Apply the `controls` (episodes, columns) for one step, and return the observations."""
        engine = self.simulator.engine
        self._played.append(controls.repeat(self._points, axis=0) if self._points > 1 else controls)
        self.realizations = engine.advance(self._played, self._offsets, self.realizations)
        self.states = engine.mean(self.realizations)
        self.step_count += 1
        return self.observe()

    def observe(self) -> Array:
        """Return the observations (episodes, inputs) of the present states."""
        observations = self._observer(
            self.states[self._points // 2 :: self._points], self.step_count
        )
        if self._time_features is None:
            return observations
        time_features = self._time_features[min(self.step_count, self.steps - 1)]
        return np.hstack(
            [observations, np.tile(time_features, (len(observations), 1))], dtype=np.float32
        )

    def information(self, states: Array) -> Array:
        """Return the objective's information (…, episodes) for `states` of one or many steps."""
        shaped = self.simulator.for_objective(states)
        return self.problem.objective.information(self.problem, shaped).reshape(
            *states.shape[:-3], -1
        )

    @cached_property
    def references(self) -> Array:
        """The information (steps,) after each step of the best sequence, or else without control.

        That is the paper's F₀. Where it is next to nothing, as for a probe that does not sense by
        itself,
        the mean over random pulses stands in, so that a reward can always be divided by it.
        """
        scattered = scattered_pulses(self.problem, 16, np.random.default_rng(0))
        baseline = [sequence.pulse for sequence in baseline_sequences(self.problem)[:1]] or [
            self.problem.no_control()
        ]
        pulses = np.concatenate([baseline, scattered])
        pulses, offsets = self.simulator.at_points(pulses, None)
        values = self._first_simulator.along(
            pulses, lambda states: self.information(states.swapaxes(0, 1)).T, offsets
        ).T
        of_baseline = values[:, 0]
        of_scattered = values[:, 1:].mean(axis=1)
        references = np.where(of_baseline > 1e-3 * of_scattered, of_baseline, of_scattered)
        largest = references.max() or 1.0
        return np.where(references > 1e-12 * largest, references, largest)


def gain_rewards(information: Array, penalties: Array, references: Array) -> Array:
    """Return the increase of the score in each step, as (steps, episodes), over the largest F₀.

    An episode's rewards thus add up to its scaled score.
    """
    return (np.diff(information, axis=0, prepend=0) - penalties) / references.max()


def paper_rewards(
    information: Array, penalties: Array, references: Array, eta: float, final_weight: float
) -> Array:
    """Return the paper's rewards (steps, episodes): (F − η F₀)/F₀, times C in the last step."""
    rewards = (information - penalties.cumsum(axis=0)) / references[:, None] - eta
    rewards[-1] *= final_weight
    return rewards
