"""The rows of a Parquet file, as JSON would hold them."""

import io
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.rows.records import JsonRow

PARQUET_MARK = b"PAR1"
MOST_PARQUET_ROWS, LARGEST_PARQUET_BYTES = 2_000_000, 2**30  # the latter unpacked


def parquet_rows(data: bytes, path: Path) -> list[JsonRow]:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        size = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
        if file.metadata.num_rows > MOST_PARQUET_ROWS or size > LARGEST_PARQUET_BYTES:
            raise TokenBudgetError(f"{path} is too large: the limit is {MOST_PARQUET_ROWS:,} rows and 1 GB unpacked.")
        rows = file.read().to_pylist()
    except (pyarrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise TokenBudgetError(f"{path} is a damaged Parquet file ({error!s:.80}).") from None
    return [(number, {key: _plain(cell) for key, cell in row.items()}) for number, row in enumerate(rows, 1)]


def _plain(cell: Any) -> Any:
    """Parquet gives an object every key that any object of its column has, and fills those in with nulls."""
    if isinstance(cell, dict):
        return {key: _plain(value) for key, value in cell.items() if value is not None}
    if isinstance(cell, list | tuple):
        return [_plain(each) for each in cell]
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return cell if cell is None or isinstance(cell, str | int | float) else str(cell)
