"""One epoch of one worker: play a batch of episodes, then update the global network.

A3C takes one step on the policy gradient, with RMSProp statistics shared by all workers. A3C+PPO
takes several on the clipped surrogate, with each worker's own Adam.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch.nn import functional

from qctrl.algos.rl import kernels
from qctrl.algos.rl.actor import Actor
from qctrl.algos.rl.environment import Environment, gain_rewards, paper_rewards
from qctrl.algos.rl.training import Report
from qctrl.core.arrays import Array
from qctrl.core.errors import TrainingError
from qctrl.problem.sampling import judge
from qctrl.problem.simulator import ROUGH

if TYPE_CHECKING:
    from qctrl.algos.rl.training import Plan, Shared

_JUDGED_EVERY = 8


@dataclass(frozen=True)
class _Evaluation:
    log_probability: torch.Tensor
    entropy: torch.Tensor
    value: torch.Tensor


class Learner:
    def __init__(self, plan: Plan, shared: Shared) -> None:
        self.plan, self.settings, self.shared = plan, plan.settings, shared
        self.environment = Environment(plan.problem, plan.settings.observation, plan.cues)
        self._is_sampled = plan.problem.dynamics.ensemble is not None
        self._judge = judge(plan.problem, plan.seed, ROUGH)
        # The local network: NumPy and torch views of one copy of the global weights.
        self.local = shared.weights.copy()
        self.actor = Actor(self.environment, plan.network, self.local, plan.centre, plan.scale)
        views = plan.network.views(self.local)
        self.weights = {
            name: torch.from_numpy(view).requires_grad_() for name, view in views.items()
        }

    def run_epoch(self, epoch: int, worker: int) -> Report:
        plan, settings, environment = self.plan, self.settings, self.environment
        random = np.random.default_rng([plan.seed, 1, epoch])
        self.local[:] = self.shared.weights
        self.actor.sigma[:] = plan.sigma(epoch)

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
        observations = torch.from_numpy(episodes.observations[explored]).flatten(0, 1)
        actions, rewards = (
            torch.from_numpy(episodes.actions[explored]).flatten(0, 1),
            rewards[explored].copy(),
        )
        with np.errstate(all="ignore"):  # `_descend` reports what is not finite.
            metrics = self._update(
                observations, actions, rewards, plan.learning_rate(epoch), worker
            )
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
        observations: torch.Tensor,
        actions: torch.Tensor,
        rewards: Array,
        rate: float,
        worker: int,
    ) -> dict[str, float]:
        settings = self.settings
        now = self.evaluate(observations, actions)
        old_log_probability = now.log_probability.detach()
        values = now.value.detach().numpy().reshape(rewards.shape)
        advantage = kernels.advantages(rewards, values, settings.discount, settings.gae_lambda)
        returns = torch.from_numpy(advantage + values).flatten()
        unit = float(advantage.std()) + 1e-8 if settings.normalize_advantages else 1.0

        divergence = 0.0
        for step in range(settings.updates_per_epoch):
            if step:
                self.local[:] = self.shared.weights
                now = self.evaluate(observations, actions)
            log_ratio = now.log_probability - old_log_probability
            divergence = float((log_ratio.detach().expm1() - log_ratio.detach()).mean())
            if settings.has_strayed(divergence):
                break
            # As in the paper's Algorithm 1, each step measures the advantage by the current critic.
            surprise = returns - now.value
            value_loss = surprise.square()
            # The entropy is subtracted from the loss, so that the term raises it.
            losses = value_loss - settings.surrogate(log_ratio, surprise.detach() / unit)
            loss = (losses - settings.entropy_weight * now.entropy).sum() / self.plan.episodes
            self._descend(loss, rate, worker)
        return {
            "entropy": float(now.entropy.detach().mean()),
            "value_loss": float(value_loss.detach().mean()),
            "kl": divergence,
        }

    def evaluate(self, observations: torch.Tensor, actions: torch.Tensor) -> _Evaluation:
        network, count = self.plan.network, self.plan.network.outputs
        features = observations
        for index in range(len(network.trunk)):
            features = self._layer(f"trunk.{index}", features).relu_()
        outputs = self._head("actor", features)
        mean, sigma = outputs, torch.from_numpy(self.actor.sigma).float()
        if network.learns_sigma:
            mean, sigma = outputs[:, :count], functional.softplus(outputs[:, count:]) + 1e-5
        if network.shrink:
            mean = functional.softshrink(mean, network.shrink)
        log_sigma = sigma.log().sum(-1)
        return _Evaluation(
            log_probability=-0.5 * ((actions - mean) / sigma).square().sum(-1) - log_sigma,
            entropy=log_sigma + count * (math.log(2 * math.pi) + 1) / 2,
            value=self._head("critic", features).squeeze(1),
        )

    def _head(self, part: str, x: torch.Tensor) -> torch.Tensor:
        depth = len(self.plan.network.head)
        for index in range(depth):
            x = self._layer(f"{part}.{index}", x).relu_()
        return self._layer(f"{part}.{depth}", x)

    def _layer(self, name: str, x: torch.Tensor) -> torch.Tensor:
        return torch.addmm(self.weights[f"{name}.bias"], x, self.weights[f"{name}.weight"])

    def _descend(self, loss: torch.Tensor, rate: float, worker: int) -> None:
        """One step of the global weights along the local gradient."""
        parts = torch.autograd.grad(loss, list(self.weights.values()))
        gradient = np.concatenate([part.numpy().ravel() for part in parts])
        norm = float(np.linalg.norm(gradient))
        if not math.isfinite(norm + float(loss.detach())):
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
