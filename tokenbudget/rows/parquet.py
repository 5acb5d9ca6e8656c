"""The rows of a Parquet file, as JSON would hold them."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.rows.grid import check_size
from tokenbudget.rows.records import JsonRow

PARQUET_MARK = b"PAR1"
LARGEST_PARQUET_BYTES = 2**30  # unpacked


def parquet_rows(data: bytes, path: Path, most_rows: int) -> Iterator[JsonRow]:
    """Its metadata tells whether it is too large, before any row is built."""
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        check_size(str(path), len(file.schema_arrow), file.metadata.num_rows)
        size = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
        if file.metadata.num_rows > most_rows or size > LARGEST_PARQUET_BYTES:
            raise TokenBudgetError(f"{path} is too large: the limit is {most_rows:,} rows and 1 GB unpacked.")
        rows = (row for batch in file.iter_batches(batch_size=10_000) for row in batch.to_pylist())
        yield from enumerate(({key: _plain(cell) for key, cell in row.items()} for row in rows), 1)
    except (pyarrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise TokenBudgetError(f"{path} is a damaged Parquet file ({error!s:.80}).") from None


def _plain(cell: Any) -> Any:
    """Parquet gives an object every key that any object of its column has, and fills those in with nulls."""
    if isinstance(cell, dict):
        return {key: _plain(value) for key, value in cell.items() if value is not None}
    if isinstance(cell, list | tuple):
        return [_plain(each) for each in cell]
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return cell if cell is None or isinstance(cell, str | int | float) else str(cell)
