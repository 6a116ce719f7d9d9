"""The quantum and the classical Fisher information, and the bounds for several parameters."""
