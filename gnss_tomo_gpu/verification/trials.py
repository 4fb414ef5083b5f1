"""Solve the schemes of a comparison."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import pandas as pd
import xarray as xr

from gnss_tomo_gpu.compute.runtime.threads import Item
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.notices import warn, withheld
from gnss_tomo_gpu.physics.time import format_time
from gnss_tomo_gpu.run.engine import Progress
from gnss_tomo_gpu.run.results.overview import Overview
from gnss_tomo_gpu.run.solve import Prepared, prepare
from gnss_tomo_gpu.verification.left_out import LeftOut
from gnss_tomo_gpu.verification.schemes import KRIGING, Recipe


class Trials:
    """Solves the schemes, and keeps their times and their warnings."""

    def __init__(self, schemes: dict[str, Recipe | xr.Dataset]) -> None:
        self._schemes = schemes
        self._recipes = {name: scheme for name, scheme in schemes.items() if isinstance(scheme, Recipe)}
        self._prepared: dict[str, Prepared] = {}
        self._warned: dict[str, list[str]] = defaultdict(list)  # the schemes that gave each text
        self.seconds_an_epoch: dict[str, float] = {}

    def check_use(self, shared: Recipe, folds: int) -> None:
        """Of what only solving can use."""
        if folds and not self._recipes:
            raise InputError("leaving stations out needs delays and a method: a finished result has used them all")
        if folds and (finished := [name for name in self._schemes if name not in self._recipes]):
            warn(f"finished results have used every station, so none is left out of {', '.join(finished)}")
        if not self._recipes and (unused := [*shared.inputs.given(), *set(shared.named) - {"humidity_over"}]):
            warn(f"all the schemes are finished results, so these are not used: {', '.join(unused)}")

    def plan(self, folds: int, progress: Callable[[int], Progress] | None) -> Progress:
        """Check the input of all, before any is solved."""
        if progress is not None and not callable(progress):
            raise InputError(f"progress must be a function of the number of epochs, not {progress!r}")
        for name, recipe in self._recipes.items():
            with self._of(name):
                self._prepared[name] = prepare(*recipe)
        epochs = [len(prepared.epochs) for prepared in self._prepared.values()]
        total = (1 + folds) * sum(epochs) + (epochs[0] if folds else 0)
        return progress(total) if progress and total else lambda _: None

    def solve(self, advance: Progress) -> dict[str, xr.Dataset]:
        """The results of all."""

        def result_of(name: str) -> xr.Dataset:
            if isinstance(scheme := self._schemes[name], xr.Dataset):
                return scheme
            observations, epochs, engine, context = self._prepared.pop(name)
            with withheld():
                engine.solve(observations, epochs[[len(epochs) // 2]], context)  # so that no compiling is timed
            start = time.perf_counter()
            result = engine.solve(observations, epochs, context, advance)
            self.seconds_an_epoch[name] = (time.perf_counter() - start) / len(epochs)
            overview = Overview.of(result)
            if overview.fields.empty:
                span = f"from {format_time(epochs[0])} to {format_time(epochs[-1])}"
                raise InputError(f"no epoch {span} could be solved: {overview.epochs['status_reason'].mode().iloc[0]}")
            overview.warn(scheme.inputs.given())
            return result

        return self.each(result_of)

    def left_out(self, results: Mapping[str, xr.Dataset], folds: int, advance: Progress) -> dict[str, pd.DataFrame]:
        """The stations are those of the first scheme that is solved."""
        first = next(iter(self._recipes))
        delays, tables = LeftOut(self._recipes[first], results[first], folds), {}
        for name, recipe in self._recipes.items():
            with self._of(name):
                tables[name] = delays.by_solving(recipe, results[name], advance)
        return tables | {KRIGING: delays.by_kriging(advance)}

    def each(self, work: Callable[[str], Item]) -> dict[str, Item]:
        """Of every scheme, by its name."""
        found = {}
        for name in self._schemes:
            with self._of(name):
                found[name] = work(name)
        return found

    def warnings(self) -> list[str]:
        """Each text once. It names the schemes that gave it, unless all did."""
        return [
            text if len(set(names)) == len(self._schemes) else f"{', '.join(dict.fromkeys(names))}: {text}"
            for text, names in self._warned.items()
        ]

    @contextmanager
    def _of(self, name: str) -> Iterator[None]:
        try:
            with withheld() as caught:
                yield
        except InputError as error:
            raise (InputError(f"{name}: {error}") if len(self._schemes) > 1 else error) from None
        for warning in caught:
            self._warned[str(warning)].append(name)
