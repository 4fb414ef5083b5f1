"""Check each epoch's ZHDs against the real pressures and temperatures that a run has, and correct the wet delays."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import format_names
from gnss_tomo_gpu.inversion.other_times import OtherTimes
from gnss_tomo_gpu.inversion.priors import PROFILE_HEIGHTS_M, Recent
from gnss_tomo_gpu.inversion.rays import Rays
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.constants import STANDARD_LAPSE_RATE_K_PER_M
from gnss_tomo_gpu.physics.dry_errors import DryDelays, Evidence, Finding, Temperatures, find_dry_errors
from gnss_tomo_gpu.physics.refractivity import refractivity_from_vapour_pressure
from gnss_tomo_gpu.physics.wet_delay import DryParts
from gnss_tomo_gpu.physics.zenith import saastamoinen, standard_pressure
from gnss_tomo_gpu.physics.zhd_sigmas import LEVEL
from gnss_tomo_gpu.run.inputs.context import Context
from gnss_tomo_gpu.settings import UNKNOWN_GEOID, Settings

TEMPERATURE_ERRORS_K = {Evidence.PROFILE: 3.0, Evidence.THERMOMETERS: 4.0}  # of the air between the stations' heights
_LEAST_RELIEF_M = 20.0  # the spread of heights below which a slope means nothing
_VIRTUAL_WARMING = 0.378  # 1 − Rd/Rv, for each share of the pressure that is vapour's


class ZhdCheck:
    """What was found at some epochs. ``stations`` are those of the ``parts``, in their order."""

    def __init__(
        self,
        parts: DryParts,
        stations: pd.DataFrame,
        times: np.ndarray,
        context: Context,
        domain: Domain,
        settings: Settings,
    ) -> None:
        self._parts, self._times, self._model = parts, times, context.priors.model
        self._knows_sea_level = settings.geoid != UNKNOWN_GEOID
        self._names = pd.Index(stations.index.astype(str))
        self._latitude, self._longitude, height_m = stations[["latitude", "longitude", "height_m"]].to_numpy(float).T
        self._positions_m = np.column_stack(
            [
                domain.projection.to_map(self._latitude, self._longitude),
                domain.above_sea_level(self._latitude, self._longitude, height_m),
            ]
        )
        self._errors_m = np.full(parts.taken_m.shape, np.nan)
        self.sigmas = np.full((*parts.taken_m.shape, 2), np.inf)
        """(times, stations, 2): at most, of the errors that correcting leaves."""
        self._evidence = np.full(len(times), "", object)
        self._knows_level = np.zeros(len(times), bool)

        is_known = np.isfinite(parts.taken_m) & domain.holds(self._positions_m)
        is_faulty, is_implausible = np.zeros((2, len(self._names)), bool)
        surface_k = context.surface_temperatures_k(times, self._names.tolist())
        for epoch, recent in enumerate(context.priors.known_at(times)):
            known = np.flatnonzero(is_known[epoch])
            if len(known):
                temperatures = _temperatures(recent, surface_k[epoch], self._positions_m[:, 2])
                finding = find_dry_errors(self._zhds(epoch, known), temperatures)
                self._keep(epoch, known, finding)
                is_faulty[known] |= finding.has_faulty_barometer
                is_implausible[known] |= np.isnan(finding.errors_m)
        self._warn(is_faulty, "these barometers disagree with the rest", "and that they are not reduced to sea level")
        self._warn(is_implausible, "no weather explains these stations' ZHDs", "for they were not corrected")

    def corrected_rays(self, rays: Rays, times: np.ndarray) -> Rays:
        """A ZHD that was too large left the wet one too small."""
        errors_m = np.nan_to_num(self.errors_m(times, rays.names))[rays.present_at]
        if not errors_m.any():
            return rays
        return replace(rays, delays_m=rays.delays_m + rays.station_epochs.spread(errors_m) * rays.mapping)

    def corrected_other_times(self, other_times: OtherTimes, times: np.ndarray) -> OtherTimes:
        """An epoch's errors are taken to last through its assimilation window."""
        errors_m = self.errors_m(times, other_times.names)[other_times.epochs, other_times.stations]
        return other_times._replace(innovations_mm=other_times.innovations_mm + 1000 * np.nan_to_num(errors_m))

    def errors_m(self, times: np.ndarray, names: np.ndarray) -> np.ndarray:
        """(times, names): the ZHD that was taken off, less the true one. NaN where it was not checked."""
        numbers = self._names.get_indexer(names)
        return np.where(numbers >= 0, self._errors_m[self._times.searchsorted(times)][:, numbers], np.nan)

    def variables(self, names: np.ndarray) -> dict[str, np.ndarray]:
        """For a result with these stations."""
        means_m, slopes_m = np.full((2, len(self._times)), np.nan)
        for epoch in np.flatnonzero(self._evidence != ""):
            known = np.isfinite(self._errors_m[epoch])
            errors_m, heights_m = self._errors_m[epoch, known], self._positions_m[known, 2]
            if self._knows_level[epoch]:
                means_m[epoch] = errors_m.mean()
            if (variance_m2 := heights_m.var()) > _LEAST_RELIEF_M**2:
                slopes_m[epoch] = 1000 * (errors_m * (heights_m - heights_m.mean())).mean() / variance_m2
        return {
            "dry_check": self._evidence,
            "dry_error": means_m,
            "dry_error_slope": slopes_m,
            "station_dry_error": self.errors_m(self._times, names),
        }

    def _zhds(self, epoch: int, known: np.ndarray) -> DryDelays:
        assumed_m = self._parts.assumed_m[epoch, known]
        model_m = self._model_delays_m(self._times[epoch], known)
        if model_m is not None and not self._knows_sea_level:
            model_m += np.median(assumed_m - model_m)  # 10 m of geoid is 3 mm, so only the pattern can be trusted
        return DryDelays(
            self._positions_m[known],
            self._latitude[known],
            assumed_m,
            is_products=self._parts.is_products[epoch, known],
            barometer_m=self._parts.barometer_m[epoch, known],
            model_m=model_m,
        )

    def _model_delays_m(self, time: np.datetime64, known: np.ndarray) -> np.ndarray | None:
        if self._model is None or self._model.model.pressure_hpa is None or not self._model.model.time_weights(time):
            return None
        latitude, height_m = self._latitude[known], self._positions_m[known, 2]
        return saastamoinen(
            self._model.model.pressure(latitude, self._longitude[known], height_m, time), latitude, height_m
        )

    def _warn(self, chosen: np.ndarray, fault: str, advice: str) -> None:
        if chosen.any():
            names = format_names(self._names[chosen].tolist())
            warn(f"{fault}: {names}; check their heights, {advice}")

    def _keep(self, epoch: int, known: np.ndarray, finding: Finding) -> None:
        if finding.evidence and np.isfinite(finding.errors_m).any():
            by_barometer_m = self._parts.taken_m[epoch, known] - self._parts.assumed_m[epoch, known]
            self._errors_m[epoch, known] = finding.errors_m + by_barometer_m
            self._evidence[epoch] = ", ".join(finding.evidence)
            by_model = Evidence.MODEL in finding.evidence and self._knows_sea_level
            self._knows_level[epoch] = by_model or Evidence.BAROMETERS in finding.evidence
            self.sigmas[epoch, known] = finding.sigmas
            if not self._knows_level[epoch]:
                self.sigmas[epoch, :, LEVEL] = np.inf


def _temperatures(recent: Recent, surface_k: np.ndarray, heights_m: np.ndarray) -> Temperatures | None:
    """From the prior; or else from the stations' thermometers, with the standard lapse rate."""
    if len(recent):
        vapour_hpa = recent.mean_ppm / refractivity_from_vapour_pressure(1.0, recent.temperature_k)
        virtual_k = recent.temperature_k * (1 + _VIRTUAL_WARMING * vapour_hpa / standard_pressure(PROFILE_HEIGHTS_M))
        return Temperatures(Evidence.PROFILE, PROFILE_HEIGHTS_M, virtual_k, TEMPERATURE_ERRORS_K[Evidence.PROFILE])
    if np.isnan(surface_k).all():
        return None
    at_sea_level_k = np.nanmedian(surface_k + STANDARD_LAPSE_RATE_K_PER_M * heights_m)
    profile_k = at_sea_level_k - STANDARD_LAPSE_RATE_K_PER_M * PROFILE_HEIGHTS_M
    return Temperatures(
        Evidence.THERMOMETERS, PROFILE_HEIGHTS_M, profile_k, TEMPERATURE_ERRORS_K[Evidence.THERMOMETERS]
    )
