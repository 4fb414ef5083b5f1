"""What a run did, small enough to keep for every epoch of a long one, and the warnings that follow from it."""

import json
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from gnss_tomo_gpu.errors import format_names
from gnss_tomo_gpu.inversion.status import WITH_FIELD, Status
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.time import format_time
from gnss_tomo_gpu.products.stations import used_stations
from gnss_tomo_gpu.run.inputs.context import OPTIONAL_INPUTS
from gnss_tomo_gpu.run.inputs.ground import Ground
from gnss_tomo_gpu.run.inputs.unused import warn_unused
from gnss_tomo_gpu.run.results.result import epoch_columns, split_names

ALARMING_HUMIDITY_PERCENT = 200
_ALARMING_ZHD_ERROR_M = 0.005
_EPOCHS_TO_BLAME_A_STATION = 3


@dataclass(frozen=True, eq=False)
class Overview:
    """Of one result or several."""

    columns: dict[str, np.ndarray]  # with a value for each epoch
    method: str
    corrects_zhd: bool
    region: tuple[float, ...]
    used_stations: frozenset[str]
    unused_stations: frozenset[str]
    gradient_rules: frozenset[str]
    geoid: str
    ground: Ground

    @classmethod
    def of(cls, result: xr.Dataset) -> "Overview":
        settings = json.loads(result.attrs["settings"])
        return cls(
            columns=epoch_columns(result),
            method=result.attrs["method"],
            corrects_zhd=settings["mend_dry"],
            region=tuple(settings["region"]),
            used_stations=frozenset(used_stations(result)),
            unused_stations=frozenset(split_names(result.attrs["unused_stations"])),
            gradient_rules=frozenset(filter(None, result.attrs["gradient_rules"].split("; "))),
            geoid=result.attrs["geoid"],
            ground=Ground.of(result.variables["surface_height"]),
        )

    @classmethod
    def joined(cls, parts: Sequence["Overview"]) -> "Overview":
        """Of the parts of one run."""
        used = frozenset[str]().union(*(part.used_stations for part in parts))
        epochs = pd.concat([part.epochs for part in parts]).sort_index().reset_index()
        return replace(
            parts[0],
            columns={name: column.to_numpy() for name, column in epochs.items()},
            used_stations=used,
            unused_stations=frozenset[str]().union(*(part.unused_stations for part in parts)) - used,
            gradient_rules=frozenset[str]().union(*(part.gradient_rules for part in parts)),
        )

    @cached_property
    def epochs(self) -> pd.DataFrame:
        """The columns, indexed by time. A real-time solve does without, as it takes longer than the warnings."""
        return pd.DataFrame(self.columns).set_index("time")

    @property
    def fields(self) -> pd.DataFrame:
        """The epochs that have a field."""
        return self.epochs[self._has_field]

    @cached_property
    def _has_field(self) -> np.ndarray:
        return np.isin(self.columns["status"], WITH_FIELD)

    def suspects(self) -> Counter[str]:
        """In how many epochs each station disagreed with the rest."""
        return Counter(name for names in self.columns["suspect_stations"] for name in split_names(names))

    def warn(self, kinds: Collection[str]) -> None:
        """Of whatever makes the fields doubtful, and of the given ``kinds`` of input that did not reach them."""
        self.warn_of_fields(kinds)
        self.warn_of_suspects()

    def warn_of_suspects(self) -> None:
        """Of the stations that disagree with the rest half the time. In an epoch or two, weather can do that."""
        epochs, counts = int(self._has_field.sum()), self.suspects().most_common()
        if epochs < _EPOCHS_TO_BLAME_A_STATION:
            if names := [name for name, count in counts if count == epochs]:
                warn(
                    f"these stations disagree with the rest: {format_names(names)}; more epochs would show if it lasts"
                )
        elif names := [name for name, count in counts if 2 * count >= epochs]:
            advice = "check their coordinates and delays, or leave them out with --exclude"
            warn(f"these stations disagree with the rest in most epochs: {format_names(names)}; {advice}")

    def warn_of_fields(self, kinds: Collection[str]) -> None:
        """The part of `warn` that one epoch is enough for."""
        fields = {name: column[self._has_field] for name, column in self.columns.items()}
        if len(fields["time"]):
            self._warn_of_absent_inputs(fields, kinds)
            self._warn_of_faulty_inputs(fields)
            _warn_of_quality_flags(fields)

    def _warn_of_absent_inputs(self, fields: dict[str, np.ndarray], kinds: Collection[str]) -> None:
        times = fields["time"]
        span = f"the epochs from {format_time(times[0])} to {format_time(times[-1])}"
        # These have a warning of their own.
        unused = {"reference"} if self.method == "optimal" else {"reference", "profiles"}
        for kind in sorted(set(kinds) & set(OPTIONAL_INPUTS) - unused):
            lacking = sum(kind not in split_names(reached) for reached in fields["optional_inputs"])
            if lacking == len(times):
                warn_unused(kind, f"it holds nothing for this network at {span}")
            elif lacking and kind not in ("prior", "profiles"):  # the engine counts the one; the other comes seldom
                warn(f"--{kind} does not reach {lacking} of {len(times)} epochs")

    def _warn_of_faulty_inputs(self, fields: dict[str, np.ndarray]) -> None:
        if sites := {site for names in fields.get("rejected_profiles", ()) for site in split_names(names)}:
            warn(
                f"left out profiles whose vapour the delays contradict: {format_names(sorted(sites))}; check their "
                "units and fill values. 'rejected_profiles' says when, and --no-robust takes them as they are"
            )
        if (abs(np.array([fields["dry_error"], fields["dry_error_slope"]])) > _ALARMING_ZHD_ERROR_M).any():
            outcome = "were corrected" if self.corrects_zhd else "were left as they are"
            warn(
                f"the ZHDs are over {1000 * _ALARMING_ZHD_ERROR_M:g} mm out, as a whole or in a kilometre of "
                f"height, and {outcome}; the variables 'dry_error' and 'dry_error_slope' say how far"
            )


def _warn_of_quality_flags(fields: dict[str, np.ndarray]) -> None:
    times = fields["time"]
    for status in (Status.SUPERSATURATED, Status.UNCONVERGED_DELAYS):
        if (flagged := fields["status"] == status).any():
            time, reason = format_time(times[flagged][0]), fields["status_reason"][flagged][0]
            warn(f"{flagged.sum()} epochs are flagged, the first at {time}: {reason}")
    if unconverged := np.count_nonzero(fields.get("rays_unconverged", np.zeros(0)) > 0):
        warn(f"left out delays that had not converged in {unconverged} epochs; 'rays_unconverged' counts them")
    peaks = fields["peak_humidity"][fields["status"] != Status.SUPERSATURATED]
    if alarming := (peaks > ALARMING_HUMIDITY_PERCENT).sum():
        warn(
            f"{alarming} epochs hold more vapour in places than air can, up to {np.nanmax(peaks) / 100:.1f} times "
            "saturation; the variable 'supersaturated' marks where"
        )
