"""The data of one column of air: a station's ZWD and gradients, surface humidity, and VMF1's vapour height."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, to_host
from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh
from gnss_tomo_gpu.compute.sparse import Sparse
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.bayes.background_errors import GRADIENT_REACH_M
from gnss_tomo_gpu.inversion.bayes.observations import NOISES, Kind, Observations
from gnss_tomo_gpu.inversion.bayes.station_fit import StationFit
from gnss_tomo_gpu.inversion.priors import at_heights
from gnss_tomo_gpu.inversion.stacks import distinct
from gnss_tomo_gpu.mesh.bilinear_basis import BilinearBasis
from gnss_tomo_gpu.mesh.field import exponential_weights, plane_depths
from gnss_tomo_gpu.physics.wet_height import path_excess

SURFACE_ERROR = 0.08  # of the value: a sensor at 2 m is a poor witness of the lowest few hundred
WET_HEIGHT_ERROR_M = 200.0
# Besides what is learnt. Gradients that the processing held nearly constant would otherwise pass for exact ones.
LEAST_GRADIENT_ERROR_MM = 0.2

_ABOVE_GROUND_M = 28e3 * np.linspace(0, 1, 90) ** 2
_BOOLE_POINTS, _BOOLE_WEIGHTS = np.linspace(0, 1, 5), np.array([7, 32, 12, 32, 7]) / 90
_SQUARE_OF_A_DISC = 0.5 * np.sqrt(np.pi)  # half its side, at equal area
_SLOPE_STEPS_M = {Kind.NORTH_GRADIENT: (0.0, GRADIENT_REACH_M), Kind.EAST_GRADIENT: (GRADIENT_REACH_M, 0.0)}


class Source(NamedTuple):
    """One kind of row, at each of a batch's places. The arrays are (epochs, places, ...), on the host."""

    kind: Kind
    positions: np.ndarray  # (places, 3)
    across: Sparse  # (places, nodes of a plane)
    present: np.ndarray
    profiles: np.ndarray  # of weights on the planes
    values: np.ndarray
    variances: np.ndarray
    noise_shares: np.ndarray
    first_owner: int = 0

    def modelled(self, fields: np.ndarray) -> np.ndarray:
        """What the rows would be in fields (nodes of a plane, epochs, planes)."""
        columns = (self.across @ fields.reshape(len(fields), -1)).reshape(len(self.positions), *fields.shape[1:])
        return np.einsum("epl,pel->ep", self.profiles, columns)

    def observations(self, epochs: np.ndarray, background: np.ndarray) -> Observations:
        """Of some epochs, which are numbered from 0. ``background`` is what it gives for the rows."""
        numbers, places = self.present[epochs].nonzero()
        at, count = (epochs[numbers], places), len(places)
        return Observations(
            epochs=numbers,
            kinds=np.full(count, self.kind),
            owners=self.first_owner + places,
            positions=self.positions[places],
            seconds=np.zeros(count),
            innovations=self.values[at] - background[at],
            noise_shares=self.noise_shares[at],
            variances=self.variances[at],
            lasting_mm=np.zeros(count),
            profiles=self.profiles[at],
            shared_errors=np.zeros((count, 0)),
        )


def by_node(fields: Array, mesh: GridMesh) -> np.ndarray:
    """From (epochs, unknowns), as `Source.modelled` takes them."""
    return np.ascontiguousarray(to_host(fields).reshape(len(fields), len(mesh.heights), -1).transpose(2, 0, 1))


def station_sources(
    batch: Batch, fit: StationFit, basis: BilinearBasis, gradient_floor_mm: float = 0.0
) -> list[Source]:
    """The ZWDs and the two gradients of the stations that have no full SWDs, and any surface humidity.

    A ZWD is the column's integral, and a gradient its slope weighted by height (Davis et al. 1993).
    """
    stations, numbers, planes = batch.rays.stations, fit.zenith_and_gradients, basis.mesh.heights
    positions, across = stations.positions, basis.on_a_plane(stations.positions[:, :2])
    present = stations.present & ~fit.full_slants
    integrals, moments = column_weights(stations.positions[:, 2], batch.scale_heights_m, planes)
    of_zenith, of_gradient, _ = np.eye(len(NOISES))[:, None, None] * fit.error_factors[:, :, None]

    variances = numbers.variances[..., 0] + fit.formal_variances
    sources = [Source(Kind.ZENITH, positions, across, present, integrals, numbers.values[..., 0], variances, of_zenith)]
    for kind, step_m in _SLOPE_STEPS_M.items():
        values, variances = numbers.values[..., kind], numbers.variances[..., kind] + gradient_floor_mm**2
        slopes, has_one = basis.slopes(positions[:, :2], step_m), present & numbers.has_gradients
        sources.append(Source(kind, positions, slopes, has_one, moments, values, variances, of_gradient))
    if np.isfinite(batch.surface_ppm).any():
        sources.append(_surface_source(batch, across, planes))
    return sources


def _surface_source(batch: Batch, across: Sparse, planes: np.ndarray) -> Source:
    """Their owners follow the stations."""
    positions, ppm = batch.rays.stations.positions, np.nan_to_num(batch.surface_ppm)
    return Source(
        Kind.SURFACE,
        positions,
        across,
        present=np.isfinite(batch.surface_ppm),
        profiles=exponential_weights(planes, positions[:, 2], batch.scale_heights_m),
        values=ppm,
        variances=(SURFACE_ERROR * ppm) ** 2 + 0.5**2,
        noise_shares=np.zeros((*ppm.shape, len(NOISES))),
        first_owner=len(positions),
    )


def wet_height_source(batch: Batch, basis: BilinearBasis, present: np.ndarray) -> Source:
    """In each VMF1 column, the vapour's mean height less the weather model's is zero. Their owners come next."""
    (places, aw), background, planes = batch.vmf, batch.first_guess.background, basis.mesh.heights
    heights = np.median(places[:, 2]) + _ABOVE_GROUND_M
    wet_ppm, depths = at_heights(background.mean_ppm, heights), plane_depths(heights)
    excess = path_excess(np.nan_to_num(aw), heights, wet_ppm, at_heights(background.temperature_k, heights))
    shares = excess * depths / (wet_ppm * depths).sum(axis=1)[:, None, None]

    # Between planes a field falls by exp((plane − level) / H), which is a factor for each of the two.
    levels_m, scale_heights_m = places[:, 2:] + _ABOVE_GROUND_M, batch.scale_heights_m[:, None, None]
    linear = exponential_weights(planes, levels_m.ravel(), np.inf).reshape(len(places), -1, len(planes))
    falling = shares * np.exp(-levels_m / scale_heights_m)
    return Source(
        Kind.WET_HEIGHT,
        places,
        basis.on_a_plane(places[:, :2]),
        present,
        profiles=(falling[:, :, None] @ linear)[:, :, 0] * np.exp(planes / scale_heights_m),
        values=np.zeros(aw.shape),
        variances=np.full(aw.shape, WET_HEIGHT_ERROR_M**2),
        noise_shares=np.zeros((*aw.shape, len(NOISES))),
        first_owner=2 * len(batch.rays.names),
    )


def seen_nodes(batch: Batch, present: np.ndarray, mesh: GridMesh, cutoff_deg: float) -> Array:
    """(epochs, unknowns) in float32: 1 at the nodes that have weight in some stations' cones above the cut-off."""
    positions, (east, north), (examples, alike) = batch.rays.stations.positions, mesh.axes, distinct(present)
    rise_m = np.append(mesh.heights[1:], mesh.heights[-1])[:, None] - positions[:, 2]  # to the top of a plane's air
    reach_m = _SQUARE_OF_A_DISC / np.tan(np.radians(cutoff_deg)) * rise_m

    def edges(axis: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """The first node that has weight within reach, and the one after the last: (2, planes, stations)."""
        return np.array(
            [axis[1:].searchsorted(centres - reach_m, "right"), axis[:-1].searchsorted(centres + reach_m) + 1]
        )

    # Each station's box is marked at its corners, and two running sums fill them all in.
    shape = len(examples), len(mesh.heights), len(north) + 1, len(east) + 1
    sets, planes, stations = np.nonzero(present[examples, None] & (reach_m > 0))
    rows, columns = (
        edges(north, positions[:, 1])[:, planes, stations],
        edges(east, positions[:, 0])[:, planes, stations],
    )
    corners = np.ravel_multi_index((sets, planes, rows[[0, 1, 0, 1]], columns[[0, 1, 1, 0]]), shape)
    marks = np.bincount(corners.ravel(), np.repeat([1, 1, -1, -1], len(sets)), np.prod(shape)).reshape(shape)
    is_seen = marks.cumsum(axis=2).cumsum(axis=3)[:, :, :-1, :-1] > 0
    return batch.run.put(is_seen.reshape(len(examples), -1)[alike], np.float32)


def column_weights(feet_m: np.ndarray, scale_heights_m: np.ndarray, planes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Weights (epochs, stations, planes) that give ∫N dz and ∫(z − z₀) N dz, in millimetres.

    Only the layer that a station is in needs a quadrature of its own.
    """
    layers = np.clip(np.searchsorted(planes, feet_m, side="right") - 1, 0, len(planes) - 2)
    whole = _layer_weights(planes[:-1], planes[:-1], planes[1:], scale_heights_m)
    own = _layer_weights(np.clip(feet_m, planes[0], planes[-1]), planes[layers], planes[layers + 1], scale_heights_m)

    of_layers = np.zeros((2, len(scale_heights_m), len(planes) - 1, len(planes)))
    numbers, stations = np.arange(len(planes) - 1), np.arange(len(feet_m))
    of_layers[:, :, numbers, numbers], of_layers[:, :, numbers, numbers + 1] = whole
    above = np.zeros(of_layers.shape)
    above[:, :, :-1] = of_layers[:, :, :0:-1].cumsum(axis=2)[:, :, ::-1]
    integrals, moments = weights = above.take(layers, axis=2)
    weights[:, :, stations, layers] += own[0]
    weights[:, :, stations, layers + 1] += own[1]
    return integrals, moments - feet_m[:, None] * integrals


def _layer_weights(
    starts_m: np.ndarray, floors_m: np.ndarray, ceilings_m: np.ndarray, scale_heights_m: np.ndarray
) -> np.ndarray:
    """(floor or ceiling, ∫N dz or ∫z N dz, epochs, layers), from the starts to the ceilings, by Boole's rule."""
    heights = starts_m + _BOOLE_POINTS[:, None] * (ceilings_m - starts_m)
    lengths = _BOOLE_WEIGHTS[:, None] * (ceilings_m - starts_m) / 1000
    upper_shares, ends_m = (heights - floors_m) / (ceilings_m - floors_m), np.array([floors_m, ceilings_m])
    decays = np.exp((ends_m[:, None, None] - heights) / scale_heights_m[:, None, None])
    values = np.array([1 - upper_shares, upper_shares])[:, None] * decays
    return (values[:, None] * np.array([lengths, lengths * heights])[:, None]).sum(axis=3)
