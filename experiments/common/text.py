"""Decoding text files as people save them, and showing their text safely."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "utf-8",
    "cp1250",
    "cp1251",
    "cp1253",
    "mac_roman",
    "cp850",
    "cp932",
    "gbk",
)
# What a terminal obeys: control codes, line separators, and marks that reorder text.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Return one line in which every control character is spelt out, as Python would."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)


def read_text(
    path: Path, encoding: str | None = None, expected: Sequence[str] | None = None
) -> str:
    """Return a file's text, with plain line ends.

    A file that is not Unicode is refused or, given `expected` words, read in the first code
    page in which they appear. Numbers are the same in all of them.
    """
    data = path.read_bytes()
    head = data[:4096]
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:  # UTF-16 without a mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None or expected is None:
            raise ValueError(
                f"{path} is not {encoding or 'UTF-8'} text ({error}); save it as UTF-8"
            ) from None

        def missing(page: str) -> int:
            start = data[:65536].decode(page, "replace").casefold()
            return sum(word.casefold() not in start for word in expected)

        text = data.decode(min(_CODE_PAGES, key=missing), "replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{path} is not a text file; export it as text (UTF-8)")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def split_list(text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]
