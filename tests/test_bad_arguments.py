"""Whatever is passed to a public function or class, it works or raises InputError."""

import inspect
import warnings
from pathlib import Path

import numpy as np
import pytest

import qctrl
from qctrl.core.settings import Settings

SAMPLES = Path(__file__).parent / "samples/v1"
PROBLEM = qctrl.Problem(time={"dt": 1, "total": 2}, window={"points": 3})
PULSE = PROBLEM.no_control()
RESULT = qctrl.evaluate(PROBLEM)
POLICY = qctrl.load_policy(SAMPLES / "conditioned")
JUNK = ["x", None, -1, float("nan"), [1, "x"], {"x": 1}, object(), np.ones((2, 2))]

# Each callable, with a good value for each argument.
CALLS = [
    (qctrl.evaluate, {"problem": PROBLEM, "pulse": PULSE, "seed": 0}),
    (qctrl.score_and_gradient, {"problem": PROBLEM, "pulse": PULSE, "tolerance": 1e-3}),
    (
        qctrl.optimize,
        {"problem": PROBLEM, "algo": "grape_paper", "seed": 0, "guess": PULSE, "iterations": 1}
        | {"progress": None, "checkpoint": None},
    ),
    (qctrl.torch_score, {"problem": PROBLEM, "pulses": PULSE, "tolerance": 1e-3}),
    (qctrl.generate, {"policy": POLICY, "omega": 1.0, "problem": None, "trials": 1, "seed": 0}),
    (qctrl.gym_environment, {"problem": PROBLEM, "action_range": 1}),
    (lambda overrides: qctrl.load_problem(overrides), {"overrides": "seed=1"}),
    (qctrl.load_problem, {"config_dir": None}),
    (qctrl.load_pulse, {"path": SAMPLES / "conditioned", "problem": POLICY.problem}),
    (
        qctrl.load_scan,
        {
            "file": SAMPLES / "conditioned/history.csv",
            "sequence": "cpmg",
            "pulses": 2,
            "axis": "tau",
        }
        | {"column": 1, "time_unit": "us", "pi_time": 0, "signal": None, "errors": 1, "label": "a"},
    ),
    (qctrl.load_policy, {"path": "absent"}),
    (qctrl.load_result, {"folder": "absent"}),
    (qctrl.load_tuner, {"path": "absent"}),
    (qctrl.load_estimator, {"path": "absent"}),
    (qctrl.save_result, {"folder": "run", "result": RESULT}),
    (qctrl.save_tuner, {"path": "file", "tuner": None}),
    (qctrl.save_estimator, {"path": "file", "estimator": None}),
    (lambda name: qctrl.register(name), {"name": "mine"}),
    (lambda schema: qctrl.register("mine")(schema), {"schema": None}),
    (lambda **given: qctrl.Result(**given).qfi, {"problem": PROBLEM, "pulse": PULSE}),
    (RESULT.waveform, {"sample_rate": 1}),
    (RESULT.to_qutip, {"dims": [2]}),
    (lambda panel: RESULT.plot(panel), {"panel": "pulse"}),
    (POLICY.pulse, {"omega": 1.0}),
    (PROBLEM.at, {"value": 1.0}),
    (PROBLEM.system.with_parameter, {"name": "omega", "value": 1.0}),
    (PROBLEM.noise.__add__, {"other": PROBLEM.noise}),
]
REQUIRED = {
    "CustomSystem": {"controls": {"x": "X"}, "probe": [1, 0]},
    "Jump": {"operator": "X", "rate": 1},
}
for name in qctrl.__all__:
    schema = getattr(qctrl, name)
    if inspect.isclass(schema) and issubclass(schema, Settings) and not inspect.isabstract(schema):
        defaults = {
            key: 1 if field.is_required() else field.get_default(call_default_factory=True)
            for key, field in schema.model_fields.items()
        }
        CALLS.append((schema, defaults | REQUIRED.get(name, {})))


@pytest.mark.parametrize(
    ("function", "good"), CALLS, ids=[f"{f.__name__}-{next(iter(good))}" for f, good in CALLS]
)
def test_a_bad_argument_raises_input_error(workdir, function, good):
    crashes = []
    for name in good:
        for junk in JUNK:
            try:
                with warnings.catch_warnings(action="ignore"):
                    function(**good | {name: junk})
            except qctrl.InputError:
                pass
            except Exception as error:
                crashes.append(f"{name}={junk!r}: {error!r}")
    assert not crashes, "\n".join(crashes)


def test_the_message_names_the_argument_and_what_it_must_be():
    with pytest.raises(qctrl.InputError, match=r"problem=x must be a qctrl\.Problem, such as"):
        qctrl.score_and_gradient("x", PULSE)
    with pytest.raises(qctrl.InputError, match="folder=3 must be a string or a path"):
        qctrl.load_result(3)


@pytest.mark.parametrize("make", [qctrl.Estimator, lambda problem: qctrl.Tuner(problem, [[0]])])
def test_the_lab_loops_refuse_what_is_no_problem(make):
    with pytest.raises(qctrl.InputError, match=r"problem=x must be a qctrl\.Problem"):
        make("x")
