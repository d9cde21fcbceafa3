"""Print pip constraints that pin every dependency to the lowest version that is declared."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
extras = [entry for group in project["optional-dependencies"].values() for entry in group]
for requirement in project["dependencies"] + extras:
    name, found, versions = requirement.partition(">=")
    if found:
        print(f"{name.partition('[')[0]}=={versions.partition(',')[0]}")
