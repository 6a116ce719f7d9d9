"""Refuses, before any training, a plugin's module or a trained network that does not fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from qctrl.algos.rl.actor import FeedbackPolicy
from qctrl.algos.rl.networks import GRU, MLP, Network, NetworkSizes
from qctrl.algos.rl.plan import Plan
from qctrl.core.errors import InputError, brief, cause_with_type
from qctrl.core.registry import REGISTRIES, name_of
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem

# A policy stores these beside the weights.
_RESERVED_NAMES = {"action_centre", "action_scale", "action_sigma", "cues"}


def check_module(network: Network, sizes: NetworkSizes) -> None:
    """Raise InputError unless a plugin's module takes and returns what `Network.build` promises."""
    if type(network) in (MLP, GRU):
        return
    key = f"algo.network={name_of(network)}"
    if type(network) not in REGISTRIES["network"].classes.values():
        raise InputError(f"{key} must be registered with qctrl.register, so that it can be stored")
    import torch

    from qctrl.algos.rl import modules

    observations = torch.linspace(-1, 1, 6 * sizes.inputs, dtype=torch.float32).view(3, 2, -1)
    try:
        network.weight_shapes(sizes)
        module = modules.build_module(network.build, sizes)
        with torch.no_grad():
            outputs, values, _ = module(observations, None)
            first, _, memory = module(observations[:1], None)
            rest, _, _ = module(observations[1:], memory)
        shapes = tuple(outputs.shape), tuple(values.shape)
    except Exception as error:
        raise InputError(
            f"{key} must build a torch.nn.Module whose forward(observations, memory) returns "
            f"(outputs, values, memory), but that failed: {cause_with_type(error)}"
        ) from None
    if shapes != ((3, 2, sizes.outputs), (3, 2)):
        raise InputError(
            f"{key} must return outputs (steps, episodes, {sizes.outputs}) and values "
            f"(steps, episodes), but for 3 steps of 2 episodes it gave {shapes[0]} and {shapes[1]}"
        )
    if not torch.allclose(torch.cat([first, rest]), outputs, rtol=1e-3, atol=1e-4):
        raise InputError(
            f"{key} must give the same outputs step by step as for a whole episode; it may depend "
            "on other steps only through the memory that it returns"
        )
    if not any(parameter.requires_grad for parameter in module.parameters()):
        raise InputError(f"{key} must have parameters to train, but has none")
    for name, weight in modules.named_weights(module).items():
        if not weight.isfinite().all():
            raise InputError(f"{key} must have finite parameters and buffers, but {name} is not")
    if taken := _RESERVED_NAMES & modules.named_weights(module).keys():
        raise InputError(f"{key} must not name a weight {min(taken)}, which a policy uses itself")


def check_initial_policy(plan: Plan, policy: Policy) -> None:
    """Raise InputError unless the network of `policy` can go on learning under this `plan`."""
    if not isinstance(policy, FeedbackPolicy):
        raise InputError(
            f"algo.init_policy is a {policy.kind} policy, but algo={name_of(plan.settings)} needs "
            "one that A3C or A3C+PPO trained"
        )
    policy.check_fits(
        plan.problem, "the network of algo.init_policy", any_time_grid="cues" not in policy.design
    )
    wanted = _defining_settings(plan.design, plan.problem)
    trained = _defining_settings(policy.design, policy.problem)
    for key, value in wanted.items():
        if value != trained[key]:
            raise InputError(
                f"{key}={brief(value)} does not fit the network of algo.init_policy, which was "
                f"trained with {key}={brief(trained[key])}"
            )


def _defining_settings(design: Any, problem: Problem) -> dict[str, Any]:
    """Return the settings that decide what a network's weights mean, by their keys."""
    architecture = dict(design.get("architecture", {"name": "mlp"}))
    network = design["network"]
    has_widths = problem.pulse.width_range() is not None
    return {
        "algo.network": architecture.pop("name"),
        **{f"algo.network.{key}": value for key, value in architecture.items()},
        "algo.observation": design["observation"],
        "algo.trunk": np.array(network["trunk"], int).tolist(),
        "algo.head": np.array(network["head"], int).tolist(),
        "algo.shrink": network["shrink"],
        "algo.sigma": "null" if network["learns_sigma"] else "a pair of numbers",
        "algo.by_area": has_widths and design.get("by_area", False),
    }
