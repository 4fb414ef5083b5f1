"""Small tables as CSV."""

from pathlib import Path

import pandas as pd

from gnss_tomo_gpu.io.atomic import atomic_path
from gnss_tomo_gpu.io.tables.formulas import escaped


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write whole or not at all. Times are ISO 8601, UTC. Text cannot be taken for a formula."""
    texts = table.select_dtypes(["object", "string", "category"]).astype(object)
    table = table.assign(**texts.map(lambda cell: escaped(cell) if isinstance(cell, str) else cell))
    with atomic_path(path) as temporary:
        table.to_csv(temporary, index=False, float_format="%.8g", date_format="%Y-%m-%dT%H:%M:%SZ", compression=None)
