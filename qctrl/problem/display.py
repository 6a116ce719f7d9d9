"""Plots and tables belong to `report`, a layer above. It puts its functions here as qctrl loads."""

from collections.abc import Callable
from typing import Any

VIEWS: dict[str, Callable[..., Any]] = {}
