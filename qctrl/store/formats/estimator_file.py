"""Saves and loads an estimator: its problem, its source of pulses, and all its rounds."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from qctrl.core.arguments import checks_types
from qctrl.core.arrays import Array
from qctrl.core.reading import prefixing_errors, translating_parser_errors
from qctrl.lab.estimation.estimator import Estimator
from qctrl.lab.estimation.proposal import Proposal
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.quantum.measurement import Measurement
from qctrl.store.formats.policy_file import policy_header, rebuild_policy
from qctrl.store.formats.tensor_file import (
    check_no_counts_lost,
    load_tensors,
    save_tensors,
    with_prefix,
    without_prefix,
)

# Version 2 adds `adapt_time` and the `times`, and may hold a policy of version 2.
# Version 3 may hold a policy of version 3.
FORMAT_VERSION = 3


@checks_types("path", "estimator")
def save_estimator(path: str | os.PathLike[str], estimator: Estimator) -> None:
    """Write the estimator to one file, whole or not at all.

    Args:
        path: the file. Only an earlier save of the same experiment is replaced.
        estimator: the estimator to save. A proposal may still be waiting for its counts.
    """
    proposals = [proposal for proposal, _ in estimator.rounds]
    if estimator.pending:
        proposals.append(estimator.pending)
    tensors = {f"counts.{index}": counts for index, (_, counts) in enumerate(estimator.rounds)}
    check_no_counts_lost(Path(path), "estimator", FORMAT_VERSION, tensors)
    for index, proposal in enumerate(proposals):
        effects = (proposal.measurement.before_readout or proposal.measurement).effects
        tensors |= {
            f"pulse.{index}": proposal.pulse,
            f"effects.{index}": np.array([effects.real, effects.imag]),
        }
    header = {
        "problem": estimator.problem.spec(),
        "adapt_time": estimator.adapt_time,
        "times": [proposal.time for proposal in proposals],
        "shots": [proposal.shots for proposal in proposals],
    }
    if isinstance(source := estimator.source, Policy):
        header["policy"] = policy_header(source)
        tensors |= with_prefix("policy.", source.tensors)
    else:
        tensors["source"] = source
    save_tensors(Path(path), "estimator", FORMAT_VERSION, header, tensors)


@checks_types("path")
def load_estimator(path: str | os.PathLike[str]) -> Estimator:
    """Return the estimator as it was saved, with any proposal that was waiting for counts.

    Args:
        path: a file from `save_estimator`.
    """
    header, tensors = load_tensors(Path(path), "estimator", FORMAT_VERSION)
    policy = header.get("policy") and rebuild_policy(
        Path(path), header["policy"], without_prefix("policy.", tensors)
    )
    with prefixing_errors(path), translating_parser_errors("it is damaged"):
        return _rebuild_estimator(header, tensors, policy or tensors["source"])


def _rebuild_estimator(header: dict[str, Any], tensors: dict[str, Array], source: Any) -> Estimator:
    """Return the estimator that a file describes. `source` is its policy or its fixed pulse."""
    problem = Problem(**header["problem"])
    estimator = Estimator(problem, source, adapt_time=header.get("adapt_time", False))
    times = header.get("times", [problem.time.total] * len(header["shots"]))
    for index, shots in enumerate(header["shots"]):
        real, imaginary = tensors[f"effects.{index}"]
        proposal = Proposal(
            tensors[f"pulse.{index}"],
            problem.readout.applied(Measurement.of_effects(real + 1j * imaginary)),
            shots,
            times[index],
        )
        if f"counts.{index}" in tensors:
            estimator.rounds.append((proposal, tensors[f"counts.{index}"]))
        else:
            estimator.pending = proposal
    return estimator
