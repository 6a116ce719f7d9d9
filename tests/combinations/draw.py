"""Random small problems, each written once for qctrl and once for the reference solver.

The reference works in units in which T is of order one. For qctrl, every time is multiplied by a
random `unit` and every frequency is divided by it. Half of the cases have a `units.time`, and give
most of these as quantities in other units. A new feature belongs in one of these draws.
"""

from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.stats import poisson, unitary_group

import qctrl
from tests.combinations.solver import ClassicalNoise, Sensor, ladder_of, tones

X = np.array([[0, 1], [1, 0]], complex)
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1.0 + 0j, -1])
QUBIT_JUMPS = ["dephasing", "emission", "relaxation"]
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


@dataclass
class Case:
    """A problem and a pulse, with all that the reference needs to score them."""

    unit: float
    steps: int
    sensor: Sensor = None
    unknowns: list[str] = field(default_factory=list)
    pulse: np.ndarray = None
    objective: str = "qfi"
    effects: np.ndarray | None = None
    weights: np.ndarray | None = None
    worst_case: bool = False
    penalties: tuple[float, float] = (0.0, 0.0)
    half_width: float = 0.0
    overhead: float = 0.0
    settings: dict = field(default_factory=dict)
    features: list[str] = field(default_factory=list)

    @property
    def total(self):
        return self.steps * self.sensor.dt

    @property
    def column_units(self):
        """The factor by which each column of a pulse is larger for qctrl."""
        is_amplitude = np.arange(self.pulse.shape[1]) < len(self.sensor.controls)
        return np.where(is_amplitude, 1 / self.unit, self.unit)

    def problem(self, **changes):
        return qctrl.Problem(**(self.settings | changes))


def draw_case(seed, classical_noise=None):
    """Return the case of this seed. By default, a third of the cases have classical noise."""
    draw = _Draw(seed)
    has_classical_noise = draw.random.random() < 1 / 3
    if classical_noise is not None:
        has_classical_noise = classical_noise
    draw.system(max_levels=4 if has_classical_noise else 9)
    draw.pulse()
    draw.jumps()
    if has_classical_noise:
        draw.classical_noise()
    draw.objective()
    draw.case.settings["noise"] = {"name": "combined", "models": draw.noises}
    return draw.case


class _Draw:
    def __init__(self, seed):
        self.random = np.random.default_rng([seed, 1904_11298])
        self.unit = float(self.random.choice([1, 1, 37, 1e-6, 2e9]))
        self.case = Case(
            self.unit, int(self.random.integers(1, 5)), features=[f"unit {self.unit:g}"]
        )
        self.dt = float(self.random.uniform(0.3, 1))
        self.total = self.dt * self.case.steps
        self.noises = []
        self.noise_names = set()
        # Units have their own stream, so that a seed's physics does not depend on them.
        self.unit_random = np.random.default_rng([seed, 22])
        self.seconds = None
        if self.unit_random.random() < 0.5:
            name = str(self.unit_random.choice(list(SECONDS)))
            self.seconds = SECONDS[name]
            self.case.settings["units"] = {"time": name}
            self.case.features.append(f"quantities in {name}")

    def quantity(self, value, power, sizes):
        """Return a reference value of dimension time^`power` for qctrl, perhaps with a unit.

        `sizes` holds the units to choose from, with their sizes in SI units.
        """
        value = float(value * self.unit**power)
        if self.seconds is None or self.unit_random.random() < 0.2:
            return value
        name = str(self.unit_random.choice(list(sizes)))
        return f"{value * self.seconds**power / sizes[name]!r}{name}"

    def time(self, value):
        return self.quantity(value, 1, SECONDS)

    def angular(self, value):
        return self.quantity(value, -1, {"kHz": 2e3 * np.pi, "GHz": 2e9 * np.pi, "rad/us": 1e6})

    def rate(self, value):
        return self.quantity(value, -1, {"/s": 1.0, "/us": 1e6})

    def angle(self, value):
        return self.quantity(value, 0, {"deg": np.pi / 180, "rad": 1.0})

    def choose(self, *options):
        chosen = options[self.random.integers(len(options))]
        self.case.features.append(chosen)
        return chosen

    def matrix(self, levels):
        return self.random.normal(size=(levels, levels, 2)) @ [1, 1j]

    def hermitian(self):
        """Return an operator whose eigenvalues span 1."""
        matrix = self.matrix(self.levels)
        matrix = matrix + matrix.conj().T
        return matrix / np.ptp(np.linalg.eigvalsh(matrix))

    def probe(self):
        """Return the probe as qctrl takes it, and as a density matrix."""
        square_root = self.matrix(self.levels)
        is_pure = self.choose("pure probe", "pure probe", "mixed probe") == "pure probe"
        if is_pure:
            square_root = square_root[:, :1]
        rho = square_root @ square_root.conj().T / np.linalg.norm(square_root) ** 2
        return square_root[:, 0] if is_pure else rho, rho

    def system(self, max_levels):
        sizes = [size for size in (*[2] * 12, 3, 3, 3, 4, 4, 5, 8, 9) if size <= max_levels]
        self.levels = int(self.choose(*(f"{size} levels" for size in sizes)).split()[0])
        given_probe, rho = self.probe()
        value = float(self.random.uniform(-1.5, 1.5))
        if self.levels == 2 and self.choose("built-in qubit", "custom qubit") == "built-in qubit":
            axes = list(self.random.permutation(["x", "y", "z"])[: self.random.integers(1, 4)])
            controls = {str(axis): {"x": X, "y": Y, "z": Z}[axis] for axis in axes}
            system = qctrl.Qubit(
                omega=self.angular(value), controls=list(controls), probe=given_probe
            )
            parameters = {"omega": value}
            terms = [(Z / 2, lambda t, theta: theta["omega"])]
        else:
            controls = {f"c{k}": 2 * self.hermitian() for k in range(self.random.integers(1, 4))}
            keys, parameters, terms = self.hamiltonian(value)
            system = qctrl.CustomSystem(controls=controls, probe=given_probe, **keys)

        def hamiltonian(t, theta):
            ones = np.ones(len(next(iter(theta.values()))))
            return sum(np.multiply.outer(ones * factor(t, theta), one) for one, factor in terms)

        self.control_names = list(controls)
        self.case.sensor = Sensor(self.dt, rho, parameters, hamiltonian, list(controls.values()))
        self.case.overhead = float(self.random.choice([0, 1.5]))
        self.case.settings["system"] = system
        self.case.settings["time"] = {
            "dt": self.time(self.dt),
            "total": self.time(self.total),
            "overhead": self.time(self.case.overhead),
        }

    def hamiltonian(self, value):
        """Return the keys of a custom system, its parameters, and its terms for the reference."""
        unit = self.unit
        drift, generator, second = (self.hermitian() for _ in range(3))
        drift = drift * self.random.choice([0.3, 2, 12])
        frequency, phase, other = self.random.uniform([0.5, 0, -1], [6, 6, 1]).tolist()
        parameters = {"a": value, "b": other}
        given = {
            "a": {"value": self.angular(value)},
            "b": {"value": self.angular(other), "generator": second},
        }
        drifts = [{"operator": drift / unit}]
        terms = [(drift, lambda t, theta: 1), (second, lambda t, theta: theta["b"])]
        signal = self.choose("constant signal", "cosine", "waveform", "function", "frequency")
        if signal == "constant signal":
            given["a"]["generator"] = generator
            terms.append((generator, lambda t, theta: theta["a"]))
        elif signal == "frequency":
            drifts.append({"operator": generator / unit, "coefficient": f"sin(a*t + {phase})"})
            terms.append((generator, lambda t, theta: np.sin(theta["a"] * t + phase)))
        else:
            times = np.linspace(0, self.total, 12)
            samples = self.random.normal(size=12)
            spline = CubicSpline(times, samples)
            shape = spline if signal == "waveform" else lambda t: np.cos(frequency * t + phase)
            coefficient = {
                "cosine": f"cos({self.angular(frequency)}*t + {self.angle(phase)})",
                "waveform": np.column_stack([times * unit, samples]),
                "function": lambda t: shape(t / unit),
            }[signal]
            given["a"]["generator"] = {"operator": generator, "coefficient": coefficient}
            terms.append((generator, lambda t, theta: theta["a"] * shape(t)))
        if self.choose("steady drift", "steady drift", "decaying drift") == "decaying drift":
            decaying = 3 * self.hermitian()
            drifts.append({"operator": decaying / unit, "coefficient": f"exp(-t/{self.time(1)})"})
            terms.append((decaying, lambda t, theta: np.exp(-t)))
        return {"drift": drifts, "parameters": given}, parameters, terms

    def pulse(self):
        sensor = self.case.sensor
        size = self.case.steps, len(sensor.controls)
        self.amplitude = float(self.random.choice([0.3, 1.5, 5]))
        pulse = self.random.uniform(-self.amplitude, self.amplitude, size)
        is_within = self.choose("within the bounds", "beyond the bounds") == "within the bounds"
        shape = self.choose("square", "square", "gaussian", "blackman")
        keys = {
            "name": shape,
            "max_amplitude": self.angular(self.amplitude * (1 if is_within else 0.02)),
        }
        if shape == "gaussian":
            pulse = np.hstack([pulse, self.dt * self.random.uniform(0.1, 1.5, size)])
            sensor.envelope = lambda s, widths: np.exp(-(((s - 0.5) * self.dt / widths) ** 2))
        if shape == "blackman":
            sensor.envelope = lambda s, _: np.dot(
                [0.42, -0.5, 0.08], np.cos(2 * np.pi * s * np.arange(3))
            )
        line = self.choose("no filter", "no filter", "bandwidth", "response")
        if line == "bandwidth":
            sensor.bandwidth = float(self.random.uniform(1, 15))
            keys["bandwidth"] = self.angular(sensor.bandwidth)
        if line == "response":
            times = np.cumsum(self.random.uniform(0.05, 0.3, 4))
            sensor.response = np.column_stack([times, [0, 1, self.random.uniform(-0.2, 1), 0]])
            keys["response"] = sensor.response * [self.unit, 1]
        self.case.pulse = pulse
        self.case.settings["pulse"] = keys

    def jumps(self):
        """Each jump has the rate of a named parameter, which may become an unknown."""
        qubits = {2: 1, 4: 2, 8: 3}.get(self.levels, 0)
        kinds = ["no jumps", "no jumps", "custom jump", *QUBIT_JUMPS * bool(qubits)]
        kind = self.choose(*kinds)
        if kind == "no jumps":
            return
        rate, theta, phi = self.random.uniform([0.02, 0, 0], [0.6 / self.total, 3, 6]).tolist()

        def on_each_qubit(operator):
            return [
                reduce(np.kron, [operator if q == k else np.eye(2) for q in range(qubits)])
                for k in range(qubits)
            ]

        fixed_rates = []
        if kind == "dephasing":
            axis = np.sin(theta) * (np.cos(phi) * X + np.sin(phi) * Y) + np.cos(theta) * Z
            name = "gamma"
            jumps = on_each_qubit(axis / np.sqrt(2))
            self.noises.append(
                qctrl.Dephasing(gamma=self.rate(rate), theta=self.angle(theta), phi=self.angle(phi))
            )
        elif kind == "emission":
            name = "gamma_plus"
            jumps = on_each_qubit((X + 1j * Y) / 2)
            self.noises.append(qctrl.Emission(gamma_plus=self.rate(rate)))
        elif kind == "relaxation":
            name = "relaxation.gamma_phi"
            decay = float(self.random.uniform(0.02, 0.6)) / self.total
            jumps = on_each_qubit(Z / np.sqrt(2)) + on_each_qubit((X + 1j * Y) / 2)
            fixed_rates = [decay] * qubits
            times = {"t1": self.time(1 / decay), "t2": self.time(1 / (rate + decay / 2))}
            self.noises.append(qctrl.Relaxation(**times))
        else:
            name = "loss"
            jumps = [self.matrix(self.levels) / self.levels]
            jump = {"operator": jumps[0], "rate": self.rate(rate), "name": name}
            self.noises.append(qctrl.CustomNoise(jumps=[jump]))
        self.noise_names.add(name)
        self.case.sensor.parameters[name] = rate
        self.case.sensor.jumps = jumps
        self.case.sensor.rates = lambda theta: (
            [theta[name]] * (len(jumps) - len(fixed_rates)) + fixed_rates
        )

    def classical_noise(self):
        kinds = ["static", "ornstein_uhlenbeck", "fast bath", "tone", "spectral_line", "spectrum"]
        self.add_classical_noise(self.choose(*kinds, "telegraph", "discrete"), "first")
        if self.choose("one classical noise", "two classical noises") == "two classical noises":
            self.add_classical_noise(
                self.choose("static", "ornstein_uhlenbeck", "telegraph", "discrete"), "second"
            )
        self.case.settings["sampling"] = {"error": 0.02}

    def add_classical_noise(self, kind, label):
        unit = self.unit
        sigma = float(self.random.uniform(0.1, 0.9)) / self.total
        if self.choose("noise on an operator", "noise on controls") == "noise on controls":
            controls = self.case.sensor.controls
            chosen = sorted(self.random.permutation(len(controls))[: self.random.integers(1, 3)])
            sigma /= 2 * self.amplitude * len(chosen)
            target = {"controls": chosen}
            keys = {"controls": [self.control_names[k] for k in chosen]}
            scale = 1.0
            strength = float
        else:
            target = keys = {"operator": self.hermitian()}
            scale = 1 / unit
            strength = self.angular
        center, width = (self.random.uniform([0, 0.1], [8, 1]) / self.total).tolist()
        decay = 0.0
        keys = keys | {"label": label}
        if kind == "telegraph":
            decay = float(self.random.choice([0.02, 1, 10])) / self.total
            flips = {"amplitude": strength(sigma), "rate": self.rate(decay / 2)}
            self.noises.append(qctrl.Telegraph(**flips, **keys))
            modes = lambda t: np.array([sigma])  # noqa: E731
            target = target | {"ladder": X.real}
        elif kind == "discrete":
            values = self.random.uniform(-2, 2, 3)
            weights = self.random.dirichlet(np.ones(3))
            self.noises.append(
                qctrl.Discrete(
                    values=[*map(strength, values * sigma)], weights=list(weights), **keys
                )
            )
            modes = lambda t: np.array([sigma])  # noqa: E731
            target = target | {"ladder": ladder_of(values, weights)}
        elif kind == "static":
            self.noises.append(qctrl.Static(sigma=strength(sigma), **keys))
            modes = lambda t: np.array([sigma])  # noqa: E731
        elif kind in ("ornstein_uhlenbeck", "fast bath"):
            decay = float(self.random.uniform(*((20, 60) if kind == "fast bath" else (0.2, 3))))
            decay /= self.total
            sigma *= np.sqrt(1 + decay * self.total / 2)
            self.noises.append(
                qctrl.OrnsteinUhlenbeck(sigma=strength(sigma), tau=self.time(1 / decay), **keys)
            )
            modes = lambda t: np.array([sigma])  # noqa: E731
        elif kind in ("tone", "spectral_line"):
            width *= kind != "tone"
            nodes, weights = np.polynomial.hermite_e.hermegauss(12)
            modes = tones(center + width * nodes, sigma**2 * weights / weights.sum(), self.total)
            line = {
                "sigma": strength(sigma),
                "center": self.angular(center),
                "width": self.angular(width),
            }
            self.noises.append(qctrl.SpectralLine(**line, **keys))
        else:
            # S falls in a straight line over a band, and ⟨β²⟩ = (1/π) ∫ S dω over ω > 0.
            nodes, weights = np.polynomial.legendre.leggauss(12)
            band = 4 * width
            peak = 2 * np.pi * sigma**2 / band
            frequencies = center + band * (nodes + 1) / 2
            modes = tones(
                frequencies, peak * (1 - nodes) / 2 * weights * band / 2 / np.pi, self.total
            )
            table = [[center / unit, peak * scale**2 * unit], [(center + band) / unit, 0]]
            self.noises.append(qctrl.Spectrum(table=table, **keys))
        if "operator" in target and label == "first" and kind not in ("discrete", "spectrum"):
            name = f"{label}.{'amplitude' if kind == 'telegraph' else 'sigma'}"
            self.noise_names.add(name)
            self.case.sensor.parameters[name] = sigma
            target = target | {"scale": lambda theta: theta[name] / sigma}
        self.case.sensor.noises.append(ClassicalNoise(modes, decay, **target))

    def objective(self):
        case = self.case
        names = list(case.sensor.parameters)
        kinds = ["qfi", "cfi", "robust", *["qfim", "cfi of several"] * (len(names) > 1)]
        kind = self.choose(*kinds)
        is_single = kind in ("qfi", "cfi", "robust")
        case.unknowns = [str(name) for name in self.random.permutation(names)[: 2 - is_single]]
        if is_single and self.random.random() < 0.5:
            case.unknowns = names[:1]
        case.objective = kind.split()[0]
        case.settings["unknowns"] = case.unknowns
        keys = {"name": case.objective}
        if self.noise_names.intersection(case.unknowns):
            case.features.append("unknown noise")
        if is_single:
            value = case.sensor.parameters[case.unknowns[0]]
            is_noise = "unknown noise" in case.features
            case.half_width = value / 2 if is_noise else float(self.random.uniform(0.1, 3))
            case.settings["window"] = {
                "half_width": (self.rate if is_noise else self.angular)(case.half_width),
                "points": 3,
            }
        else:
            root = self.random.normal(size=(2, 2))
            keys["weights"] = case.weights = root @ root.T + 0.1 * np.eye(2)
        if kind == "robust":
            case.worst_case = self.choose("window mean", "worst case") == "worst case"
            keys["worst_case"] = case.worst_case
        if self.choose("no penalty", "no penalty", "penalties") == "penalties":
            case.penalties = tuple(self.random.uniform(0, 0.01, 2))
            keys["energy_penalty"] = case.penalties[0] * self.unit**3
            keys["slew_penalty"] = case.penalties[1] * self.unit**4
        if case.objective == "cfi":
            keys |= self.measurement(at_least=3 - is_single)
        elif is_single:
            self.readout(self.levels)
        case.settings["objective"] = keys

    def measurement(self, at_least):
        if self.levels >= at_least and self.choose("basis", "povm") == "basis":
            kets = unitary_group.rvs(self.levels, random_state=self.random)
            effects = np.einsum("mi,mj->mij", kets, kets.conj())
            keys = {"povm": {"basis": kets}}
        else:
            isometry = unitary_group.rvs(4 * self.levels, random_state=self.random)[
                :, : self.levels
            ]
            effects = np.array([part.conj().T @ part for part in np.split(isometry, 4)])
            keys = {"povm": list(effects)}
        if self.choose("no readout_error", "readout_error") == "readout_error":
            keys["readout_error"] = error = float(self.random.uniform(0, 0.2))
            others = (effects.sum(axis=0) - effects) / (len(effects) - 1)
            effects = (1 - error) * effects + error * others
        confusion = self.readout(len(effects))
        self.case.effects = np.tensordot(confusion.T, effects, 1)
        return keys

    def readout(self, outcomes):
        """Return the probabilities (outcomes, readings) of each reading."""
        kind = self.choose("perfect readout", "perfect readout", "confusion", "photons")
        confusion = np.eye(outcomes)
        if kind == "confusion":
            confusion = 0.8 * confusion + 0.2 * self.random.dirichlet(np.ones(outcomes), outcomes)
            self.case.settings["readout"] = {"errors": confusion}
        if kind == "photons":
            means = self.random.uniform(0.1, 1, outcomes) * self.random.choice([0.05, 5])
            confusion = poisson.pmf(np.arange(40), means[:, None])
            self.case.settings["readout"] = {"photons": means}
        return confusion
