"""A run into a folder follows files. So tables are kept as files in that folder, where its workers can read them."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.atomic import atomic_path
from gnss_tomo_gpu.io.tables.formulas import escaped
from gnss_tomo_gpu.physics.weather_model import WeatherModel
from gnss_tomo_gpu.run.inputs.given import Inputs
from gnss_tomo_gpu.settings import Settings

_SUBFOLDER = ".tables"


def with_tables_as_files(inputs: Inputs, folder: Path, settings: Settings) -> Inputs:
    """The same input, as paths alone."""
    inputs.gradient_rules(settings.gradients)  # a file would not tell that one has been applied
    paths = {}
    for kind, value in inputs.given().items():
        if isinstance(value, WeatherModel):
            raise InputError(f"a weather model must be given as files for a run into a folder, and {kind} is not")
        if isinstance(value, pd.DataFrame) and (table := inputs.table(kind)) is not None:
            paths[kind] = folder / _SUBFOLDER / f"{kind}.csv"
            _write(table, paths[kind])
    return replace(inputs, **paths)


def _write(table: pd.DataFrame, path: Path) -> None:
    """A file that holds it already is left alone, so that it is not read again."""
    names = {column: table[column].astype(str).map(escaped) for column in ("station", "satellite") if column in table}
    content = table.assign(**names).to_csv(index=False, date_format="%Y-%m-%dT%H:%M:%S.%fZ").encode()
    if not path.exists() or path.read_bytes() != content:
        with atomic_path(path) as temporary:
            temporary.write_bytes(content)
