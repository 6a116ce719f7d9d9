"""The standard sequences: π pulses timed to the signal, and the π/2 pulses that a shot needs."""

from qctrl.problem.sequences.selection import Kind, baseline_sequences, ranked_sequences
from qctrl.problem.sequences.sequence import PulseSequence
from qctrl.problem.sequences.signal import factorize_signal
from qctrl.problem.sequences.table import SequenceTable

__all__ = [
    "Kind",
    "PulseSequence",
    "SequenceTable",
    "baseline_sequences",
    "factorize_signal",
    "ranked_sequences",
]
