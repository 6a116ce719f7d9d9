"""The whole public interface, as plain data. `python -m tests.interface` prints it.

At a release, save that as `tests/samples/interface_<version or commit>.json`.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import pydantic
import yaml
from pydantic_core import to_jsonable_python

import qctrl
import qctrl.app.tasks
from qctrl.core.registry import REGISTRIES

CONF = Path(qctrl.__file__).parents[1] / "conf"
INHERITED = {*dir(pydantic.BaseModel), *dir(Exception)}
# The API reference has never shown these, so they are no part of the interface.
INTERNAL = {"retold", "with_metadata", "unstated", "omit_if_default"}


def arguments(function):
    """Return each argument with its default, and its place if it may be given by position."""
    described = {}
    for place, one in enumerate(inspect.signature(function).parameters.values()):
        default = "required" if one.default is one.empty else repr(one.default)
        described[one.name] = [place if one.kind < one.KEYWORD_ONLY else one.kind.name, default]
    return described


def attributes(cls):
    """Return the public attributes of a class, with the arguments of its methods."""
    found = {}
    for name in dir(cls):
        if not name.startswith("_") and name not in INHERITED | INTERNAL:
            attribute = getattr(cls, name)
            found[name] = arguments(attribute) if inspect.isfunction(attribute) else {}
    if issubclass(cls, pydantic.BaseModel):
        found |= {"fields": fields(cls)}
    elif not issubclass(cls, Exception):
        found |= {"__init__": arguments(cls.__init__)}
    if dataclasses.is_dataclass(cls):
        found |= {field.name: {} for field in dataclasses.fields(cls)}
    return found


def fields(schema):
    def default(field):
        value = field.get_default(call_default_factory=True)
        return type(value).__name__ if isinstance(value, pydantic.BaseModel) else value

    return {
        name: "required" if field.is_required() else json.dumps(to_jsonable_python(default(field)))
        for name, field in schema.model_fields.items()
    }


def interface():
    public = {name: getattr(qctrl, name) for name in qctrl.__all__}
    result = qctrl.evaluate(qctrl.Problem(time={"dt": 1, "total": 1}))
    estimator = qctrl.Estimator(result.problem)
    tuner = qctrl.Tuner(result.problem.replace(objective="cfi"), result.pulse)
    handed_out = [result.window, result.measurement, estimator.propose(), estimator.estimate()]
    handed_out.append(tuner.propose())
    main = yaml.safe_load((CONF / "config.yaml").read_text())
    return {
        "python": {
            name: attributes(one) if inspect.isclass(one) else arguments(one)
            for name, one in public.items()
        },
        "handed out": {
            type(one).__name__: {k: v for k, v in attributes(type(one)).items() if k != "__init__"}
            for one in [*handed_out, result.to_qutip()]
        },
        "options": {
            group: {
                name: fields(schema)
                for name, schema in registry.classes.items()
                if schema.__module__.startswith("qctrl.")
            }
            for group, registry in REGISTRIES.items()
        },
        "files": {file.relative_to(CONF).as_posix(): {} for file in sorted(CONF.glob("*/*.yaml"))},
        "keys": {key: value for key, value in main.items() if key not in ("defaults", "hydra")},
    }


if __name__ == "__main__":
    print(json.dumps(interface()))
