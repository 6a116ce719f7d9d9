"""Notes on defaults that follow the paper, and differ from what a textbook leads one to expect."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

TILTED_DEPHASING = (
    "The dephasing axis is tilted by 45° from z, as in the paper (noise.theta=pi/4). For the "
    "textbook's T₂, use noise.theta=0 or noise=relaxation."
)


def has_tilted_dephasing(noise: Mapping[str, Any]) -> bool:
    """Return whether the settings of a noise hold dephasing about the paper's default axis."""
    if noise.get("name") == "dephasing":
        return bool(noise["gamma"] and math.isclose(noise["theta"], math.pi / 4))
    return any(map(has_tilted_dephasing, noise.get("models", ())))
