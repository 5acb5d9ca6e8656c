"""The rows of a pandas DataFrame, as JSON would hold them."""

import pandas as pd

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.rows.records import JsonRow


def records_of_frame(frame: pd.DataFrame, name: str) -> list[JsonRow]:
    """An index that has a name, as after `groupby` or `pivot`, counts as a column. Lists are passed over."""
    if isinstance(frame.columns, pd.MultiIndex) or frame.columns.has_duplicates:
        raise TokenBudgetError(f"{name} needs one row of column names, each of them different.")
    if frame.empty:
        raise TokenBudgetError(f"{name} has no rows.")
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    table = (frame.reset_index(level=levels) if levels else frame).astype(object)
    rows = table.where(table.notna() & table.map(pd.api.types.is_scalar), None).to_dict("records")
    return list(enumerate(({str(key): cell for key, cell in row.items()} for row in rows), 1))
