"""One epoch of one worker: play a batch of episodes, then update the global network.

A3C takes one step on the policy gradient, with RMSProp statistics shared by all workers. A3C+PPO
takes several on the clipped surrogate, with each worker's own Adam.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from qctrl.algos.rl import kernels
from qctrl.algos.rl.actor import Actor
from qctrl.algos.rl.backpropagation import Backpropagation
from qctrl.algos.rl.environment import Environment, gain_rewards, paper_rewards
from qctrl.algos.rl.schedule import Stage
from qctrl.algos.rl.training import Report
from qctrl.core.arrays import Array
from qctrl.core.errors import TrainingError
from qctrl.problem.sampling import judge
from qctrl.problem.simulator import ROUGH

if TYPE_CHECKING:
    from qctrl.algos.rl.training import Plan, Shared

_JUDGED_EVERY = 8

# π/π_old is held below e to this power.
_LARGEST_LOG_RATIO = 20


class Learner:
    def __init__(self, plan: Plan, shared: Shared) -> None:
        self.plan, self.settings, self.shared = plan, plan.settings, shared
        self.environment = Environment(plan.problem, plan.settings.observation, plan.cues)
        self._is_sampled = plan.problem.dynamics.ensemble is not None
        self._judge = judge(plan.problem, plan.seed, ROUGH)
        self.local = shared.weights.copy()
        self.actor = Actor(
            self.environment,
            plan.network,
            self.local,
            plan.centre,
            plan.scale,
            plan.settings.by_area,
        )
        self.passes = Backpropagation(plan.network, self.local)

    def run_epoch(self, epoch: int, worker: int) -> Report:
        plan, settings, environment = self.plan, self.settings, self.environment
        random = np.random.default_rng([plan.seed, 1, epoch])
        self.local[:] = self.shared.weights
        stage = plan.stage(epoch)
        self.actor.sigma[:] = stage.sigma(epoch)

        noise = random.standard_normal(
            (environment.steps, plan.episodes, plan.network.outputs), np.float32
        )
        if settings.mirrored:
            pairs = plan.episodes // 2
            noise[:, pairs : 2 * pairs] = -noise[:, :pairs]
        if settings.plays_mean:
            noise = np.concatenate([noise, np.zeros_like(noise[:, :1])], axis=1)
        environment.draw_noise(plan.seed, epoch)
        episodes = self.actor.play(noise)
        pulses = episodes.pulses
        information = episodes.information
        amplitudes = pulses[..., : plan.problem.control_count]
        penalties = plan.problem.objective.step_penalties(amplitudes, plan.problem.time.dt).T
        scores = information[-1] - penalties.sum(axis=0)
        if settings.reward == "gain":
            if self._is_sampled:
                # F comes and goes with each echo, which would drown what an action did.
                information[:-1] = 0
            rewards = gain_rewards(information, penalties, environment.references)
        else:
            rewards = paper_rewards(
                information, penalties, environment.references, settings.eta, settings.final_weight
            )

        explored = np.s_[:, : plan.episodes]
        observations, actions = (
            array[explored].reshape(-1, array.shape[2])
            for array in (episodes.observations, episodes.actions)
        )
        rewards = rewards[explored].copy()
        with np.errstate(all="ignore"):  # `_descend` reports what is not finite.
            metrics = self._update(observations, actions, rewards, stage, epoch, worker)
        best = scores.argmax()
        best_score = scores[best]
        if self._is_sampled:  # The few members of an epoch may flatter a pulse.
            is_due = epoch % _JUDGED_EVERY == 0 or epoch < plan.workers
            best_score = self._judge.score(pulses[best][None])[0] if is_due else -np.inf
        return Report(
            float(scores[: plan.episodes].mean()), float(best_score), pulses[best], metrics
        )

    def _update(
        self,
        observations: Array,
        actions: Array,
        rewards: Array,
        stage: Stage,
        epoch: int,
        worker: int,
    ) -> dict[str, float]:
        """The loss of a step is (R − V)² − the surrogate − the weighted entropy."""
        settings, shrink = self.settings, float(self.plan.network.shrink)
        for step in range(settings.updates_per_epoch if stage.is_attempt else 1):
            if step:
                self.local[:] = self.shared.weights
            outputs, values = self.passes.forward(observations)
            log_probability, entropy, of_log, of_entropy = kernels.log_probabilities(
                outputs, actions, shrink, self.actor.sigma
            )
            if not step:
                old_log_probability, old_values = log_probability, values.reshape(rewards.shape)
                advantage = kernels.advantages(
                    rewards, old_values.copy(), settings.discount, settings.gae_lambda
                )
                returns = (advantage + old_values).ravel()
            log_ratio = np.minimum(log_probability - old_log_probability, _LARGEST_LOG_RATIO)
            ratio = np.exp(log_ratio)
            divergence = float((ratio - 1 - log_ratio).mean())
            # As in the paper's Algorithm 1, each step measures the advantage by the current critic.
            surprise = returns - values
            if settings.has_strayed(divergence):
                break
            advantage = self._normalised(surprise.reshape(rewards.shape))
            slope = settings.surrogate_slope(ratio, advantage.ravel()).astype(np.float32)
            ascent = self.passes.backward(
                slope[:, None] * of_log + settings.entropy_weight * of_entropy, 2 * surprise
            )
            self._descend(ascent / -self.plan.episodes, stage.learning_rate(epoch), worker)
        return {
            "entropy": float(entropy.mean())
            + actions.shape[1] * math.log(2 * math.pi * math.e) / 2,
            "value_loss": float(np.square(surprise).mean()),
            "kl": divergence,
        }

    def _normalised(self, advantage: Array) -> Array:
        """What all episodes share in a step is the critic's error, and at a small σ nearly all."""
        if not self.settings.normalize_advantages:
            return advantage
        if self.plan.episodes > 1:
            advantage = advantage - advantage.mean(axis=1, keepdims=True)
        return advantage / (advantage.std() + 1e-8)

    def _descend(self, gradient: Array, rate: float, worker: int) -> None:
        """One step of the global weights against the local gradient of the loss."""
        norm = float(np.linalg.norm(gradient))
        if not math.isfinite(norm):
            raise TrainingError("the loss is not finite (NaN); try a smaller algo.learning_rate")
        if norm > self.settings.max_gradient_norm:
            gradient *= self.settings.max_gradient_norm / norm
        shared = self.shared
        slot = 0 if self.settings.shares_optimizer else worker
        shared.updates[slot] += 1
        means, squares = shared.moments[slot]
        if self.settings.shares_optimizer:
            kernels.rmsprop(shared.weights, gradient, squares, rate, int(shared.updates[slot]))
        else:
            kernels.adam(shared.weights, gradient, means, squares, rate, int(shared.updates[slot]))
