"""Decoding text files as people save them, and showing their text safely."""

import math
import re
from pathlib import Path

from charset_normalizer import from_bytes

# Among numbers, a few letters cannot tell more code pages apart. The last takes any bytes.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
# What a terminal obeys: control codes, line separators, and marks that reorder text.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Return one line in which every control character is spelt out, as Python would."""
    return _CONTROLS.sub(lambda found: repr(found[0])[1:-1], text)


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return a file's text, with plain line ends."""
    data = path.read_bytes()
    try:
        text = (
            data.decode(encoding)
            if encoding
            else str(from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf).best())
        )
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(
            f"{path} is not {encoding} text ({error}); give its own --encoding"
        ) from None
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
