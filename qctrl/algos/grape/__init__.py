"""GRAPE, gradient ascent pulse engineering."""
