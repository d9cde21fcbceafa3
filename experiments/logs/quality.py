"""The quality that a historian gives each value, in words or as a code of OPC."""

import re
from contextlib import suppress
from unicodedata import normalize

import numpy as np

from ..common.types import Array
from .columns import bare
from .formats.table import Table

VALUE = re.compile(r"(var|tag|real)?_?val(ue)?|state|reading|wert")
_QUALITY = re.compile(r"(opc[ _]?)?quality([ _]?code)?|status[ _]?code")
_GOOD = re.compile(r"good.*|ok|valid|true")
_DA_GOOD, _DA_BITS = 0x80, 0xC0  # WinCC sets only the first of the two
_HDA_FAULTS = 0xF00000  # no bound, no data, data lost, a failed conversion
_UA_INFO, _UA_UNCERTAIN = 0x400, 2**30


def _code(cell: object) -> int | None:
    text = str(cell).strip()
    with suppress(ValueError, OverflowError):
        return (int(text, 16) if text[:2].lower() == "0x" else int(float(text))) % 2**32
    return None


def _good_codes(codes: set[int]) -> set[int]:
    """Return those known to be good. 0 is bad in OPC DA and HDA, and good in UA."""
    if any(code & _DA_BITS == _DA_BITS or code == _DA_GOOD for code in codes):
        return {c for c in codes if c & _DA_GOOD and not c & _HDA_FAULTS and c < _UA_UNCERTAIN}
    is_ua = all(code % 2**16 == 0 or code & _UA_INFO for code in codes)
    return {code for code in codes if is_ua and code < _UA_UNCERTAIN}


def _verdicts(table: Table, j: int) -> Array:
    """Return 1 for each good row, 0 for each other, and NaN where the cell is empty."""
    import pandas as pd

    places, cells = pd.Series(table.column(j)).factorize()
    codes, words = (
        list(map(_code, cells)),
        [normalize("NFKC", str(x)).strip().lower() for x in cells],
    )
    known = {code for code in codes if code is not None}
    good = known - {0} if bare(table.names[j]) == "validity" else _good_codes(known)
    found = [c in good or bool(_GOOD.fullmatch(w)) for c, w in zip(codes, words, strict=True)]
    verdicts = np.array([*np.where(np.array(words) == "", np.nan, found), np.nan])[places]
    if not any(found) and not np.isnan(verdicts).any():
        raise ValueError(
            f"{table.file}, column {j + 1} ({table.names[j]}) has {', '.join(words[:6])}, and no "
            "quality known to be good; write Good or Bad there, or rename the column"
        )
    return verdicts if any(found) else np.nan_to_num(verdicts, nan=1.0)  # it marks only faults


def gaps_marked(values: Array) -> Array:
    """Return a signal that has its own times, so that a missing value is a bad one."""
    return np.where(np.isnan(values), np.inf, values)


def readings(table: Table, j: int, rows: Array | None = None, tagged: bool = False) -> Array:
    """Return column j, or those rows of it, with infinity where its quality is not good.

    NaN would only say that the row has no value. The quality is in a column named after it, or
    for a column of tags' values in one named "quality".
    """
    own, verdicts = bare(table.names[j]), np.ones(len(table.columns[j]))
    general = tagged or VALUE.fullmatch(own)
    for k, name in enumerate(map(bare, table.names)):
        after = own and name.startswith(own) and _QUALITY.fullmatch(name[len(own) :].strip(" _.:"))
        names_it = after or (general and (name == "validity" or _QUALITY.fullmatch(name)))
        if names_it and len(table.columns[k]) == len(verdicts):
            verdicts = verdicts * _verdicts(table, k)
    if rows is None and (verdicts == 1).all():
        return table.numbers(j)
    rows = np.arange(len(verdicts)) if rows is None else rows
    values, read = np.full(len(rows), np.inf), verdicts[rows] != 0
    values[read] = table.numbers(j, rows[read])
    values[(left_out := ~read | (np.isnan(verdicts[rows]) & ~np.isnan(values)))] = np.inf
    if left_out.any():
        table.notes.append(f"{left_out.sum()} values are not of good quality, and were left out")
    return values
