"""Keys with units, against factors that are worked out by hand."""

import copy
import math
import pickle
import subprocess
import sys
from typing import Annotated

import numpy as np
import pint
import pytest

import qctrl
from qctrl.parsing.units import ANGULAR_FREQUENCY, FREQUENCY, RATE, TIME, read_unit

TAU = 2 * math.pi
US = {"time": "us"}


@pytest.fixture(scope="module")
def unit():
    return pint.UnitRegistry()


def problem_with(key, value, units=US, **others):
    """Return a problem with one key set. A key such as `static.sigma` names the option too."""
    first, field = key.split(".")
    groups = {"time": "time", "window": "window", "qubit": "system", "square": "pulse"}
    group = groups.get(first, "noise")
    part = {field: value} if group == first else {"name": first, field: value}
    problem = qctrl.Problem(**{group: part}, units=units, **others)
    return problem, getattr(getattr(problem, group), field)


def custom(drift=None, generator="Z/2", value=1, control="X/2", **named):
    parameters = {"w": {"value": value, "generator": generator}}
    parameters |= {name: {"value": given} for name, given in named.items()}
    return qctrl.CustomSystem(
        drift=drift, parameters=parameters, controls={"x": control}, probe=[1, 1]
    )


@pytest.mark.parametrize(
    ("text", "dimension", "factor"),
    [
        ("ns", TIME, 1e-3),
        ("μs", TIME, 1),
        ("min", TIME, 6e7),
        ("kHz", ANGULAR_FREQUENCY, TAU * 1e-3),
        ("megahertz", ANGULAR_FREQUENCY, TAU),
        ("cycle/us", ANGULAR_FREQUENCY, TAU),
        ("Mrad/s", ANGULAR_FREQUENCY, 1),
        ("deg/ns", ANGULAR_FREQUENCY, 1e3 * TAU / 360),
        ("GHz", FREQUENCY, 1e3),
        ("GS/s", FREQUENCY, 1e3),
        ("MSa/s", FREQUENCY, 1),
        ("rad/us", FREQUENCY, 1 / TAU),
        ("ms⁻¹", RATE, 1e-3),
        ("s^-1", RATE, 1e-6),
    ],
)
def test_factors_to_microseconds(text, dimension, factor):
    assert dimension.factor(read_unit(text), "us") == pytest.approx(factor, rel=1e-14)


@pytest.mark.parametrize(
    ("key", "given", "expected"),
    [
        ("time.total", "8us", 8),
        ("time.total", "8us/2", 4),
        ("time.total", "(1+2) µs", 3),
        ("time.overhead", "1.5e3ns", 1.5),
        ("qubit.omega", "-5 kHz", -TAU * 5e-3),
        ("square.max_norm", "5MHz", TAU * 5),
        ("square.max_norm", "2*pi*5rad/us", TAU * 5),
        ("square.max_amplitude", ["1MHz", 2, "3rad/ns"], (TAU, 2, 3000)),
        ("square.bandwidth", "0.1GHz", TAU * 100),
        ("window.half_width", "10kHz", TAU * 0.01),
        ("relaxation.t2", "2ms", 2000),
        ("dephasing.gamma", "50/ms", 0.05),
        ("dephasing.gamma", "1/(20us)", 0.05),
        ("dephasing.theta", "90deg", math.pi / 2),
        ("dephasing.phi", "pi/2 rad", math.pi / 2),
        ("emission.gamma_minus", "1e3/s", 1e-3),
        ("discrete.values", ["-2.16MHz", 0, "2.16MHz"], (-TAU * 2.16, 0, TAU * 2.16)),
        ("static.sigma", "100kHz", TAU * 0.1),
        ("lorentzian.width", "100kHz", TAU * 0.1),
        ("ornstein_uhlenbeck.tau", "1ms", 1000),
        ("spectral_line.center", "432kHz", TAU * 0.432),
        ("telegraph.rate", "2/ms", 0.002),
    ],
)
def test_a_quantity_becomes_the_number_that_is_stored(key, given, expected):
    problem, value = problem_with(key, given)
    assert value == pytest.approx(expected, rel=1e-14)
    assert qctrl.Problem(**problem.spec()) == problem_with(key, value)[0]


def test_a_change_of_prefix_leaves_no_rounding_error():
    for nanoseconds in range(1, 300):
        time = {"dt": f"{nanoseconds}ns", "total": f"{nanoseconds}ns"}
        with qctrl.Problem(units=US).units.converting():
            assert qctrl.Time(**time).dt == nanoseconds / 1000


@pytest.mark.parametrize(
    ("key", "given", "cause"),
    [
        ("square.max_norm", "2*pi*5MHz", "2π twice"),
        ("square.max_norm", "2π×5 MHz", "2π twice"),
        ("square.max_norm", f"{TAU * 2.16}MHz", "2π twice"),
        ("square.max_norm", "5us", "must be an angular frequency"),
        ("square.max_norm", "5mT", "must be an angular frequency"),
        ("square.max_norm", "5mhz", "`mhz`, which is not known"),
        ("square.max_norm", "5Hz**9**9**9", "not known"),
        ("square.max_norm", "1e999MHz", "must be finite"),
        ("square.max_norm", "1+2MHz", "only a part of a sum"),
        ("time.total", "5MHz", "must be a time"),
        ("dephasing.gamma", "5kHz", "with a factor of 2π"),
        ("telegraph.rate", "5Hz", "with a factor of 2π"),
        ("dephasing.theta", "5us", "must be an angle"),
        ("qubit.omega", "5us", "must be an angular frequency"),
        ("qubit.omega", "5nT", "set units.parameter"),
        ("window.half_width", "5deg", "must be an angular frequency"),
        ("window.points", "5us", "valid integer"),
    ],
)
def test_a_bad_quantity_is_refused_with_the_cause(key, given, cause):
    with pytest.raises(qctrl.InputError, match=cause) as error:
        problem_with(key, given)
    assert f".{key.split('.')[1]}=" in str(error.value)


@pytest.mark.parametrize(("units", "cause"), [({}, "set units.time"), ({"time": "T2"}, "choose s")])
def test_a_quantity_needs_a_real_unit_of_time(units, cause):
    with pytest.raises(qctrl.InputError, match=f"time.total=8us .*{cause}"):
        problem_with("time.total", "8us", units)


@pytest.mark.parametrize(("one_sided_hz", "factor"), [(False, TAU), (True, 1)])
def test_the_cut_offs_of_a_spectrum_follow_its_convention(one_sided_hz, factor):
    noise = qctrl.Spectrum(amplitude=1e-3, low="1kHz", high="2MHz", one_sided_hz=one_sided_hz)
    noise = qctrl.Problem(noise=noise, units=US).noise
    assert (noise.low, noise.high) == pytest.approx((1e-3 * factor, 2 * factor))
    assert noise.corners().max() == pytest.approx(2 * TAU)


def test_noise_on_the_controls_has_no_unit():
    with pytest.raises(qctrl.InputError, match="fraction of the controls"):
        qctrl.Static(sigma="5kHz", controls="x")


def test_parts_are_built_before_their_problem():
    noise = qctrl.Relaxation(t1="1ms").replace(t2="20us") + qctrl.CustomNoise(
        jumps=[qctrl.Jump(operator="Z", rate="2/ms")]
    )
    time = qctrl.Time(dt="1us", total="8us")
    assert time != qctrl.Time(dt="1us", total="9us")
    for name, microsecond in {"us": 1, "ns": 1000}.items():
        problem = qctrl.Problem(
            noise=pickle.loads(pickle.dumps(noise)),  # noqa: S301
            time=copy.deepcopy(time),
            pulse=qctrl.Square(max_amplitude="1MHz"),
            units={"time": name},
        )
        relaxation, jumps = problem.noise.parts()
        assert (relaxation.t1, relaxation.t2) == (1000 * microsecond, 20 * microsecond)
        assert jumps.jumps[0].rate == pytest.approx(2e-3 / microsecond)
        assert problem.time.total == 8 * microsecond
    with pytest.raises(qctrl.InputError, match="only in a Problem"):
        _ = time.steps


def test_replace_and_at_take_quantities():
    problem = qctrl.Problem(time={"total": "8us"}, units=US)
    assert problem.replace(time=problem.time.replace(dt="500ns")).time.steps == 16
    assert problem.at("5kHz").system.omega == pytest.approx(TAU * 5e-3)
    rate = problem.replace(unknowns="gamma")
    assert rate.at("5/ms").noise.gamma == 0.005
    with pytest.raises(qctrl.InputError, match="gamma=5kHz is a rate"):
        rate.at("5kHz")
    with pytest.raises(qctrl.InputError, match="half_width=5 kHz is a rate"):
        rate.replace(window={"half_width": "5kHz"})
    with pytest.raises(qctrl.InputError, match=r"total=8 us has become a number for units.time=us"):
        problem.replace(units={"time": "ns"})


def test_a_field_is_converted_by_the_scale_of_the_parameter():
    problem = qctrl.Problem(units=US | {"parameter": "nT", "parameter_scale": 5679})
    assert problem.at("0.1uT").system.omega == pytest.approx(100 / 5679)


def test_pint_quantities(unit):
    assert problem_with("time.total", 8000 * unit.ns)[1] == 8
    assert problem_with("square.max_norm", 5 * unit.MHz)[1] == pytest.approx(TAU * 5)
    assert problem_with("square.max_norm", 5 * unit("rad/us"))[1] == 5
    values = problem_with("discrete.values", np.array([-1, 2]) * unit.MHz)[1]
    assert values == pytest.approx([-TAU, 2 * TAU])
    with pytest.raises(qctrl.InputError, match="2π twice"):
        problem_with("square.max_norm", 2 * np.pi * 5 * unit.MHz)
    with pytest.raises(qctrl.InputError, match="min_width=5 ns takes no unit"):
        qctrl.Gaussian(min_width=5 * unit.ns)
    with pytest.raises(qctrl.InputError, match="must be plain numbers"):
        custom(drift=[{"operator": np.diag([1, -1]) * unit.MHz}])


def test_expressions_with_quantities_give_the_same_information():
    given = custom("2.16MHz*X/2*(t > 500ns)", "cos(f*t + 30deg)*sin(t/2us)*Z/2", "1kHz", f="1MHz")
    plain = custom("2*pi*2.16*X/2*(t > 0.5)", "cos(f*t + pi/6)*sin(t/2)*Z/2", TAU * 1e-3, f=TAU)
    first, second = (
        qctrl.Problem(system=system, unknowns="w", time={"total": 1}, units=US)
        for system in (given, plain)
    )
    assert "Hz" not in str(first.spec())
    assert qctrl.evaluate(first).qfi == pytest.approx(qctrl.evaluate(second).qfi, rel=1e-10)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"drift": "2*pi*2.16MHz*Z/2"}, "2π twice"),
        ({"drift": "2*pi*(1MHz*X + Z)"}, "2π twice"),
        ({"generator": "cos(2*pi*f*t)*Z", "f": "1MHz"}, "2π twice"),
        ({"generator": "pi*Z", "value": "1MHz"}, "2π twice"),
        ({"control": "2*pi*X/2"}, "system.controls.x has a factor of π"),
        ({"drift": "5us*Z"}, "not a frequency"),
        ({"drift": "cos(1MHz)*Z"}, r"cos\(\) of something with a unit"),
        ({"drift": "(t > 1MHz)*Z"}, "not a time"),
        ({"generator": "28MHz*Z"}, "a generator must have none"),
        ({"control": "5MHz*X"}, "takes no unit"),
        ({"value": "1us"}, "must be an angular frequency"),
    ],
)
def test_a_system_whose_units_disagree_is_refused(keys, cause):
    with pytest.raises(qctrl.InputError, match=cause):
        qctrl.Problem(
            system=custom(**keys), pulse=qctrl.Square(max_norm="5MHz"), unknowns="w", units=US
        )


def test_hertz_is_refused_where_other_keys_show_that_numbers_are_in_cycles():
    with pytest.raises(qctrl.InputError, match=r"noise.operator has a factor of π"):
        qctrl.Problem(noise=qctrl.Static(sigma="1kHz", operator="pi*Z"), units=US)
    with pytest.raises(qctrl.InputError, match=r"units.control=MHz"):
        problem_with("square.max_norm", "5MHz", US | {"control": "MHz"})


@pytest.mark.parametrize(("control", "length"), [("X", 50), ("X/2", 100)])
def test_the_notebook_gives_a_pi_pulse_that_does_invert_the_qubit(control, length):
    problem = qctrl.Problem(
        system=custom(value=0, control=control).replace(probe=[1, 0]),
        noise="none",
        pulse=qctrl.Square(max_amplitude="5MHz"),
        time={"dt": f"{length}ns", "total": f"{length}ns"},
        units=US,
    )
    table = problem._repr_html_()
    assert "2π × 5 MHz = 31.4159 rad/µs" in table
    assert f">{length} ns at full power" in table
    assert qctrl.evaluate(problem, problem.bounds[1][None]).state[1, 1] == pytest.approx(1)


def test_a_fit_starts_from_a_noise_with_units():
    times = np.linspace(1, 40, 20)
    echo = qctrl.Scan(sequence="hahn", times=times, values=np.exp(-times / 20), errors=0.01)
    found = qctrl.fit(qctrl.Problem(units=US), [echo], noise=qctrl.Relaxation(t2="0.01ms"))
    assert found.values["relaxation.t2"] == pytest.approx(20, rel=1e-3)


def test_a_plugin_declares_its_dimensions():
    class Hum(qctrl.Static):
        mains: Annotated[float, qctrl.Quantity("frequency")] = 1.0
        delays: Annotated[tuple[float, ...], qctrl.Quantity("time")] = ()

    noise = qctrl.Problem(noise=Hum(mains="50Hz", delays=["1ms", 2]), units=US).noise
    assert (noise.mains, noise.delays) == (5e-5, (1000, 2))


def test_pint_is_not_imported_without_a_quantity():
    script = "import sys, qctrl; qctrl.Problem(units={'time': 'us'}); exit('pint' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
