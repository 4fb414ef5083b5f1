"""What a run knows besides its delays, at the times of its epochs."""

from dataclasses import replace
from functools import partial
from os import PathLike

import numpy as np
import pandas as pd

from gnss_tomo_gpu.compute.geometry.idw import idw_weights
from gnss_tomo_gpu.compute.geometry.node_mesh import grid_points
from gnss_tomo_gpu.inversion.batch import VmfColumns
from gnss_tomo_gpu.inversion.model_fields import PlacedModel
from gnss_tomo_gpu.inversion.priors import MEMORY, Priors
from gnss_tomo_gpu.inversion.profiles import Profiles
from gnss_tomo_gpu.inversion.rays import Rays
from gnss_tomo_gpu.io import readers
from gnss_tomo_gpu.io.files import find_files
from gnss_tomo_gpu.io.formats.model_axes import Span
from gnss_tomo_gpu.io.formats.model_files import holds_model
from gnss_tomo_gpu.io.formats.registry import ParsedFile
from gnss_tomo_gpu.io.formats.weather_model import read_model
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.mapping import equivalent_vmf1_aw
from gnss_tomo_gpu.physics.refractivity import refractivity_from_vapour_pressure, saturation_vapour_pressure
from gnss_tomo_gpu.physics.station_names import match_names, named_as
from gnss_tomo_gpu.physics.vmf_grid import function_of, wet_coefficients
from gnss_tomo_gpu.physics.weather_model import WeatherModel
from gnss_tomo_gpu.physics.zenith import interpolate_delays
from gnss_tomo_gpu.run.inputs.given import Inputs, Source, is_given
from gnss_tomo_gpu.run.inputs.schedule import Timing
from gnss_tomo_gpu.settings import Settings

OPTIONAL_INPUTS = "met", "prior", "profiles", "reference", "residuals", "vmf"
MODEL_COLUMNS = 150  # a prior model is thinned to this many profiles, where they count as soundings
LEAST_COVERAGE = 0.8  # of the region, for a model to be the background
VMF_SPACING_M = 220e3  # that of the grids: closer columns would count the same value twice


class Context:
    """Priors, measured profiles, a reference model, surface humidity and VMF1 columns, where there are any."""

    def __init__(
        self, inputs: Inputs, domain: Domain, times: np.ndarray, settings: Settings, priors: Priors | None = None
    ) -> None:
        timing, humidity_over = Timing.of(settings), settings.humidity_over
        if is_given(inputs.prior):
            first, last = timing.span_of(times) if timing.time_reach else times[[0, -1]]
            priors = load_priors(inputs.prior, domain, humidity_over, (first - MEMORY, last))
        self._times, self.expects_priors = times, priors is not None
        self.priors = Priors.joined([]) if priors is None else priors
        levels = inputs.table("profiles") if settings.method == "optimal" else None
        self.profiles = Profiles(levels, domain, timing.window, times)
        self.priors = self.profiles.marked_in(self.priors)
        self.reference: WeatherModel | None = None
        if isinstance(inputs.reference, WeatherModel):
            self.reference = inputs.reference
        elif inputs.reference:
            self.reference = read_model(
                inputs.reference, domain.bounds_deg(), times[[0, -1]], humidity_over=humidity_over
            )
        self.met = None if inputs.met_table is None else named_as(inputs.met_table, domain.station_names)
        self._met_names, self._surface_ppm = _surface_refractivity(self.met, domain, times)
        self._vmf_places, self._aw = _vmf_columns(inputs.vmf_table, domain, times)
        has_prior = np.array([len(recent) > 0 for recent in self.priors.known_at(times)])
        if self.priors.model is not None:
            of_model = self.priors.model.reaches(times)
            _warn_of_the_models_reach(self.priors, of_model, has_prior)
            has_prior |= of_model
        self._reached = {
            "met": _has_surface_weather(self.met, domain, times),
            "prior": has_prior,
            "profiles": self.profiles.reaches(times),
            "reference": np.full(len(times), self.reference is not None),
            "vmf": np.isfinite(self._aw).any(axis=1),
        }

    def reached_at(self, times: np.ndarray) -> dict[str, np.ndarray]:
        """For each optional input, a mask of the epochs that it holds something for."""
        return {kind: mask[np.searchsorted(self._times, times)] for kind, mask in self._reached.items()}

    def surface_ppm(self, times: np.ndarray, rays: Rays) -> np.ndarray:
        """The measured wet refractivity (epochs, stations) at the stations with rays; NaN where there is none."""
        ppm = np.full(rays.stations.present.shape, np.nan)
        if self._met_names:
            matches = match_names(rays.names.tolist(), self._met_names)
            series = dict(zip(self._met_names, self._surface_ppm[np.searchsorted(self._times, times)].T, strict=True))
            for number, name in enumerate(rays.names):
                ppm[:, number] = series[matches[name]] if name in matches else np.nan
        return np.where(rays.stations.present, ppm, np.nan)

    def surface_temperatures_k(self, times: np.ndarray, names: list[str]) -> np.ndarray:
        """(times, names); NaN where there is none."""
        if self.met is None:
            return np.full((len(times), len(names)), np.nan)
        matches = match_names(names, self._met_names)
        theirs = [matches.get(name, "") for name in names]
        return interpolate_delays(self.met, ["temperature_K"], times, theirs)["temperature_K"]

    def vmf_columns(self, times: np.ndarray) -> VmfColumns:
        """For some epochs."""
        aw = self._aw[np.searchsorted(self._times, times)]
        return VmfColumns(self._vmf_places, np.where((aw > 0.0002) & (aw < 0.001), aw, np.nan))  # dry air's are wild


def load_priors(prior: Source | WeatherModel, domain: Domain, humidity_over: str, span: Span | None = None) -> Priors:
    """From a sounding table, a weather model, or files of either. Only a ``span`` of time is kept, if one is given."""

    def from_soundings(table: pd.DataFrame) -> Priors:
        return Priors.from_soundings(table if span is None else table[table["time"].between(*span)], domain)

    if isinstance(prior, pd.DataFrame):
        return from_soundings(readers.check_soundings(prior))
    if isinstance(prior, WeatherModel):
        return replace(Priors.from_model(prior, domain), model=_placed(prior, domain))
    items = [prior] if isinstance(prior, str | PathLike) else list(prior or ())
    soundings = [item for item in items if isinstance(item, ParsedFile)]
    others = [item for item in items if not isinstance(item, ParsedFile)]
    files = find_files(others) if others else []
    models = [file.path for file in files if holds_model(file.path)]
    rest = [file for file in files if file.path not in models]
    soundings += readers.parse_found(rest, "soundings", optional=bool(models or soundings))
    parts, read = [], partial(read_model, models, humidity_over=humidity_over)
    if models:
        parts.append(Priors.from_model(read(domain.region, span, MODEL_COLUMNS), domain))
    if soundings:
        parts.append(from_soundings(readers.read_soundings(soundings)))
    priors = Priors.joined(parts)
    if not models:
        return priors
    in_full = read(domain.bounds_deg(), span and (span[0] + MEMORY, span[1]))
    return replace(priors, model=_placed(in_full, domain))


def _placed(model: WeatherModel, domain: Domain) -> PlacedModel | None:
    """None if it covers too little of the region to be its background."""
    share = model.covers(*np.meshgrid(domain.latitudes, domain.longitudes)).mean()
    if share < 1:
        use = "its edges are continued" if share >= LEAST_COVERAGE else "its columns count only as soundings"
        warn(f"{model.description} covers {share:.0%} of the region, so {use}")
    return PlacedModel(model.within(*domain.bounds_deg()), domain.projection) if share >= LEAST_COVERAGE else None


def _warn_of_the_models_reach(priors: Priors, of_model: np.ndarray, has_prior: np.ndarray) -> None:
    if stale := np.count_nonzero(has_prior & ~of_model):
        warn(f"the weather model has no field at {stale} epochs, where its earlier columns count only as soundings")
    if of_model.any() and not priors.are_modelled.all():
        warn(f"the prior soundings are not used at the {of_model.sum()} epochs that the weather model reaches")


def _has_surface_weather(met: pd.DataFrame | None, domain: Domain, times: np.ndarray) -> np.ndarray:
    if met is None:
        return np.zeros(len(times), bool)
    names = list(match_names(domain.station_names, met["station"].unique()).values())
    series = interpolate_delays(met, ["pressure_hPa", "temperature_K"], times, names)
    return (np.isfinite(series["pressure_hPa"]) | np.isfinite(series["temperature_K"])).any(axis=1)


def _surface_refractivity(met: pd.DataFrame | None, domain: Domain, times: np.ndarray) -> tuple[list[str], np.ndarray]:
    if met is None:
        return [], np.empty((len(times), 0))
    names = sorted(met["station"].unique())
    if unknown := sorted(set(names) - set(match_names(domain.station_names, names).values())):
        warn(f"{len(unknown)} met stations are not in the network: {', '.join(unknown)}")
    vapour_hpa = np.minimum(met["relative_humidity_percent"] / 100, 1) * saturation_vapour_pressure(
        met["temperature_K"]
    )
    table = met.assign(ppm=refractivity_from_vapour_pressure(vapour_hpa, met["temperature_K"]))
    return names, interpolate_delays(table, ["ppm"], times, names)["ppm"]


def _vmf_columns(vmf: pd.DataFrame | None, domain: Domain, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if vmf is None:
        return np.empty((0, 3)), np.empty((len(times), 0))
    counts = np.maximum(np.round(np.ptp(domain.inner, axis=0) / VMF_SPACING_M), 1).astype(int)
    east, north = (np.linspace(domain.inner[0][i], domain.inner[1][i], 2 * counts[i] + 1)[1::2] for i in (0, 1))
    points = grid_points(east, north)
    stations = domain.station_positions
    nearest, weights = idw_weights(points, stations, min(8, len(stations)), backend="cpu")
    ground_m = np.maximum((domain.station_heights[nearest] * weights).sum(axis=1), domain.heights[0])
    coefficients = wet_coefficients(vmf, times, *domain.projection.to_degrees(points))
    aw = equivalent_vmf1_aw(coefficients) if function_of(vmf) == "vmf3" else np.asarray(coefficients[0])
    return np.column_stack([points, ground_m]), aw
