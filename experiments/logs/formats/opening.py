"""From a file to its table, by the reader that suits it."""

from pathlib import Path

from ...common.text import read_text
from . import codesys, labview, modelica
from .arrays import read_numpy
from .delimited import TextTable
from .matlab import read_matlab
from .parquet import read_parquet
from .serial import read_capture
from .table import Table, check_size
from .tdms import read_tdms
from .ulog import is_ulog, read_ulog
from .workbook import WORKBOOKS, read_workbook

_BINARY = {".npz": read_numpy, ".npy": read_numpy, ".parquet": read_parquet, ".pq": read_parquet}
_BINARY |= {".tdms": read_tdms}


def read_table(
    path: Path,
    words: list[str],
    only: list[str],
    encoding: str | None,
    decimal: str | None,
    sheet: str | int | None,
) -> Table:
    """Read a file. The `words` help to find its header; `only` may name all that is needed."""
    suffix = path.suffix.lower()
    check_size(path)
    if suffix == ".ulg" or is_ulog(path):
        return read_ulog(path)
    if suffix in _BINARY:
        return _BINARY[suffix](path)
    if suffix == ".mat":
        return modelica.read_result(path) if modelica.is_result(path) else read_matlab(path, only)
    if suffix in WORKBOOKS:
        with path.open("rb") as file:
            if file.read(2) in (b"PK", b"\xd0\xcf"):  # instruments give this suffix to text, too
                return read_workbook(path, words, sheet, decimal)
    text = read_text(path, encoding)
    if text.startswith(labview.MARK):
        return labview.read_labview(path.name, text, words)
    if codesys.is_trace(text):
        return codesys.read_trace(path.name, text, decimal)
    return read_capture(path.name, text, words, decimal) or TextTable(
        path.name, text, words, decimal
    )
