"""The MLflow model of a policy. MLflow keeps a copy of this file in place of a pickle.

Old copies must go on working, so it uses only qctrl's public interface.
"""

from typing import Any

import numpy as np
from mlflow.models import set_model
from mlflow.pyfunc import PythonModel

import qctrl


class PolicyModel(PythonModel):
    """A trained policy as an MLflow model, which maps values of the parameter to pulses."""

    def load_context(self, context: Any) -> None:
        self.policy = qctrl.load_policy(context.artifacts["policy"])

    # This method has no annotations, since MLflow would enforce them on the input.
    def predict(self, context, model_input, params=None):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN201
        """Return a pulse for each value of the parameter, with shape (values, steps, columns).

        `model_input` is a list, an array or a table of one column. A policy for several parameters
        returns the pulse for the values that it was trained at.
        """
        if len(self.policy.problem.unknown_values) > 1:
            return qctrl.generate(self.policy).pulse[None]
        if isinstance(model_input, dict):
            model_input = list(model_input.values())
        values = np.asarray(model_input, dtype=float).ravel()
        return np.array([qctrl.generate(self.policy, float(value)).pulse for value in values])


set_model(PolicyModel())
