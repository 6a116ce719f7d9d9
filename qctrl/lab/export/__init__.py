"""Turns a pulse into the files of an instrument, and simulates what those files will play."""

from qctrl.lab.export import awg, qua, qudi, zurich

__all__ = ["awg", "qua", "qudi", "zurich"]
