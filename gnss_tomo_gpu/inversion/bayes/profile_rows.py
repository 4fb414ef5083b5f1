"""The layers of measured profiles, as rows."""

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.inversion.batch import Batch, Extra
from gnss_tomo_gpu.inversion.bayes.detail import FineBackground
from gnss_tomo_gpu.inversion.bayes.observations import NOISES, Kind, Observations
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.field import exponential_weights


def profile_rows(batch: Batch, basis: BilinearBasis, background: Array, fine: FineBackground | None) -> Observations:
    """Of all the batch's epochs, for a ``background`` (epochs, unknowns) on the mesh of the ``basis``."""
    (layers, epochs, seconds), count = batch.profiles, len(batch.profiles.epochs)
    profiles = _mean_weights(batch, basis.mesh.heights)
    modelled = _modelled(batch, basis, background, profiles)
    if fine:
        in_detail = _modelled(batch, BilinearBasis(fine.mesh), fine.values, _mean_weights(batch, fine.mesh.heights))
        modelled = np.where(fine.reached[epochs], in_detail, modelled)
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


def profile_extras(batch: Batch) -> dict[str, Extra]:
    """For the result."""
    layers, epochs, _ = batch.profiles
    counts = np.bincount(epochs, minlength=len(batch))
    sites = [", ".join(sorted(set(own))) for own in np.split(layers.sites, counts.cumsum()[:-1])]
    return {"profile_layer_count": counts, "profile_sites": sites}


def _mean_weights(batch: Batch, planes: np.ndarray) -> np.ndarray:
    """(layers, planes). Between planes a field falls by exp((plane − height) / H), which is a factor for each."""
    heights_m = batch.profiles.layers.heights_m()
    scale_heights_m = batch.scale_heights_m[batch.profiles.epochs, None]
    linear = exponential_weights(planes, heights_m.ravel(), np.inf).reshape(*heights_m.shape, len(planes))
    return (np.exp(-heights_m / scale_heights_m)[:, :, None] * linear).mean(axis=1) * np.exp(planes / scale_heights_m)


def _modelled(batch: Batch, basis: BilinearBasis, fields: Array, profiles: np.ndarray) -> np.ndarray:
    corners, weights = basis.corners(batch.profiles.layers.places)
    planes = to_host(fields).reshape(len(fields), profiles.shape[1], -1)
    return np.einsum("rcl,rc,rl->r", planes[batch.profiles.epochs[:, None], :, corners], weights, profiles)
