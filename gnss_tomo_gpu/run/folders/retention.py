"""The rule that protects finished work: an epoch is not replaced by one made from less input."""

import warnings

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import DataWarning
from gnss_tomo_gpu.inversion.status import WITH_FIELD
from gnss_tomo_gpu.physics.time import format_time
from gnss_tomo_gpu.run.folders.catalog import Span, reach_of
from gnss_tomo_gpu.run.folders.sources import Source, Sources
from gnss_tomo_gpu.run.observations import Sky
from gnss_tomo_gpu.run.result import split_names

SKY_SLACK = 0.05  # of rebuilt rays: a better orbit can move a satellite across the cut-off
_COUNTS = {
    "station_count": "stations",
    "prior_count": "prior soundings",
    "surface_count": "surface humidities",
    "vmf_column_count": "VMF1 columns",
}


def lost_sources(earlier: Sources, now: Sources, span: Span) -> Sources:
    """The files that an epoch's span used, which are gone, and whose place no new file has taken."""
    new, middle = now.new_since(earlier), int((span[0] + (span[1] + 1 - span[0]) // 2).astype(np.int64))

    def is_lost(source: Source) -> bool:
        first, last = reach_of(source.kind, span)
        nearest = min(max(middle, source.first), source.last)
        has_successor = any(other.kind == source.kind and other.first <= nearest <= other.last for other in new)
        return source.first <= last and source.last >= first and not has_successor

    return Sources(filter(is_lost, now.gone_since(earlier)))


def missing_files(kinds: set[str]) -> str:
    """The reason for keeping an epoch."""
    return f"files of {' and '.join(f'--{kind}' for kind in sorted(kinds))} are missing"


def shortfall(stored: pd.Series, fresh: pd.Series, *, rebuilt: bool) -> str:
    """What a fresh epoch lacks that the stored one had; or empty text. Each is a row of `epoch_table`."""
    had_field, has_field = stored["status"] in WITH_FIELD, fresh["status"] in WITH_FIELD
    if had_field != has_field:
        return fresh["status_reason"] if had_field else ""
    if lacking := set(split_names(stored["optional_inputs"])) - set(split_names(fresh["optional_inputs"])):
        return "no " + " or ".join(f"--{kind}" for kind in sorted(lacking))
    for name, what in _COUNTS.items():
        if name in fresh and fresh[name] < stored[name]:
            return f"fewer {what}"
    had_real_sky, has_real_sky = (epoch.get("sky") not in (Sky.NOMINAL, Sky.ZENITH) for epoch in (stored, fresh))
    if had_real_sky != has_real_sky:  # their numbers of rays cannot be compared
        return "no --orbits" if had_real_sky else ""
    stored_rays, fresh_rays = (epoch["ray_count"] + epoch["rays_rejected"] for epoch in (stored, fresh))
    return "fewer rays" if fresh_rays < stored_rays * (1 - SKY_SLACK if rebuilt else 1) else ""


def warn_of_kept(reasons: dict[np.datetime64, str]) -> None:
    """Say which epochs were kept, and why."""
    for reason in sorted(set(reasons.values())):
        times = sorted(time for time in reasons if reasons[time] == reason)
        span = f"{len(times):,} finished epochs from {format_time(times[0])} to {format_time(times[-1])}"
        which = span if times[1:] else f"the finished epoch {format_time(times[0])}"
        message = f"kept {which}, as there is less input now ({reason}); --overwrite replaces finished epochs"
        warnings.warn(message, DataWarning, stacklevel=3)
