"""Models, and devices that differ from them."""

import qctrl

READOUT = ["objective=cfi", "objective.povm=Z", "objective.readout_error=0.05"]
# The device's own best Fisher information over T, from many starts of GRAPE on it.
BEST = {"dephasing_coarse": 3.196, "emission_fine": 3.626, "emission_coarse": 3.808}


def model_and_device(name):
    model = qctrl.load_problem(f"experiment={name}", *READOUT)
    system = qctrl.CustomSystem(
        drift="0.1*Z + 0.03*X",
        parameters={"omega": {"value": 1, "generator": "Z/2"}},
        controls={"x": "1.15*X + 0.1*Y", "y": "0.85*Y", "z": "0.9*Z"},
        probe=[1, 1],
    )
    return model, model.replace(system=system)
