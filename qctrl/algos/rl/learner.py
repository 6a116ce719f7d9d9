"""One epoch of one worker, from top to bottom: play episodes, then update the global network.

With the return R, the value V, the advantage A = R − V and the entropy H, each step adds this to
the loss (Xu et al. 2019, Supplementary Methods):

    A3C:      (R − V)² − A log π − η H
    A3C+PPO:  (R − V)² − min(ν A, clip(ν, 1 − ε, 1 + ε) A) − η H,    where ν = π/π_old

A3C takes one step of RMSProp, whose statistics all workers share. A3C+PPO takes several steps of
each worker's own Adam.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus, softshrink
from torch.optim.adam import adam

from qctrl.algos.rl import kernels, modules
from qctrl.algos.rl.actor import Actor, Episodes
from qctrl.algos.rl.environment import Environment, gain_rewards, paper_rewards
from qctrl.algos.rl.plan import Plan, Report, SharedNetwork
from qctrl.algos.rl.settings import PPOSettings
from qctrl.core.arrays import Array
from qctrl.core.errors import TrainingError
from qctrl.problem.sampling import validation_simulator
from qctrl.problem.simulator import ROUGH_TOLERANCE

# Under classical noise, the best pulse of every so many epochs is scored on other realisations.
_VALIDATION_INTERVAL = 8
# π/π_old is held below e to this power.
_MAX_LOG_RATIO = 20
_RMSPROP_DECAY = 0.99


class Learner:
    """One worker: it plays episodes with a copy of the global network, and trains the latter."""

    def __init__(self, plan: Plan, shared: SharedNetwork) -> None:
        self.plan = plan
        self.settings = plan.settings
        self.shared = shared
        self.weights = shared.weights.copy()
        """The worker's copy of the global weights. The actor and the network both use it."""
        self.actor = Actor(
            Environment(plan.problem, plan.settings.observation, plan.time_features),
            plan.settings.network.rollout_step(plan.sizes, self.weights),
            plan.settings.shrink,
            plan.center,
            plan.scale,
            plan.settings.by_area,
        )
        module = modules.build_module(plan.settings.network.build, plan.sizes)
        self.network = modules.FlatModule(module, self.weights)
        self._is_sampled = plan.problem.dynamics.ensemble is not None
        self._validation_simulator = validation_simulator(plan.problem, plan.seed, ROUGH_TOLERANCE)

    def run_epoch(self, epoch: int, worker: int) -> Report:
        """Play one batch of episodes with the global weights, and learn from it."""
        stage = self.plan.stage(epoch)
        self.weights[:] = self.shared.weights
        self.actor.sigma[:] = stage.sigma(epoch)
        self.actor.environment.draw_noise(self.plan.seed, epoch)
        episodes = self.actor.play(self._exploration_noise(epoch))
        rewards, scores = self._rewards_and_scores(episodes)

        # Any last episode plays the mean action. Its pulse counts, but nothing is learnt from it.
        explored = np.s_[:, : self.plan.episodes]
        metrics = self._update(
            torch.from_numpy(np.ascontiguousarray(episodes.observations[explored])),
            torch.from_numpy(np.ascontiguousarray(episodes.actions[explored])),
            rewards[explored].copy(),
            self.settings.updates_per_epoch if stage.is_attempt else 1,
            stage.learning_rate(epoch),
            worker,
        )

        best_pulse = episodes.controls[:, scores.argmax()].copy()
        best_score = scores.max()
        if self._is_sampled:  # The few realisations of an epoch may flatter a pulse.
            is_due = epoch % _VALIDATION_INTERVAL == 0 or epoch < self.plan.workers
            best_score = (
                self._validation_simulator.score(best_pulse[None])[0] if is_due else -np.inf
            )
        mean_score = scores[: self.plan.episodes].mean()
        return Report(float(mean_score), float(best_score), best_pulse, metrics)

    def _update(
        self,
        observations: Tensor,
        actions: Tensor,
        rewards: Array,
        updates: int,
        rate: float,
        worker: int,
    ) -> dict[str, float]:
        """Take up to `updates` steps on the loss, and return the metrics of the last.

        All arrays are (steps, episodes, …).
        """
        settings = self.settings
        for update in range(updates):
            if update:
                self.weights[:] = self.shared.weights
            outputs, values, _ = self.network(observations)
            log_probability, entropy = self.log_probability_and_entropy(outputs, actions)

            if not update:
                old_log_probability = log_probability.detach()
                returns = torch.from_numpy(
                    kernels.returns(
                        rewards,
                        values.detach().contiguous().numpy(),
                        settings.discount,
                        settings.gae_lambda,
                    )
                )
            # As in the paper's Algorithm 1, each update takes the advantage from the new critic.
            advantage = returns - values
            value_loss = advantage.square()
            advantage = self._normalized(advantage.detach())

            kl_divergence = 0.0
            if isinstance(settings, PPOSettings):
                log_ratio = (log_probability - old_log_probability).clamp(max=_MAX_LOG_RATIO)
                ratio = log_ratio.exp()
                kl_divergence = (ratio.detach() - 1 - log_ratio.detach()).mean().item()
                if settings.max_kl is not None and kl_divergence > settings.max_kl:
                    break
                clipped_ratio = ratio.clamp(1 - settings.ppo_clip, 1 + settings.ppo_clip)
                policy_loss = -torch.minimum(ratio * advantage, clipped_ratio * advantage)
            else:
                policy_loss = -advantage * log_probability

            loss = value_loss + policy_loss - settings.entropy_weight * entropy
            self._step(self.network.gradient(loss.sum() / self.plan.episodes), rate, worker)
        return {
            "entropy": entropy.mean().item()
            + actions.shape[-1] * math.log(2 * math.pi * math.e) / 2,
            "value_loss": value_loss.mean().item(),
            "kl": kl_divergence,
        }

    def log_probability_and_entropy(
        self, outputs: Tensor, actions: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return log π of the `actions` and the entropy H, each up to a constant.

        The actor's `outputs` give a normal distribution of each action. With z = (a − μ)/σ,
        log π = −Σ (z²/2 + log σ) and H = Σ log σ.
        """
        if self.settings.sigma is None:
            mean, raw_sigma = outputs.chunk(2, dim=-1)
            sigma = softplus(raw_sigma) + kernels.MIN_SIGMA
        else:
            mean = outputs
            sigma = torch.from_numpy(self.actor.sigma).float()
        if self.settings.shrink:
            mean = softshrink(mean, self.settings.shrink)
        z = (actions - mean) / sigma
        entropy = sigma.log().sum(dim=-1)
        return -0.5 * (z * z).sum(dim=-1) - entropy, entropy

    def _normalized(self, advantage: Tensor) -> Tensor:
        """Return the advantages with zero mean in each step and unit spread, if that is asked for.

        What all episodes share in a step is the critic's error. At a small σ, that is most of it.
        """
        if not self.settings.normalize_advantages:
            return advantage
        if self.plan.episodes > 1:
            advantage = advantage - advantage.mean(dim=1, keepdim=True)
        return advantage / (advantage.std(correction=0) + 1e-8)

    def _step(self, gradient: Tensor, rate: float, worker: int) -> None:
        """Move the global weights against this worker's gradient, without a lock.

        The optimisers' state is in shared memory too, so torch's optimiser classes are not used.
        """
        norm = torch.linalg.vector_norm(gradient).item()
        if not math.isfinite(norm):
            raise TrainingError("the loss is not finite (NaN); try a smaller algo.learning_rate")
        if norm > self.settings.max_gradient_norm:
            gradient *= self.settings.max_gradient_norm / norm
        slot = 0 if self.settings.shares_optimizer else worker
        weights = torch.from_numpy(self.shared.weights)
        means, squares = torch.from_numpy(self.shared.moments[slot])
        steps_taken = torch.tensor(self.shared.updates[slot], dtype=torch.float32)
        self.shared.updates[slot] += 1
        if self.settings.shares_optimizer:
            # The mean square starts at 0, which would make the first steps too long.
            rate *= math.sqrt(1 - _RMSPROP_DECAY ** int(self.shared.updates[slot]))
            # RMSProp is written out, because the arguments of torch's function differ by version.
            squares.mul_(_RMSPROP_DECAY).addcmul_(gradient, gradient, value=1 - _RMSPROP_DECAY)
            weights.addcdiv_(gradient, squares.sqrt().add_(1e-8), value=-rate)
        else:
            adam(
                [weights], [gradient], [means], [squares], [], [steps_taken], foreach=False,
                lr=rate, beta1=0.9, beta2=0.999, eps=1e-8, weight_decay=0, amsgrad=False,
                maximize=False,
            )  # fmt: skip

    def _exploration_noise(self, epoch: int) -> Array:
        """Return standard normal noise (steps, episodes, actions) for this epoch."""
        plan = self.plan
        random = np.random.default_rng([plan.seed, 1, epoch])
        shape = plan.problem.time.steps, plan.episodes, len(plan.problem.columns)
        noise = random.standard_normal(shape, np.float32)
        if not self.settings.mirrored:
            return noise
        pairs = plan.episodes // 2
        noise[:, pairs : 2 * pairs] = -noise[:, :pairs]
        return np.concatenate([noise, np.zeros_like(noise[:, :1])], axis=1)

    def _rewards_and_scores(self, episodes: Episodes) -> tuple[Array, Array]:
        """Return the reward of each step (steps, episodes), and the score of each episode."""
        problem = self.plan.problem
        settings = self.settings
        references = self.actor.environment.references
        information = episodes.information
        amplitudes = episodes.pulses[..., : problem.control_count]
        penalties = problem.objective.step_penalties(amplitudes, problem.time.dt).T
        scores = information[-1] - penalties.sum(axis=0)
        if settings.reward == "paper":
            eta = settings.eta
            return paper_rewards(
                information, penalties, references, eta, settings.final_weight
            ), scores
        if self._is_sampled:
            # F comes and goes with each echo, which would drown what an action did.
            information[:-1] = 0
        return gain_rewards(information, penalties, references), scores
