"""The scenarios that come with pcac."""

import tomllib
from pathlib import Path

__all__ = ["list_scenarios"]


def built_in_files() -> dict[str, Path]:
    """Return their files, by name."""
    return dict(sorted((f.stem, f) for f in Path(__file__).with_name("builtin").glob("*.toml")))


def list_scenarios() -> dict[str, str]:
    """Return the names of the built-in scenarios, and what each shows."""
    files = built_in_files()
    return {name: tomllib.loads(files[name].read_text("utf-8"))["description"] for name in files}
