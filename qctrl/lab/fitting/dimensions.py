"""What each fitted number measures, which gives it its unit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, get_args

from qctrl.lab.fitting.decay import DETUNING, RABI_DECAY, RABI_DELAY, RAMSEY_PHASE
from qctrl.lab.fitting.result import Fit
from qctrl.model.noise.parameters import SPLITTING, NoiseParameter, noise_parameters
from qctrl.parsing.quantities import Quantity
from qctrl.parsing.units import ANGLE, ANGULAR_FREQUENCY, FREQUENCY, RATE, TIME, Dimension
from qctrl.problem.fit_record import RABI_RATE

_BY_KIND: dict[str, Dimension] = {
    each.kind: each for each in (TIME, ANGULAR_FREQUENCY, FREQUENCY, RATE, ANGLE)
}
_OF_SETTINGS = {
    RABI_RATE: ANGULAR_FREQUENCY,
    RABI_DELAY: TIME,
    RABI_DECAY: RATE,
    DETUNING: ANGULAR_FREQUENCY,
    RAMSEY_PHASE: ANGLE,
}


def dimensions_of(fit: Fit) -> dict[str, Dimension]:
    """Return the dimension of each fitted number that has a known one, by name."""
    parameters = noise_parameters(fit.problem.noise, 2)
    found = {
        name: _dimension(parameters[name]) if name in parameters else _OF_SETTINGS.get(name)
        for name in fit.values
    }
    return {name: dimension for name, dimension in found.items() if dimension is not None}


def _dimension(parameter: NoiseParameter) -> Dimension | None:
    """Return the dimension of a noise's parameter, or None if it has none that is known."""
    model = parameter.model
    key = "values" if parameter.key == SPLITTING else parameter.key.partition(".")[0]
    field = type(model).model_fields.get(key)
    kind = _declared_kind([] if field is None else [*field.metadata, field.annotation])
    if kind == "noise strength":
        # On the controls, β is a fraction of them.
        return None if getattr(model, "controls", None) else ANGULAR_FREQUENCY
    if kind is not None:
        return _BY_KIND.get(kind)
    is_rate = parameter.key.endswith(".rate") or any(
        jump.name == parameter.key for jump in model.operators(2)
    )
    return RATE if is_rate else None


def _declared_kind(annotations: Sequence[Any]) -> str | None:
    """Return the kind of quantity that these annotations of a key declare, at any depth."""
    for annotation in annotations:
        if isinstance(annotation, Quantity):
            return annotation.kind
        if kind := _declared_kind(get_args(annotation)):
            return kind
    return None
