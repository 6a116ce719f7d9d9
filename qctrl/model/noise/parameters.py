"""The numbers of noise models by name, such as `spectral_line.sigma`, to estimate or to fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qctrl.core.arrays import Array
from qctrl.core.errors import InputError
from qctrl.core.registry import name_of
from qctrl.model.noise.base import ClassicalNoise, CombinedNoise, Jump, Noise
from qctrl.model.noise.non_gaussian import Discrete

SPLITTING = "splitting"


class NoiseParameter(NamedTuple):
    """A number of one noise model: one of its keys, or the rate of jumps that it names."""

    place: int
    """The place of the model among the `parts` of the noise."""
    model: Noise
    key: str
    value: float


def noise_parameters(noise: Noise, levels: int) -> dict[str, NoiseParameter]:
    """Return the parameters of `noise` on a system of `levels` levels, as `<model>.<key>`.

    A model's label takes the place of its name. Models that share a name have no parameters.
    """
    prefixes = _prefixes(noise)
    parameters = {}
    for index, (prefix, model) in enumerate(zip(prefixes, noise.parts(), strict=True)):
        if prefixes.count(prefix) > 1:
            continue
        for key, value in own_parameters(model, levels).items():
            parameters[f"{prefix}.{key}"] = NoiseParameter(index, model, key, value)
    return parameters


def find_parameter(noise: Noise, levels: int, name: str, subject: str) -> NoiseParameter:
    """Return the parameter `name`, or raise an InputError about `subject` that says what exists."""
    parameters = noise_parameters(noise, levels)
    if name in parameters:
        return parameters[name]
    prefix, _, key = name.partition(".")
    if (count := _prefixes(noise).count(prefix)) > 1:
        raise InputError(
            f"{subject}: the noise has {count} models named {prefix}; give the one that you mean "
            f"a `label`, and write <label>.{key}"
        )
    known = ", ".join(parameters) or "it has none"
    raise InputError(f"{subject}: {name} must be one of the noise's parameters: {known}")


def with_parameters(noise: Noise, levels: int, values: Mapping[str, float]) -> Noise:
    """Return `noise` with some of its `noise_parameters` at other values."""
    parameters = noise_parameters(noise, levels)
    parts = list(noise.parts())
    for index, model in enumerate(parts):
        own = {parameters[n].key: v for n, v in values.items() if parameters[n].place == index}
        parts[index] = with_own_parameters(model, levels, own)
    return CombinedNoise(models=tuple(parts)) if isinstance(noise, CombinedNoise) else parts[0]


def own_parameters(model: Noise, levels: int) -> dict[str, float]:
    """Return the numbers of one model by key.

    They are the rates of its named jumps, and its real keys. An entry of a list has its index, as
    in `values.0`. The `splitting` of a multiplet is the mean distance between its values.
    """
    values = {jump.name: jump.rate for jump in model.operators(levels) if jump.name}
    for key, value in model:
        if isinstance(value, float):
            values[key] = value
        for index, entry in enumerate(value if isinstance(value, tuple) else ()):
            if isinstance(entry, float):
                values[f"{key}.{index}"] = entry
            elif isinstance(entry, Jump) and entry.name is None:
                values[f"{key}.{index}.rate"] = entry.rate
    if isinstance(model, Discrete) and len(model.values) > 1:
        values[SPLITTING] = _splitting(model)
    return values


def with_own_parameters(model: Noise, levels: int, values: Mapping[str, float]) -> Noise:
    """Return one model with some of its `own_parameters` at other values."""
    fields: dict[str, Any] = {}
    rates = {}
    for name, value in values.items():
        key, *path = name.split(".")
        if isinstance(model, Discrete) and name == SPLITTING:
            fields["values"] = tuple(each * value / _splitting(model) for each in model.values)
        elif path:
            entries = list(fields.get(key, getattr(model, key)))
            index = int(path[0])
            entries[index] = entries[index].replace(rate=value) if path[1:] else value
            fields[key] = tuple(entries)
        elif isinstance(getattr(model, key, None), float):
            fields[key] = float(value)
        else:
            rates[key] = value
    changed = model.replace(**fields) if fields else model
    for name, rate in rates.items():
        changed = changed.with_rate(name, rate, levels)
    # A model may have turned into its plain jumps, which keep the names of its parameters.
    is_same_class = type(changed) is type(model)
    return changed if is_same_class else changed.replace(label=model.label or name_of(model))


def _splitting(model: Discrete) -> float:
    return (max(model.values) - min(model.values)) / (len(model.values) - 1)


def strength_exponent(noise: ClassicalNoise, key: str, duration: float) -> float | None:
    """Return p if β is proportional to the p-th power of `key`, and else None.

    The exponent is read from the noise's correlation and spectrum over times up to `duration`, so
    that it is known for a plugin's noise too.
    """
    if isinstance(noise, Discrete) and key != SPLITTING:
        return None  # One value or weight changes the shape of the multiplet.
    value = own_parameters(noise, 2)[key]
    try:
        own, halved, raised = (
            _second_moments(with_own_parameters(noise, 2, {key: factor * value}), duration)
            for factor in (1, 0.5, 1.5)
        )
    except InputError:
        return None
    if not own.any() or not halved.any() or not own.shape == halved.shape == raised.shape:
        return None
    exponent = math.log2(np.abs(own).max() / np.abs(halved).max()) / 2
    for factor, moments in ((0.5, halved), (1.5, raised)):
        expected = own * factor ** (2 * exponent)
        if not np.allclose(moments, expected, rtol=1e-9, atol=1e-12 * np.abs(expected).max()):
            return None
    return exponent if abs(exponent) > 1e-6 else None


def _second_moments(noise: Noise, duration: float) -> Array:
    """Return samples of the correlation of a classical `noise`, or else of its spectrum."""
    assert isinstance(noise, ClassicalNoise)
    scales = np.geomspace(1e-6, 1e6, 200)
    moments = noise.correlation(duration * scales)
    if moments is None:
        moments = noise.spectrum(np.concatenate([scales / duration, noise.corners()]))
    return np.zeros(1) if moments is None else np.asarray(moments)


def _prefixes(noise: Noise) -> list[str]:
    """Return the label, or else the name, of each of the `parts` of `noise`."""
    return [model.label or name_of(model) for model in noise.parts()]
