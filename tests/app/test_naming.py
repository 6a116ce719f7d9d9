import itertools
import shutil
from pathlib import Path

import pytest

import qctrl
from qctrl.app.naming import describe
from qctrl.store.formats.config_file import load_config
from qctrl.store.labels import as_params, problem_key, problem_label

MINE = """defaults: [base_custom, _self_]
parameters: {w: {value: 1, generator: Z/2}}
controls: {x: X}
probe: [1, 1]
"""


@pytest.fixture
def name_of_run(qctrl_cli):
    for group, file, text in (
        ("system", "mine", MINE),
        ("noise", "flips", "defaults: [base_custom, _self_]\njumps: [{operator: X, rate: 0.1}]"),
    ):
        Path("my_conf", group).mkdir(parents=True)
        Path("my_conf", group, f"{file}.yaml").write_text(text)

    def run(arguments, folder="run"):
        printed = qctrl_cli(arguments, f"tracking.enabled=false hydra.run.dir={folder}").out
        name = describe(load_config(Path(folder, "config.yaml")))
        assert name in printed.splitlines()
        return name

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("experiment=dephasing_coarse", "dephasing_coarse"),
        ("experiment=dephasing_coarse noise=emission", "emission dt=1 T=10"),
        ("experiment=parallel_coarse time.total=4", "dephasing theta=0 dt=1 T=4"),
        ("time=coarse noise.theta=2*pi/3", "dephasing theta=2*pi/3 dt=1 T=10"),
        ("time=coarse noise=none system.omega=2 objective=cfi", "omega=2 noiseless cfi dt=1 T=10"),
        ("--config-dir my_conf time=coarse system=mine noise=flips", "mine flips dt=1 T=10"),
        (
            "time=coarse system=custom system.probe=[1,1] system.controls={x:X} "
            "+system.parameters.w={value:1,generator:Z}",
            "sensor(w) dephasing dt=1 T=10",
        ),
    ],
)
def test_a_name_says_what_was_simulated(name_of_run, arguments, name):
    assert name_of_run(f"task=evaluate {arguments}") == f"evaluate {name} seed=0"


@pytest.mark.slow
def test_a_sensor_keeps_its_name_in_runs_that_come_from_its_run(name_of_run):
    name_of_run("--config-dir my_conf system=mine time=coarse algo=conditioned algo.iterations=1")
    generated = name_of_run("task=generate task.run=run noise=emission", "new")
    assert generated == "generate mine emission dt=1 T=10 seed=0"
    shutil.copytree("run", "cut", ignore=shutil.ignore_patterns("result.json"))
    assert name_of_run("resume=cut", "resumed") == "conditioned mine dephasing dt=1 T=10 seed=0"


@pytest.mark.slow
def test_the_jobs_of_a_sweep_differ_where_a_narrow_column_shows_it():
    names = []
    for preset, seed, algo in itertools.product(
        ("emission_coarse", "parallel_coarse"), (0, 1), ("grape", "a3c_ppo")
    ):
        settings = qctrl.load_problem(f"experiment={preset}").spec() | {"seed": seed}
        settings |= {"algo": {"name": algo}, "tracking": {"names": {"experiment": preset}}}
        names.append(describe(settings, swept=["experiment", "seed", "algo"]))
    assert names[0] == "grape seed=0 emission_coarse"
    assert len({name[:20] for name in names}) == 8


def test_problems_are_told_apart_by_every_value_but_not_by_a_new_default():
    def params(**system):
        return as_params(qctrl.Problem(system={"name": "qubit", **system}).spec())

    older = {key: value for key, value in params().items() if key != "objective.slew_penalty"}
    assert problem_key(older) == problem_key(params())
    variants = [params(), params(omega=1 + 1e-9)]
    variants += [params(probe=[1 / 3, 1 / 7 + step]) for step in (0, 1e-3)]
    variants += [params() | as_params({"system": {"drift": [0.1] * 500 + [n]}}) for n in (0, 1)]
    assert len({problem_label(one) for one in variants}) == len(variants)
