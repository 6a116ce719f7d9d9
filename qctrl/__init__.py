"""Control pulses that maximise the Fisher information of noisy quantum sensors.

Examples:
    >>> import qctrl
    >>> problem = qctrl.Problem(noise=qctrl.Emission(), time=qctrl.Time(dt=1, total=20))
    >>> round(qctrl.optimize(problem, "grape").qfi_per_time, 2)
    5.12

The names in `__all__` are the public interface; everything else is private.
"""

from qctrl.algos.base import Algorithm, Context, Progress
from qctrl.algos.rl.networks import Network
from qctrl.api import (
    evaluate,
    export,
    fit,
    generate,
    gym_environment,
    load_problem,
    optimize,
    score_and_gradient,
    torch_score,
)
from qctrl.core.errors import InputError, TrainingError
from qctrl.core.registry import register
from qctrl.core.version import VERSION
from qctrl.lab.estimation.estimator import Estimator
from qctrl.lab.export.exporting import Export
from qctrl.lab.export.instrument import Instrument, SampleFormat
from qctrl.lab.export.waveform import Waveform
from qctrl.lab.fitting.result import Fit
from qctrl.lab.fitting.scan import Scan
from qctrl.lab.fitting.scan_file import load_scan
from qctrl.lab.tuning.tuner import Tuner
from qctrl.model.grids import Time
from qctrl.model.noise.base import ClassicalNoise, CustomNoise, Jump, Noise
from qctrl.model.noise.classical import OrnsteinUhlenbeck, SpectralLine, Static
from qctrl.model.noise.lindblad import Dephasing, Emission, Relaxation
from qctrl.model.noise.non_gaussian import Discrete, Lorentzian, Telegraph
from qctrl.model.noise.spectrum import Spectrum
from qctrl.model.pulses import Blackman, Gaussian, PulseShape, Square
from qctrl.model.readout import Readout
from qctrl.model.spins import Spins
from qctrl.model.systems import CustomSystem, Qubit, System
from qctrl.parsing.quantities import Quantity
from qctrl.problem.objectives.base import Objective
from qctrl.problem.policy import Policy
from qctrl.problem.problem import Problem
from qctrl.problem.result import Result
from qctrl.problem.sequence_result import SequenceResult
from qctrl.problem.sequences.table import SequenceTable
from qctrl.store.formats.estimator_file import load_estimator, save_estimator
from qctrl.store.formats.fit_file import load_fit, save_fit
from qctrl.store.formats.policy_file import load_policy
from qctrl.store.formats.pulse_file import load_pulse
from qctrl.store.formats.run_folder import load_result, save_result
from qctrl.store.formats.tuner_file import load_tuner, save_tuner
from qctrl.store.results_table import load_table

__version__ = VERSION

__all__ = [
    "Algorithm",
    "Blackman",
    "ClassicalNoise",
    "Context",
    "CustomNoise",
    "CustomSystem",
    "Dephasing",
    "Discrete",
    "Emission",
    "Estimator",
    "Export",
    "Fit",
    "Gaussian",
    "InputError",
    "Instrument",
    "Jump",
    "Lorentzian",
    "Network",
    "Noise",
    "Objective",
    "OrnsteinUhlenbeck",
    "Policy",
    "Problem",
    "Progress",
    "PulseShape",
    "Quantity",
    "Qubit",
    "Readout",
    "Relaxation",
    "Result",
    "SampleFormat",
    "Scan",
    "SequenceResult",
    "SequenceTable",
    "SpectralLine",
    "Spectrum",
    "Spins",
    "Square",
    "Static",
    "System",
    "Telegraph",
    "Time",
    "TrainingError",
    "Tuner",
    "Waveform",
    "evaluate",
    "export",
    "fit",
    "generate",
    "gym_environment",
    "load_estimator",
    "load_fit",
    "load_policy",
    "load_problem",
    "load_pulse",
    "load_result",
    "load_scan",
    "load_table",
    "load_tuner",
    "optimize",
    "register",
    "save_estimator",
    "save_fit",
    "save_result",
    "save_tuner",
    "score_and_gradient",
    "torch_score",
]
