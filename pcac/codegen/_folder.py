"""Which files in the target folder pcac may replace: only those that it wrote itself."""

import re
import warnings
import zlib
from pathlib import Path

FILES = ("NAME.h", "NAME.c", "NAME_example.c", "NAME_replay.c", "CMakeLists.txt", "README.md")
# Users make these their own, so each ends in a checksum that shows whether they have.
_EDITABLE = {"NAME_example.c": "/* {} */", "CMakeLists.txt": "# {}", "README.md": "<!-- {} -->"}
_STAMP = re.compile(r"\n.*pcac may replace this file until it is edited \((\w{8})\).*\n")
# What every release has written in each, with or without that checksum.
_MARKS = {
    "NAME.h": r"an adaptive controller, written by pcac\.",
    "NAME.c": r"\A/\* Translated from pcac's kernels",
    "NAME_example.c": r"\A/\* A control loop\. Put your own sensors",
    "NAME_replay.c": r"\A/\* Checks that this processor and compiler choose",
    "CMakeLists.txt": r"(?s)\Acmake_minimum.{100,600}COMMAND \w+_replay\)\n\Z",
    "README.md": r"\A# \w+\n\nAn adaptive controller in C99, written by pcac\.",
}


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def stamped(file: str, text: str) -> str:
    """Return a file's text as it is to be written."""
    if file not in _EDITABLE:
        return text
    remark = f"pcac may replace this file until it is edited ({_checksum(text)})"
    return f"{text}\n{_EDITABLE[file].format(remark)}\n"


def _is_ours(file: str, path: Path) -> bool:
    text = path.read_text("utf-8", "replace")
    if stamp := _STAMP.search(text):
        return stamp[1] == _checksum(_STAMP.sub("", text))
    return re.search(_MARKS[file], text) is not None


def writable(folder: Path, name: str, force: bool) -> dict[str, Path]:
    """Return the path of each file that is to be written. The user's own are left as they are."""
    paths = {file: folder / file.replace("NAME", name) for file in FILES}
    present = [file for file in FILES if paths[file].exists()]
    foreign = [file for file in present if not _is_ours(file, paths[file])]
    for file in present:
        if file in foreign and file not in _EDITABLE:
            raise FileExistsError(
                f"{paths[file]} exists, and pcac did not write it; choose another folder or name"
            )
        if file not in foreign and not force:
            raise FileExistsError(
                f"{paths[file]} already exists; choose another folder, or --force"
            )
    if foreign:
        kept = ", ".join(paths[file].name for file in foreign)
        warnings.warn(f"kept your own {kept}; the controller is in {name}.c", stacklevel=3)
    return {file: path for file, path in paths.items() if file not in foreign}
