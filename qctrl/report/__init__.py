"""Plots, report pages and console output."""
