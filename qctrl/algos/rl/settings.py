"""The keys of A3C and A3C+PPO, with their tuned defaults and with those of the paper."""

from __future__ import annotations

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from qctrl.algos.base import FromPolicy
from qctrl.algos.rl.networks import AnyNetwork
from qctrl.algos.rl.observations import Observation
from qctrl.core.settings import Count, Fraction, NonNegative, Positive, PositiveCount, Settings

Widths = Annotated[tuple[Annotated[PositiveCount, Field(le=4096)], ...], Field(max_length=16)]


class A3CSettings(FromPolicy):
    """The keys of A3C, which A3C+PPO has too."""

    shares_optimizer: ClassVar[bool] = True
    usual_epochs: ClassVar[int] = 3250
    attempt_epochs: ClassVar[int] = 500
    may_change_on_resume = ("workers", "epochs")

    epochs: Count | None = None
    """Batches of episodes, over all workers. Default: a few thousand, by the problem's cost."""
    workers: Annotated[PositiveCount, Field(le=256)] | None = None
    """Worker processes. Default: one for each free core, up to 8. One worker repeats exactly."""
    episodes: Annotated[PositiveCount, Field(le=65_536)] | None = None
    """Episodes that a worker plays side by side in an epoch. Default: by the number of steps."""
    mirrored: bool = True
    """Play episodes in pairs with opposite noise, in which most errors of the critic cancel."""

    observation: Observation = "sensitivity"
    """`sensitivity`: the state, its derivative and the time. `density`: ρ, as in the paper."""
    reward: Literal["gain", "paper"] = "gain"
    """`gain`: the increase of F in the step. `paper`: (F − η F₀)/F₀, times C in the last step."""
    eta: Positive = 1.001
    """η of the paper's reward."""
    final_weight: Positive = 10.0
    """C of the paper's reward."""
    action_unit: Literal["natural", "paper"] = "natural"
    """An action of 1 is the natural scale of the grid, or a quarter of the bound."""
    by_area: bool = True
    """For a shape with a free width, an action sets a step's area, and not its amplitude."""

    network: AnyNetwork = Field(default="mlp", validate_default=True)
    """`mlp`, `gru` or a plugin's. Give its keys as in {name:gru,memory:64}."""
    trunk: Widths = ()
    """Hidden layers that the actor and the critic share."""
    head: Widths = (64, 64)
    """Hidden layers of the actor, and of the critic."""
    shrink: NonNegative = 0.0
    """λ of the SoftShrink on the mean."""
    initial_weights: Literal["scaled", "paper"] = "scaled"
    """`scaled`: He's. `paper`: N(0, 0.01²), with biases of 1."""
    sigma: tuple[Positive, Positive] | None = (1.5, 0.4)
    """σ of the actions at the start and at the end. With null, the network learns it."""
    attempts: PositiveCount | None = None
    """Trainings from fresh weights, which share the epochs. Default: as many as those allow."""
    finest_sigma: Positive | None = 0.01
    """The best attempt is fine-tuned while σ falls on to this. With null, it is not."""
    trial_bias: NonNegative = 1.5
    """The size of a bias that each generated trial adds to all of its actions."""

    learning_rate: Positive = 1e-3
    """The rate at the start of the first attempt. Later stages take three times as much."""
    final_rate_fraction: Fraction = 0.02
    """The learning rate falls linearly to this fraction."""
    discount: Fraction = 1.0
    """α, by which a reward counts less for each step that it lies ahead."""
    gae_lambda: Fraction = 1.0
    """λ of generalised advantage estimation. Below 1, the errors of the critic bias the policy."""
    normalize_advantages: bool = True
    """Centre the advantages of each step, and divide them by their spread."""
    entropy_weight: NonNegative = 0.0
    """The weight of the policy's entropy, which is added to what the actor maximises."""
    max_gradient_norm: Positive = 40.0
    """A longer gradient is shortened to this."""

    @property
    def updates_per_epoch(self) -> int:
        return 1


class PPOSettings(A3CSettings):
    """The further keys of A3C+PPO."""

    shares_optimizer = False
    usual_epochs = 1950
    attempt_epochs = 200

    ppo_steps: PositiveCount = 4
    """The most updates from one batch of episodes."""
    ppo_clip: Positive = 0.2
    """ε: an action gains nothing by becoming more than this share likelier."""
    max_kl: Positive | None = 0.05
    """An epoch's steps end early once the policy is this far from the one that played."""

    @property
    def updates_per_epoch(self) -> int:
        return self.ppo_steps


class PaperSettings(Settings):
    """The defaults of the paper's Supplementary Methods, and its authors' initial weights."""

    epochs: Count | None = 14_000
    workers: Annotated[PositiveCount, Field(le=256)] | None = 8
    episodes: Annotated[PositiveCount, Field(le=65_536)] | None = 1
    mirrored: bool = False
    observation: Observation = "density"
    reward: Literal["gain", "paper"] = "paper"
    action_unit: Literal["natural", "paper"] = "paper"
    trunk: Widths = (200, 200, 200, 200)
    head: Widths = (200,)
    shrink: NonNegative = 0.25
    initial_weights: Literal["scaled", "paper"] = "paper"
    sigma: tuple[Positive, Positive] | None = None
    attempts: PositiveCount | None = 1
    by_area: bool = False
    trial_bias: NonNegative = 0.0
    final_rate_fraction: Fraction = 1.0
    normalize_advantages: bool = False
