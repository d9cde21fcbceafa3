"""Parquet files."""

from pathlib import Path

from .table import MOST_CELLS, Table, needs


def read_parquet(path: Path) -> Table:
    """Read every column, and a pandas index as one more."""
    try:
        from pyarrow import ArrowException, parquet
    except ImportError as error:
        raise needs("pyarrow", path, "logs") from error
    try:
        with parquet.ParquetFile(path) as file:
            if (cells := file.metadata.num_rows * file.metadata.num_columns) > MOST_CELLS:
                raise ValueError(f"it has {cells:,} cells, above the limit of {MOST_CELLS:,}")
            frame = file.read().to_pandas(ignore_metadata=True)
    except (ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{path.name} cannot be read ({error}); export it again") from error
    return Table(path.name, list(frame), [frame.iloc[:, j] for j in range(frame.shape[1])])
