"""Fits a noise model to measured Rabi, Ramsey, echo and decoupling curves."""
