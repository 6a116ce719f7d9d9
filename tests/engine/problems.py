"""Problems with many levels, for the tests of the engine."""

import qctrl
from tests import reference

SHORT = {"dt": 0.2, "total": 0.6}


def chain(spins, gamma, **changes):
    fields = {
        "system": qctrl.CustomSystem(**reference.ising_chain(spins)),
        "noise": qctrl.Dephasing(gamma=gamma, theta=0),
        "time": {"dt": 0.2, "total": 10},
    }
    return qctrl.Problem(**fields | changes)


def spin(j, **changes):
    system = qctrl.CustomSystem(
        drift=f"0.05*Jz({j})**2",
        parameters={"omega": {"value": 1, "generator": f"Jz({j})"}},
        controls={"x": f"Jx({j})", "y": f"Jy({j})"},
        probe=f"spin_coherent({j}, 1, 0.3)",
    )
    return qctrl.Problem(**{"system": system, "noise": "none", "time": SHORT} | changes)


def losses(j):
    jumps = [{"operator": f"Jx({j}) - 1j*Jy({j})", "rate": 0.01, "name": "loss"}]
    return qctrl.CustomNoise(
        jumps=[*jumps, {"operator": f"Jz({j})", "rate": 0.02, "name": "drift"}]
    )
