"""Prints constraints that hold each dependency at the lowest version that pyproject.toml allows.

The test tools stay at their usual versions. This runs before anything is installed, so it needs no package.
"""

import re
import tomllib
from pathlib import Path

_LOWER_BOUND = re.compile(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)")


def _canonical(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


def lower_bounds(pyproject: str) -> dict[str, str]:
    project = tomllib.loads(pyproject)["project"]
    extras = [requirement for listed in project["optional-dependencies"].values() for requirement in listed]
    bounds = (_LOWER_BOUND.match(requirement) for requirement in [*project["dependencies"], *extras])
    return {_canonical(bound[1]): bound[2] for bound in bounds if bound}


def constraints(pyproject: str, usual: str) -> list[str]:
    """What the dependencies themselves need is left to pip."""
    tools = {_canonical(name) for name in tomllib.loads(pyproject)["project"]["optional-dependencies"]["dev"]}
    kept = [line for line in usual.splitlines() if _canonical(line.partition("==")[0]) in tools]
    return [*(f"{name}=={version}" for name, version in lower_bounds(pyproject).items()), *kept]


if __name__ == "__main__":
    print(*constraints(Path("pyproject.toml").read_text(), Path("constraints.txt").read_text()), sep="\n")
