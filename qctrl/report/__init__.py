"""Figures, pages and console output."""
