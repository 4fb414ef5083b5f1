"""Keep the report of a watch up to date."""

import warnings
from pathlib import Path

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.mesh.storage import USUAL_FIELDS
from gnss_tomo_gpu.run.inputs import Inputs
from gnss_tomo_gpu.settings import Settings


class Page:
    """A page that cannot be written does not stop the watch."""

    def __init__(self, path: Path, inputs: Inputs, settings: Settings) -> None:
        from gnss_tomo_gpu.report.live import LiveReport  # it brings Matplotlib, which a watch does not otherwise need

        inputs.require_apart_from(path)
        if settings.fields and (lacking := [name for name in USUAL_FIELDS if name not in settings.fields]):
            raise InputError(f"the report also needs these --fields: {' '.join(lacking)}")
        self._report = LiveReport(path)
        self._epochs_shown: int | None = None
        self._fault = ""

    def refresh(self, results: list[Path], epochs_written: int, has_new_warnings: bool) -> None:
        """Write it again if it is out of date."""
        if not results or (epochs_written == self._epochs_shown and not has_new_warnings):
            return
        self._epochs_shown = epochs_written
        try:
            self._report.update(results)
        except (OSError, InputError) as error:
            if str(error) != self._fault:
                warnings.warn(f"the report is not up to date: {error}", DataWarning, stacklevel=2)
            self._fault = str(error)
        else:
            self._fault = ""
