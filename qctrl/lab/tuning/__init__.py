"""Tuning a pulse on a device, from its counts alone."""
