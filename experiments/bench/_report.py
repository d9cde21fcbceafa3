"""What a reproduction or a benchmark gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..common.figures import finish, new_figure
from ..common.output import environment, markdown_table, write_json, write_text


@dataclass(frozen=True)
class Report:
    """Numbers, the same as Markdown, and a function that draws them on a figure."""

    numbers: dict[str, Any]
    text: str
    draw: Callable[[Any], None] | None = None
    size: tuple[float, float] = (10, 4)

    def save(self, folder: Path, name: str) -> None:
        """Write ``name.json``, ``name.md`` and, if there is a figure, ``name.png``."""
        write_json(folder / f"{name}.json", self.numbers | {"environment": environment()})
        write_text(folder / f"{name}.md", self.text)
        if self.draw is not None:
            figure = new_figure(*self.size, folder / f"{name}.png")
            self.draw(figure)
            finish(figure, folder / f"{name}.png")


def beside_published(title: str, source: str, found: dict[str, tuple[float, float]]) -> Report:
    """Return the report on some figures of Nguyen's, each as published and as measured here."""
    rows = [[name, f"{theirs:.7g}", f"{ours:.7g}"] for name, (theirs, ours) in found.items()]
    table = markdown_table(["figure", "published", "pcac"], rows)
    numbers = {name: {"published": theirs, "pcac": ours} for name, (theirs, ours) in found.items()}
    return Report(numbers, f"# {title}\n\nT. W. Nguyen (2026), github.com/{source}\n\n{table}")
