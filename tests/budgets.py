"""Settings with which each algorithm ends in a moment."""

BRIEF = {
    "grape": {"starts": 8, "rounds": 2, "iterations": 12},
    "grape_paper": {"iterations": 12},
    "conditioned": {"iterations": 60, "batch": 4},
    "cma": {"generations": 6, "rounds": 2, "population": 8},
    "sequence": {},
    "a3c": {"epochs": 8, "workers": 1, "episodes": 16},
    "a3c_ppo": {"epochs": 8, "workers": 1, "episodes": 16},
    "a3c_paper": {"epochs": 6, "workers": 1},
    "a3c_ppo_paper": {"epochs": 6, "workers": 1},
}
