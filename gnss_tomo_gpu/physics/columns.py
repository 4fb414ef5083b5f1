"""The check that every function taking a table begins with."""

from collections.abc import Iterable

import pandas as pd

from gnss_tomo_gpu.errors import InputError


def require_columns(table: pd.DataFrame, columns: Iterable[str], what: str) -> None:
    """Raise InputError unless `table` is a DataFrame with all of `columns`. `what` names it in the message."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"the {what} table must be a pandas DataFrame, not {type(table).__name__}")
    if missing := [name for name in columns if name not in table.columns]:
        found = ", ".join(map(str, table.columns)) or "none"
        raise InputError(f"the {what} table has no column {', '.join(missing)}; its columns are {found}")
