"""Problems with many levels, for the tests of the engine."""

import numpy as np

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


def nv_ac_with_xy8(total):
    """Return `nv_ac` at this T, and XY8 with a π pulse of two steps on each zero of the signal."""
    problem = qctrl.load_problem("experiment=nv_ac", f"time.total={total}")
    periods = np.zeros((2 * total, 10, 2))
    periods[np.arange(2 * total), 4:6, np.resize([0, 1, 0, 1, 1, 0, 1, 0], 2 * total)] = 10 * np.pi
    return problem, periods.reshape(-1, 2)
