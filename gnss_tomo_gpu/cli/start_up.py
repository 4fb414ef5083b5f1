"""xarray imports Dask wherever that is installed, which takes a second. Only ``solve --scheduler`` needs it."""

import sys
from types import ModuleType
from typing import cast


def hide_dask() -> None:
    """Make it look absent, unless it is loaded already."""
    sys.modules.setdefault("dask", cast(ModuleType, None))


def reveal_dask() -> None:
    """Undo that. Call it before xarray is imported."""
    if sys.modules.get("dask") is None:
        sys.modules.pop("dask", None)
