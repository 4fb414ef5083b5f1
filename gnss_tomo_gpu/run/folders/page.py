"""Keep the report of a watch up to date."""

import warnings
from pathlib import Path

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.run.folders.folder import RunFolder
from gnss_tomo_gpu.run.inputs import Inputs


class Page:
    """A page that cannot be written does not stop the watch."""

    def __init__(self, path: Path, inputs: Inputs) -> None:
        from gnss_tomo_gpu.report.live import LiveReport  # it brings Matplotlib, which a watch does not otherwise need

        inputs.require_apart_from(path)
        self._report = LiveReport(path)
        self._epochs_shown: int | None = None
        self._fault = ""

    def refresh(self, folder: RunFolder, epochs_written: int, has_new_warnings: bool) -> None:
        """Write it again if it is out of date."""
        if folder.stations is None or (epochs_written == self._epochs_shown and not has_new_warnings):
            return
        self._epochs_shown = epochs_written
        try:
            self._report.update(folder.results())
        except (OSError, InputError) as error:
            if str(error) != self._fault:
                warnings.warn(f"the report is not up to date: {error}", DataWarning, stacklevel=2)
            self._fault = str(error)
        else:
            self._fault = ""
