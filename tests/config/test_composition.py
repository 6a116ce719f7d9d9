"""Every YAML option composes, and has the defaults of its class."""

import pytest

import qctrl
from qctrl.config.composition import config_loader
from qctrl.core.registry import REGISTRIES, spec_of


@pytest.mark.parametrize("group", ["system", "noise", "pulse", "objective"])
def test_yaml_files_and_classes_have_the_same_defaults(group):
    for option in config_loader(None).get_group_options(group):
        schema = REGISTRIES[group].classes.get(option)
        try:
            default = schema and schema()
        except qctrl.InputError:  # It has keys that must be given.
            continue
        if default is None:
            continue
        composed = getattr(qctrl.load_problem(f"{group}={option}"), group)
        assert spec_of(composed) == spec_of(default)


@pytest.mark.slow
def test_every_option_composes(qctrl_cli):
    loader = config_loader(None)
    for group in ("algo", "task", "time", "experiment"):
        for option in loader.get_group_options(group):
            assert "seed: 0" in qctrl_cli(f"{group}={option} --cfg job").out
    for option in loader.get_group_options("experiment"):
        assert qctrl.load_problem(f"experiment={option}").time.steps >= 10
