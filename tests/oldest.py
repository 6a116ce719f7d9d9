"""Prints each lower bound of pyproject.toml as an exact version, for `make test-oldest`."""

import re
import tomllib
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]


def pins(requirements):
    bounds = (re.match(r"([\w.-]+).*>=([\w.]+)", requirement) for requirement in requirements)
    return sorted({f"{bound[1]}=={bound[2]}" for bound in bounds if bound})


if __name__ == "__main__":
    extras = [one for extra in PROJECT["optional-dependencies"].values() for one in extra]
    print("\n".join(pins([*PROJECT["dependencies"], *extras])))
