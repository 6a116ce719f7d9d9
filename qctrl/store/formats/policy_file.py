"""`policy.safetensors`: a trained network, with its design and its problem."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from qctrl.core.arguments import checks_types
from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.plugins import load_plugins
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.store.formats.tensor_file import load_tensors, save_tensors

# In version 2, a design may have `cues`, `by_area` and `trial_bias`; without them it is version 1.
# In version 3, it names its `architecture`; without that it is `mlp`.
FORMAT_VERSION = 3
POLICY_FILE = "policy.safetensors"


def policy_header(policy: Policy) -> dict[str, Any]:
    """Return the plain data that, together with its tensors, defines a policy."""
    return {"kind": policy.kind, "design": policy.design, "problem": policy.problem.spec()}


def save_policy(path: Path, policy: Policy) -> None:
    save_tensors(path, "policy", FORMAT_VERSION, policy_header(policy), policy.tensors)


@checks_types("path")
def load_policy(path: str | os.PathLike[str]) -> Policy:
    """Return a trained network, for use with `generate` or an `Estimator`.

    Args:
        path: a `policy.safetensors` file, or the run folder that holds one.
    """
    file = Path(path) / POLICY_FILE if Path(path).is_dir() else Path(path)
    if Path(path).is_dir() and not file.exists():
        raise InputError(
            f"{path} holds no trained network ({POLICY_FILE}); GRAPE does not make one"
        )
    return rebuild_policy(file, *load_tensors(file, "policy", FORMAT_VERSION))


def rebuild_policy(file: Path, header: dict[str, Any], tensors: dict[str, Array]) -> Policy:
    """Return the policy with this header and these tensors, after checking the tensors.

    `file` is only named in error messages.
    """
    load_plugins()
    kinds = {subclass.kind: subclass for subclass in Policy.__subclasses__()}
    try:
        problem = Problem(**header["problem"])
        policy = kinds[header["kind"]](problem, header["design"], tensors)
        shapes = policy.tensor_shapes()
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{file} is damaged, or needs a plugin: {error}") from None
    for name, shape in shapes.items():
        if (
            name not in tensors
            or tensors[name].shape != shape
            or not np.isfinite(tensors[name]).all()
        ):
            raise InputError(f"{file} is damaged: {name} must be finite and of shape {shape}")
    return policy
