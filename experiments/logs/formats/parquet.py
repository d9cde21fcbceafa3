"""Parquet files. Each column is judged by the file's footer before it is unpacked."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .table import Allowance, Packed, Table, needs

_LONGEST_TEXT = 200  # bytes in a cell; longer ones are no times, tags or numbers


class _File:
    def __init__(self, path: Path) -> None:
        self._path, self._allowance = path, Allowance(path.name)
        self._texts: list[int] = []
        self.schema, self.footer = self._read(lambda file: (file.schema_arrow, file.metadata))
        leaves = [self.footer.schema.column(k) for k in range(self.footer.num_columns)]
        self._leaves = {leaf.path: k for k, leaf in enumerate(leaves)}
        # Repeated texts stay numbered. Spelt out, they could be any size.
        self._texts = [k for k, leaf in enumerate(leaves) if self._is_repeated(k, leaf)]

    def _read(self, action: Callable[[Any], Any]) -> Any:
        from pyarrow import ArrowException, parquet

        try:
            with parquet.ParquetFile(self._path, read_dictionary=self._texts) as file:
                return action(file)
        except (ArrowException, OSError, ValueError) as error:
            raise ValueError(
                f"{self._path.name} cannot be read ({error}); export it again"
            ) from error

    def _chunks(self, k: int) -> list[Any]:
        return [self.footer.row_group(g).column(k) for g in range(self.footer.num_row_groups)]

    def _is_repeated(self, k: int, leaf: Any) -> bool:
        """Tell whether a column holds texts that the file lists once and then refers to."""
        encodings = " ".join(name for chunk in self._chunks(k) for name in chunk.encodings)
        listed = "DICTIONARY" in encodings and "DELTA" not in encodings
        return leaf.physical_type == "BYTE_ARRAY" and listed

    def _size(self, name: str) -> int:
        """Return the bytes that a plain column unpacks to."""
        k, footer = self._leaves[name], self.footer
        stated = sum(chunk.total_uncompressed_size for chunk in self._chunks(k))
        width = max(footer.schema.column(k).length, 8)
        return max(stated, width * footer.num_rows)

    def _cells(self, name: str) -> Any:
        if name not in self._leaves:
            raise ValueError(
                f"{self._path.name} has lists or records in {name!r}; give plain columns"
            )
        self._allowance.spend(name, self.footer.num_rows, self._size(name))
        column = self._read(lambda file: file.read([name]).column(0).to_pandas())
        if column.dtype != "category":
            return column
        counts = column.value_counts()
        self._allowance.spend(name, 0, sum(len(str(text)) * n for text, n in counts.items()))
        return column.astype(object)

    def _start(self, name: str) -> list[Any]:
        """Return the first cells, or none of a column that can only be a note or a picture."""
        rows = self.footer.num_rows
        if name not in self._leaves or self._size(name) > _LONGEST_TEXT * rows + 4096:
            return []
        self._allowance.spend(name, 0, self._size(name) // max(self.footer.num_row_groups, 1))
        batch = self._read(lambda file: next(file.iter_batches(20, columns=[name]), None))
        cells = [] if batch is None else batch.column(0).to_pylist()
        return cells if all(len(str(cell)) <= _LONGEST_TEXT for cell in cells) else []

    def column(self, field: Any) -> Packed:
        from pyarrow import types

        numeric = (types.is_integer, types.is_floating, types.is_boolean)
        kind = np.dtype(float if any(test(field.type) for test in numeric) else object)
        name, rows = field.name, self.footer.num_rows
        return Packed(lambda: self._cells(name), rows, kind, lambda: self._start(name))

    def even_index(self, index: dict[str, Any]) -> Packed:
        """Return an index of which pandas has stored only the start and the step."""
        rows = self.footer.num_rows

        def unpack() -> Any:
            self._allowance.spend("the index", rows, 8 * rows)
            return float(index["start"]) + float(index["step"]) * np.arange(rows)

        return Packed(unpack, rows, np.dtype(float))


def read_parquet(path: Path) -> Table:
    """Read the columns, and a pandas index as one more."""
    try:
        import pyarrow  # noqa: F401
    except ImportError as error:
        raise needs("pyarrow", path, "logs") from error
    file = _File(path)
    table = Table(path.name, file.schema.names, [file.column(field) for field in file.schema])
    for index in (file.schema.pandas_metadata or {}).get("index_columns", [])[:1]:
        if index in table.names:
            table.index = table.names.index(index)
        elif isinstance(index, dict) and (index["name"] is not None or index["step"] != 1):
            table.index = len(table.names)
            table.names.append("index" if index["name"] is None else str(index["name"]))
            table.columns.append(file.even_index(index))
    return table
