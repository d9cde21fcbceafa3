"""The quality that a historian gives each value, in words or as a code of OPC."""

import re
from contextlib import suppress

import numpy as np

from ..common.types import Array
from .columns import bare
from .formats.table import Table

VALUE = re.compile(r"(var|tag|real)?_?val(ue)?|state|reading|wert")
_QUALITY = re.compile(r"(opc[ _]?)?quality([ _]?code)?|status[ _]?code")
_DA_BITS = 0xC0  # both are set in a good value of OPC DA, and neither in a bad one
_UA_UNCERTAIN, _UA_BAD = 2**30, 2**31


def _code(cell: object) -> int | None:
    text = str(cell).strip()
    with suppress(ValueError, OverflowError):
        return (int(text, 16) if text[:2].lower() == "0x" else int(float(text))) % 2**32
    return None


def _bad_codes(codes: list[int]) -> set[int] | None:
    """Return the bad ones; None if they fit neither standard. 0 is bad in DA, and good in UA."""
    if all(code == 0 or code >= 2**16 for code in codes):
        return {code for code in codes if code >= _UA_BAD}
    if all(code < 2**16 for code in codes) and any(c & _DA_BITS == _DA_BITS for c in codes):
        return {code for code in codes if not code & _DA_BITS}
    return {code for code in codes if code >= _UA_BAD} if max(codes) >= _UA_UNCERTAIN else None


def _is_bad(table: Table, j: int) -> Array:
    import pandas as pd

    places, cells = pd.Series(table.column(j)).factorize()
    codes, words = list(map(_code, cells)), [str(cell).strip().lower() for cell in cells]
    if bare(table.names[j]) == "validity":
        return np.r_[[code == 0 for code in codes], False].astype(bool)[places]
    known = sorted({code for code in codes if code is not None})
    bad = _bad_codes(known)
    warning = (
        f"the quality in column {j + 1} has the codes {', '.join(map(str, known[:6]))}, which are "
        "not those of OPC, so every value was taken as good; empty the cells of the bad ones"
    )
    if bad is None and len(known) > 1 and warning not in table.warnings:
        table.warnings.append(warning)
    flags = [c in (bad or ()) or w.startswith("bad") for c, w in zip(codes, words, strict=True)]
    return np.r_[flags, False].astype(bool)[places]


def readings(table: Table, j: int, rows: Array | None = None, tagged: bool = False) -> Array:
    """Return column j, or those rows of it, with infinity where its quality is bad.

    NaN would only say that the row has no value. The quality is in a column named after it, or
    for a column of tags' values in one named "quality".
    """
    own, marked = bare(table.names[j]), np.zeros(len(table.columns[j]), bool)
    general = tagged or VALUE.fullmatch(own)
    for k, name in enumerate(map(bare, table.names)):
        after = own and name.startswith(own) and _QUALITY.fullmatch(name[len(own) :].strip(" _.:"))
        if after or (general and (name == "validity" or _QUALITY.fullmatch(name))):
            marked |= len(table.columns[k]) == len(marked) and _is_bad(table, k)
    if rows is None and not marked.any():
        return table.numbers(j)
    rows = np.arange(len(marked)) if rows is None else rows
    values, good = np.full(len(rows), np.inf), ~marked[rows]
    values[good] = table.numbers(j, rows[good])
    if not good.all():
        table.notes.append(f"{np.sum(~good)} values are marked as bad, and were left out")
    return values
