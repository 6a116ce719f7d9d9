"""Noise models: the jumps of the Lindblad equation, and classical noise."""
