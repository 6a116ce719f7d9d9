"""Operators, systems, noise, pulse shapes, Fisher information and its bound."""
