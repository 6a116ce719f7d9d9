"""Turns a pulse into the files of an instrument, and simulates what those files will play."""

from qctrl.lab.export import awg, pulse_streamer, qua, qudi, zurich

__all__ = ["awg", "pulse_streamer", "qua", "qudi", "zurich"]
