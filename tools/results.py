"""Measure again, and write the tables of docs/results.md.

    python tools/results.py [name ...]

A comment such as ``<!-- bench untuned 1 -->`` on that page stands before the first table of
``pcac bench untuned``. Without names, all are measured.
"""

import re
import sys
from importlib import import_module
from pathlib import Path

from experiments.common.output import write_text

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
SEED = 500  # on which nothing has been tuned
TABLE = r"(?:^\|.*\n)"
PLACE = re.compile(rf"^(<!-- (bench|reproduce) ([\w-]+) (\d+) -->\n)(?:\n{TABLE}+)?", re.MULTILINE)


def with_tables(page: str, name: str, report: str) -> str:
    """Return the page with the tables of one report in their places."""
    tables = re.findall(f"{TABLE}+", report, re.MULTILINE)
    tables = [re.sub(" +", " ", re.sub("-{4,}", "---", table)) for table in tables]
    return PLACE.sub(
        lambda found: f"{found[1]}\n{tables[int(found[4]) - 1]}" if found[3] == name else found[0],
        page,
    )


def main(names: list[str]) -> None:
    """Measure those, one after the other."""
    commands = {name: command for _, command, name, _ in PLACE.findall(PAGE.read_text("utf-8"))}
    if unknown := set(names) - set(commands):
        sys.exit(f"the page has no {unknown.pop()!r}; choose among {', '.join(commands)}")
    for name in names or commands:
        package, options = ("bench", {"seed": SEED}) if commands[name] == "bench" else ("paper", {})
        report = import_module(f"experiments.{package}.{name.replace('-', '_')}").measure(**options)
        print(report.text, flush=True)
        write_text(PAGE, with_tables(PAGE.read_text("utf-8"), name, report.text))


if __name__ == "__main__":
    main(sys.argv[1:])
