"""Names for the interchangeable parts: one registry for each config group."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from qctrl.core.arguments import checks_types
from qctrl.core.errors import InputError, brief
from qctrl.core.plugins import broken_plugins_note, load_plugins
from qctrl.core.settings import Settings, converted

Registered = TypeVar("Registered", bound=type[Settings])


class Registry:
    """The classes of one config group, by name."""

    def __init__(self, group: str) -> None:
        self.group = group
        self._classes: dict[str, type[Settings]] = {}

    def add(self, name: str, schema: type[Settings]) -> None:
        """Register `schema` as `name`. Raise InputError if another class has that name."""
        existing = self._classes.get(name, schema)
        # A notebook cell that is run again defines the same class anew.
        if (existing.__module__, existing.__qualname__) != (schema.__module__, schema.__qualname__):
            raise InputError(f"{self.group}={name} is already registered by {existing.__module__}")
        self._classes[name] = schema

    @property
    def classes(self) -> Mapping[str, type[Settings]]:
        """The registered classes by name, including those of plugins."""
        load_plugins()
        return self._classes

    def build(self, spec: Any) -> Any:
        """Return an instance, given a name, a mapping with a `name` and fields, or an instance."""
        if isinstance(spec, Settings) and spec.group == self.group:
            return converted(spec)
        if isinstance(spec, str):
            spec = {"name": spec}
        if not isinstance(spec, Mapping) or not isinstance(spec.get("name"), str):
            raise InputError(
                f"{self.group}={brief(spec)} must say which {self.group} it is: give it a `name`, "
                "or start its YAML file with `defaults: [base_<name>]`"
            )
        fields = {str(key): value for key, value in spec.items()}
        name = fields.pop("name")
        if name not in self.classes:
            raise InputError(
                f"{self.group}={name} is not a known option; choose from "
                f"{', '.join(sorted(self.classes))}{broken_plugins_note()}"
            )
        return converted(self.classes[name](**fields))

    def name_of(self, part: Settings) -> str:
        """Return the registered name of `part`, or its class name if it has none."""
        names = (name for name, schema in self.classes.items() if schema is type(part))
        return next(names, type(part).__name__)

    def spec_of(self, part: Settings) -> dict[str, Any]:
        """Return the plain data from which `build` makes `part` again."""
        return {"name": self.name_of(part), **part.model_dump(mode="json")}


REGISTRIES = {
    group: Registry(group)
    for group in ("system", "noise", "pulse", "objective", "algo", "network", "instrument", "task")
}


@checks_types("name")
def register(name: str) -> Callable[[Registered], Registered]:
    """Return a class decorator that makes a plugin's class available under a name.

    The class is a system, noise, pulse shape, objective, algorithm, network or instrument.

    Args:
        name: the name by which configs and `Problem` choose the class, as in `noise=<name>`.
    """

    def add(schema: Registered) -> Registered:
        if getattr(schema, "group", None) not in REGISTRIES:
            given = getattr(schema, "__name__", brief(schema))
            raise InputError(
                f"{given} cannot be registered: it must subclass qctrl.System, Noise, "
                "PulseShape, Objective, Algorithm, Network or Instrument"
            )
        REGISTRIES[schema.group].add(name, schema)
        return schema

    return add


def name_of(part: Settings) -> str:
    """Return the name under which the class of `part` is registered in its group."""
    return REGISTRIES[part.group].name_of(part)


def spec_of(part: Settings) -> dict[str, Any]:
    """Return the name and the fields of `part` as plain data."""
    return REGISTRIES[part.group].spec_of(part)
