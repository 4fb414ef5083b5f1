"""The few lines that a solve ends with."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gnss_tomo_gpu.cli.terminal import printable
from gnss_tomo_gpu.errors import format_names
from gnss_tomo_gpu.inversion.status import Status
from gnss_tomo_gpu.run.inputs.observations import SatelliteGeometry
from gnss_tomo_gpu.run.results.overview import ALARMING_HUMIDITY_PERCENT, Overview
from gnss_tomo_gpu.run.results.result import split_names

_NOTABLE_ZHD_SIGMA_MM = 5.0
_WHY_LEFT_OUT = {
    "rays_below_cutoff": "below the cut-off",
    "rays_outside": "outside the mesh",
    "rays_unconverged": "as unconverged",
    "rays_rejected": "as outliers",
}


def summary(overview: Overview) -> str:
    """What was solved, from what, and what is doubtful."""
    return printable("\n".join([*_what_was_solved(overview), *_what_was_used(overview), *_what_is_doubted(overview)]))


def _what_was_solved(overview: Overview) -> Iterator[str]:
    epochs, fields = overview.epochs, overview.fields
    solved = (epochs["status"] == Status.SOLVED).sum()
    where = f" on {' and '.join(sorted(set(fields['backend'])))}" if len(fields) else ""
    yield f"Solved {solved} of {len(epochs)} epochs by {overview.method}{where}"
    yield f"Span: {_minute(epochs.index[0])} to {_minute(epochs.index[-1])} UTC"
    yield "Region: {:g} to {:g}° N, {:g} to {:g}° E".format(*overview.region)
    yield f"Geoid: {overview.geoid}"
    unknown = np.isnan(overview.ground.heights_m).mean()
    gaps = f"; {unknown:.1%} of the region has none, and no precipitable water (see --terrain)" if unknown else ""
    yield f"Ground: {overview.ground.source}{gaps}"


def _what_was_used(overview: Overview) -> Iterator[str]:
    used, unused = len(overview.used_stations), sorted(overview.unused_stations)
    yield f"Stations: {used} used of {used + len(unused)} read" + (f"; not {format_names(unused)}" if unused else "")
    if overview.gradient_rules:
        yield f"Gradients: {'; '.join(sorted(overview.gradient_rules))}"
    yield from _zhd_errors(overview)
    if len(overview.fields):
        median = overview.fields[["station_count", "ray_count", "residual_rms", "first_guess_residual_rms"]].median()
        counts = f"{median['station_count']:.0f} stations, {median['ray_count']:.0f} {_rays(overview.fields['sky'])}"
        fit = f"{1e3 * median['residual_rms']:.1f} mm (first guess {1e3 * median['first_guess_residual_rms']:.1f} mm)"
        yield f"Median epoch: {counts}, residual {fit}"
        yield from _zhd_uncertainty(overview)
    counts_left_out = {cause: int(np.nansum(overview.columns.get(name, 0))) for name, cause in _WHY_LEFT_OUT.items()}
    if left_out := [f"{count:,} {cause}" for cause, count in counts_left_out.items() if count]:
        yield f"Rays left out: {', '.join(left_out)}"


def _zhd_errors(overview: Overview) -> Iterator[str]:
    mean_mm, slope_mm = 1000 * overview.epochs[["dry_error", "dry_error_slope"]].mean()
    sizes = {"in the mean": mean_mm, "for each kilometre of height": slope_mm}
    if found := [f"{size_mm:+.1f} mm {how}" for how, size_mm in sizes.items() if pd.notna(size_mm)]:
        sources = {source for sources in overview.epochs["dry_check"] for source in split_names(sources)}
        outcome = "corrected" if overview.corrects_zhd else "not corrected"
        yield f"ZHDs less those from {', '.join(sorted(sources))}: {', '.join(found)}; {outcome}"


def _zhd_uncertainty(overview: Overview) -> Iterator[str]:
    sigma_mm = overview.fields["zhd_sigma"].median() if "zhd_sigma" in overview.fields else 0.0
    if sigma_mm > _NOTABLE_ZHD_SIGMA_MM:
        advice = "--met, --vmf or a weather model as --prior would narrow that"
        yield f"The hydrostatic delays are known to {sigma_mm:.0f} mm, and the residual holds their error; {advice}"


def _rays(geometries: pd.Series) -> str:
    return {
        SatelliteGeometry.ZENITH.value: "zenith delays",
        SatelliteGeometry.NOMINAL.value: "rays of nominal orbits",
    }.get(geometries.iloc[-1], "rays")


def _what_is_doubted(overview: Overview) -> Iterator[str]:
    epochs = overview.epochs
    if suspects := [f"{name} ({count})" for name, count in overview.suspects().most_common()]:
        yield f"Stations that disagree with the rest, and in how many epochs: {format_names(suspects, most=5)}"
    if alarming := (epochs["peak_humidity"] > ALARMING_HUMIDITY_PERCENT).sum():
        yield f"Supersaturated in places: {alarming} epochs, up to {epochs['peak_humidity'].max():.0f}% humidity"
    for status, flagged in epochs[epochs["status"] != Status.SOLVED].groupby("status"):
        yield f"Flagged, {Status(status).meaning}: {len(flagged)}, the first at {_minute(flagged.index[0])}"


def _minute(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%dT%H:%M}"
