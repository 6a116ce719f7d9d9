"""The sensor: its system, noise, pulse shape and readout."""
