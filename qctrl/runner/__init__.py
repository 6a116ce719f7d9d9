"""Runs an algorithm, with its learning curve and its checkpoints."""
