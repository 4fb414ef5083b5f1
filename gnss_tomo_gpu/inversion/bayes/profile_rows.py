"""The layers of measured profiles, as rows.

A sharp layer misfits any prior, and is just what a profile is for. So layers are not screened one by one. Only a
profile's whole amount of vapour is checked, against the first guess, which has been scaled to the delays.
"""

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.inversion.batch import Batch, Extra
from gnss_tomo_gpu.inversion.bayes.background_errors import BackgroundErrors
from gnss_tomo_gpu.inversion.bayes.columns import column_weights
from gnss_tomo_gpu.inversion.bayes.detail import FineBackground
from gnss_tomo_gpu.inversion.bayes.observations import NOISES, Kind, Observations
from gnss_tomo_gpu.inversion.bayes.shared_errors import worst_zhd_sigmas
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.field import exponential_weights
from gnss_tomo_gpu.physics.zhd_sigmas import LEVEL

MOST_SIGMAS = 3.0
GUESSED_ZWD_ERROR = 0.08  # of the first guess at a station, with the usual bias between instruments
SHAPE_ALLOWANCE = 3.0  # on the sigma of what the delays do not see, which has long tails
_MM_A_PPM_M = 1e-3


def profile_rows(batch: Batch, basis: BilinearBasis, background: Array, fine: FineBackground | None) -> Observations:
    """Of all the batch's epochs, for a ``background`` (epochs, unknowns) on the mesh of the ``basis``."""
    (layers, epochs, seconds), count = batch.profiles, len(batch.profiles.epochs)
    profiles = _mean_weights(batch, basis.mesh.heights)
    modelled = (_columns(batch, basis, background) * profiles).sum(axis=1)
    if fine:
        in_detail = _columns(batch, BilinearBasis(fine.mesh), fine.values) * _mean_weights(batch, fine.mesh.heights)
        modelled = np.where(fine.reached[epochs], in_detail.sum(axis=1), modelled)
    return Observations(
        epochs=epochs,
        kinds=np.full(count, Kind.PROFILE),
        owners=np.full(count, batch.owner_of_profiles),
        positions=np.column_stack([layers.places, layers.spans_m.mean(axis=1)]),
        seconds=seconds,
        innovations=layers.ppm - modelled,
        noise_shares=np.zeros((count, len(NOISES))),
        variances=layers.sigmas_ppm**2,
        lasting_mm=np.zeros(count),
        profiles=profiles,
        shared_errors=np.zeros((count, 0)),
    )


def agree_with_the_delays(batch: Batch, rows: Observations, errors: BackgroundErrors) -> np.ndarray:
    """A mask of the ``rows``, which is the same for one instrument's in one epoch."""
    layers, stations, planes = batch.profiles.layers, batch.rays.stations, errors.basis.mesh.heights
    guessed_ppm = _columns(batch, errors.basis, batch.first_guess.on_mesh(errors.basis.mesh))
    departures_ppm = layers.ppm - (guessed_ppm * rows.profiles).sum(axis=1)
    verticals, zhd_sigmas_mm = errors.by_term(errors.expected.usual), worst_zhd_sigmas(batch)[:, LEVEL]
    of_zwd, _ = column_weights(np.median(stations.positions[:, 2], keepdims=True), batch.scale_heights_m, planes)

    agrees, places = np.empty(len(rows.epochs), bool), rows.places
    for epoch, site in set(zip(rows.epochs.tolist(), layers.sites, strict=True)):
        own = (rows.epochs == epoch) & (layers.sites == site)
        in_mm, zwd = _MM_A_PPM_M * layers.depths_m[own], of_zwd[epoch, 0]
        at_the_epoch = stations.positions[stations.present[epoch]] * [1, 1, 0]
        gap_m = np.linalg.norm(at_the_epoch - places[own].mean(axis=0), axis=1).min()
        unshared = -np.expm1(-((gap_m / errors.lengths_m[:-1]) ** 2))  # of each term, with the nearest station
        guessed_mm = guessed_ppm[own].mean(axis=0) @ zwd
        zwd_variance = (GUESSED_ZWD_ERROR * guessed_mm) ** 2 + zhd_sigmas_mm[epoch] ** 2
        zwd_variance += unshared @ (verticals[epoch] @ zwd @ zwd)
        shape_variance = _given_the_zwd(verticals[epoch].sum(axis=0), in_mm @ rows.profiles[own], zwd)
        # All of the ZWD's error may lie in the part that was measured, however thin.
        variance = zwd_variance + SHAPE_ALLOWANCE**2 * shape_variance + (in_mm @ layers.sigmas_ppm[own]) ** 2
        agrees[own] = abs(in_mm @ departures_ppm[own]) < MOST_SIGMAS * np.sqrt(variance)
    return agrees


def profile_extras(batch: Batch, is_used: np.ndarray) -> dict[str, Extra]:
    """For the result, from a mask of the layers."""

    def sites(chosen: np.ndarray) -> list[str]:
        layers, epochs, _ = batch.profiles.chosen(chosen)
        return [
            ", ".join(sorted(set(own))) for own in np.split(layers.sites, epochs.searchsorted(range(1, len(batch))))
        ]

    counts = np.bincount(batch.profiles.epochs[is_used], minlength=len(batch))
    return {"profile_layer_count": counts, "profile_sites": sites(is_used), "rejected_profiles": sites(~is_used)}


def _given_the_zwd(covariance: np.ndarray, weights: np.ndarray, zwd: np.ndarray) -> float:
    """The variance of a sum over the planes, once the sum with the weights ``zwd`` is known."""
    return weights @ covariance @ weights - (weights @ covariance @ zwd) ** 2 / (zwd @ covariance @ zwd)


def _mean_weights(batch: Batch, planes: np.ndarray) -> np.ndarray:
    """(layers, planes). Between planes a field falls by exp((plane − height) / H), which is a factor for each."""
    heights_m = batch.profiles.layers.heights_m()
    scale_heights_m = batch.scale_heights_m[batch.profiles.epochs, None]
    linear = exponential_weights(planes, heights_m.ravel(), np.inf).reshape(*heights_m.shape, len(planes))
    return (np.exp(-heights_m / scale_heights_m)[:, :, None] * linear).mean(axis=1) * np.exp(planes / scale_heights_m)


def _columns(batch: Batch, basis: BilinearBasis, fields: Array) -> np.ndarray:
    """(layers, planes), at each layer's place."""
    corners, weights = basis.corners(batch.profiles.layers.places)
    planes = to_host(fields).reshape(len(fields), len(basis.mesh.heights), -1)
    return np.einsum("rcl,rc->rl", planes[batch.profiles.epochs[:, None], :, corners], weights)
