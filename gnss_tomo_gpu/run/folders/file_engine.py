"""Solve any epochs of a run from the files that they need."""

from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.io.files import Paths
from gnss_tomo_gpu.io.formats.registry import ParsedFile, parse_file
from gnss_tomo_gpu.notices import withheld
from gnss_tomo_gpu.run.engine import Engine, Progress
from gnss_tomo_gpu.run.folders.catalog import is_model
from gnss_tomo_gpu.run.folders.listing import Selection, Signature
from gnss_tomo_gpu.run.folders.revisions import samples_in
from gnss_tomo_gpu.run.folders.sources import KINDS
from gnss_tomo_gpu.run.inputs.context import Context
from gnss_tomo_gpu.run.inputs.given import Inputs
from gnss_tomo_gpu.run.inputs.ground import Ground
from gnss_tomo_gpu.run.inputs.observations import NoObservations, load_observations
from gnss_tomo_gpu.run.inputs.unused import warn_of_idle_inputs
from gnss_tomo_gpu.settings import Settings

_Version = tuple[str, str, Signature | None]  # of a file of some kind
_FILES_OF_SAMPLES = 200


class FileEngine:
    """An `Engine` that reads selections one after another. It keeps the last one's files, which the next shares."""

    def __init__(
        self, stations: pd.DataFrame, settings: Settings, ground: Ground | None, *, looks_ahead: bool = True
    ) -> None:
        self.engine = Engine(stations, settings, ground, looks_ahead=looks_ahead)
        self._kept: dict[_Version, list[ParsedFile] | list[str]] = {}
        self._samples: dict[_Version, pd.DataFrame | None] = {}

    def solve(self, selection: Selection, times: np.ndarray, progress: Progress | None = None) -> xr.Dataset:
        """The result for some epochs. Those that the given delays or orbits do not reach are flagged."""
        inputs = self._load(selection)
        settings = self.engine.settings
        observations = (
            NoObservations() if self._absent(selection) else load_observations(inputs, settings, whole_run=False)
        )
        if len(observations.times):
            warn_of_idle_inputs(inputs, settings, observations)
        context = Context(inputs, self.engine.domain, times, settings)
        context.expects_priors = "prior" in selection
        return self.engine.solve(observations, times, context, progress)

    def samples(self, kind: str, path: str) -> pd.DataFrame | None:
        """Those of one file, as `samples_in` gives them."""
        key = kind, path, Signature.of(path)
        if key not in self._samples:
            self._samples = dict(list(self._samples.items())[-_FILES_OF_SAMPLES:])
            self._samples[key] = samples_in(kind, self._kept.get(key) or _parsed(kind, path))
        return self._samples[key]

    def what_is_lacking(self, selection: Selection) -> str:
        """Of an epoch that has delays and no rays."""
        return " or ".join(KINDS[kind].holds for kind in self._absent(selection)) or "orbits"

    def has_delays(self, selection: Selection, times: np.ndarray) -> bool:
        """Whether there are zenith delays within the windows of some epochs."""
        files = cast(list[ParsedFile], self._load(selection).tropo or [])
        first, last = self.engine.timing.windows_of(times)
        return any(
            ((file.rows["time"] >= first) & (file.rows["time"] <= last)).any() for file in files if len(file.rows)
        )

    def _absent(self, selection: Selection) -> list[str]:
        """The kinds of input without which there are no rays."""
        settings = self.engine.settings
        maps_slants = "tropo" in selection and (settings.needs_rays or "orbits" in selection)
        needed = {"slants", "tropo", "orbits", "stations"} | (
            {"vmf"} if maps_slants and settings.maps_by_vmf else set()
        )
        return [kind for kind, files in selection.items() if kind in needed and not files]

    def _load(self, selection: Selection) -> Inputs:
        """Inputs whose tables are parsed already."""
        keys = [(kind, path, Signature.of(path)) for kind, paths in selection.items() for path in paths]
        self._kept = {key: self._kept[key] for key in keys if key in self._kept}
        items: dict[str, list[ParsedFile | str]] = {kind: [] for kind in selection}
        for key in keys:
            kind, path, _ = key
            if key not in self._kept:
                self._kept[key] = _parsed(kind, path)
            items[kind] += self._kept[key]
        return Inputs(**cast(dict[str, Paths], items))


def _parsed(kind: str, path: str) -> list[ParsedFile] | list[str]:
    if is_model(kind, Path(path)):
        return [path]
    with withheld():  # the catalog has given them already
        return parse_file(Path(path), KINDS[kind].holds)
