"""The data that concern one column of air: a station's three numbers, surface humidity, and VMF1's vapour height."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array
from gnss_tomo_gpu.compute.backend import Backend
from gnss_tomo_gpu.compute.node_mesh import GridMesh
from gnss_tomo_gpu.inversion.batch import Batch
from gnss_tomo_gpu.inversion.bayes.data import NOBODY, NOISES, Data, DataOf, Kind
from gnss_tomo_gpu.inversion.bayes.separable import Footprints, Separable, Stencils
from gnss_tomo_gpu.inversion.bayes.station_fit import StationFit
from gnss_tomo_gpu.inversion.priors import at_heights
from gnss_tomo_gpu.inversion.stacks import median, true_first
from gnss_tomo_gpu.mesh.field import exponential_weights, plane_depths
from gnss_tomo_gpu.physics.wet_height import path_excess

# Gradients are estimated over hours, so their errors are as large as they are, and alike between neighbours. A fit
# that took those errors as independent would trust them too much, and misjudge the height of the vapour.
GRADIENT_ERROR = 2.5  # times their median size, or times 0.5 mm if that is more
SURFACE_ERROR = 0.08  # of the value: a sensor at 2 m is a poor witness of the lowest few hundred
WET_HEIGHT_ERROR_M = 200.0
ROWS_AT_A_TIME = 8  # an epoch's rows of each kind are padded to a multiple of this

_ABOVE_GROUND_M = 28e3 * np.linspace(0, 1, 90) ** 2
_BOOLE_POINTS, _BOOLE_WEIGHTS = np.linspace(0, 1, 5), np.array([7, 32, 12, 32, 7]) / 90
_SQUARE_OF_A_DISC = 0.5 * np.sqrt(np.pi)  # half its side, at equal area


class Source(NamedTuple):
    """One kind of row, at each of a batch's places. The arrays are (epochs, places, ...)."""

    kind: Kind
    present: np.ndarray
    profiles: Array  # of weights on the planes
    values: Array
    own_variances: Array
    noise_shares: Array
    positions: np.ndarray  # (places, 3)
    first_owner: int = 0
    doubted: bool = False

    def widths(self) -> np.ndarray:
        """The padded number of rows, which depends on an epoch alone."""
        return -(-self.present.sum(axis=1) // ROWS_AT_A_TIME) * ROWS_AT_A_TIME

    def data(self, batch: Batch, mesh: GridMesh, epochs: np.ndarray) -> Data:
        """The rows of some epochs."""
        run = batch.run
        places, real = true_first(self.present[epochs], int(self.widths()[epochs].max()))
        key, mask = (epochs[:, None], places), run.put(real)
        north, east = self._stencils(mesh, Kind.NORTH_GRADIENT), self._stencils(mesh, Kind.EAST_GRADIENT)
        footprints = Footprints.of(run, north, east, (len(mesh.axes[1]), len(mesh.axes[0])))
        return DataOf(
            Separable(run, self.profiles[key] * mask[:, :, None], footprints, places),
            values=self.values[key] * mask,
            noise_shares=self.noise_shares[key] * mask[:, :, None],
            own_variances=self.own_variances[key] * mask + (1 - mask),
            kinds=np.where(real, self.kind, Kind.PADDING),
            owners=np.where(real, self.first_owner + places, NOBODY),
            positions=self.positions[places],
            doubted=np.full(places.shape[1], self.doubted),
        )

    def _stencils(self, mesh: GridMesh, along: Kind) -> Stencils:
        axis = 1 if along == Kind.NORTH_GRADIENT else 0
        make = Stencils.of_slopes if self.kind == along else Stencils.of_values
        return make(mesh.axes[axis], self.positions[:, axis])


def station_sources(batch: Batch, fit: StationFit, planes: np.ndarray, doubt_gradients: bool) -> list[Source]:
    """The zenith delays and the two gradients of the stations that have no true slants.

    A zenith delay is the column's integral, and a gradient its slope weighted by height (Davis et al. 1993).
    """
    run, xp, stations = batch.run, batch.run.xp, batch.rays.stations
    numbers, present = fit.three_numbers(), stations.present & ~fit.true_slants
    integrals, moments = column_weights(run, stations.positions[:, 2], batch.scale_heights_m, planes)
    doubt, has_gradients = batch.rays.by_station(fit.doubt()), present & numbers.has_gradients
    of_zenith, of_gradient, _ = run.put(np.eye(len(NOISES)))

    gradient_variances = numbers.variances[:, :, 1:]
    if doubt_gradients:
        squares = numbers.values[:, :, 1:].reshape(len(batch), -1) ** 2
        usual = xp.maximum(median(squares, has_gradients.repeat(2, axis=1), empty=0.0), 0.25)
        gradient_variances = gradient_variances + GRADIENT_ERROR**2 * usual[:, None, None]
    zenith = Source(
        Kind.ZENITH,
        present,
        integrals,
        values=numbers.values[:, :, 0],
        own_variances=numbers.variances[:, :, 0] + batch.rays.by_station(fit.formal_variances()),
        noise_shares=doubt[:, :, None] * of_zenith,
        positions=stations.positions,
    )
    gradient = zenith._replace(
        present=has_gradients, profiles=moments, noise_shares=doubt[:, :, None] * of_gradient, doubted=doubt_gradients
    )
    return [zenith] + [
        gradient._replace(
            kind=kind, values=numbers.values[:, :, kind], own_variances=gradient_variances[:, :, kind - 1]
        )
        for kind in (Kind.NORTH_GRADIENT, Kind.EAST_GRADIENT)
    ]


def surface_source(batch: Batch, planes: np.ndarray) -> Source:
    """The stations that measure humidity. Their owners follow the stations."""
    run, positions, ppm = batch.run, batch.rays.stations.positions, np.nan_to_num(batch.surface_ppm)
    return Source(
        Kind.SURFACE,
        np.isfinite(batch.surface_ppm),
        run.put(exponential_weights(planes, positions[:, 2], batch.scale_heights_m)),
        values=run.put(ppm),
        own_variances=run.put((SURFACE_ERROR * ppm) ** 2 + 0.5**2),
        noise_shares=run.xp.zeros((*ppm.shape, len(NOISES))),
        positions=positions,
        first_owner=len(positions),
    )


def wet_height_source(batch: Batch, planes: np.ndarray) -> Source:
    """In each VMF1 column, the vapour's mean height less the weather model's is zero. Their owners come last."""
    run, (places, aw), background = batch.run, batch.vmf, batch.first_guess.background
    heights = np.median(places[:, 2]) + _ABOVE_GROUND_M
    wet_ppm, depths = at_heights(background.mean_ppm, heights), plane_depths(heights)
    excess = path_excess(np.nan_to_num(aw), heights, wet_ppm, at_heights(background.temperature_k, heights))
    shares = excess * depths / (wet_ppm * depths).sum(axis=1)[:, None, None]
    levels_m = (places[:, 2:] + _ABOVE_GROUND_M)[:, :, None]
    linear = exponential_weights(planes, levels_m.ravel(), np.inf).reshape(len(places), -1, len(planes))
    drops_m = run.put((planes - levels_m) * (linear > 0))
    onto_planes = run.put(linear) * run.xp.exp(drops_m / run.put(batch.scale_heights_m)[:, None, None, None])
    return Source(
        Kind.WET_HEIGHT,
        np.isfinite(aw),
        (run.put(shares)[:, :, None] @ onto_planes)[:, :, 0],
        values=run.xp.zeros(aw.shape),
        own_variances=run.xp.full(aw.shape, WET_HEIGHT_ERROR_M**2),
        noise_shares=run.xp.zeros((*aw.shape, len(NOISES))),
        positions=places,
        first_owner=2 * len(batch.rays.names),
    )


def seen_nodes(batch: Batch, present: np.ndarray, mesh: GridMesh, cutoff_deg: float) -> Array:
    """A mask (epochs, unknowns) of the nodes that have weight in the sky of some stations, above the cut-off."""
    run, positions = batch.run, batch.rays.stations.positions
    rise_m = np.append(mesh.heights[1:], mesh.heights[-1])[:, None] - positions[:, 2]  # to the top of a plane's air
    reach_m = (_SQUARE_OF_A_DISC / np.tan(np.radians(cutoff_deg)) * rise_m)[:, :, None]

    def near(side: int) -> Array:
        axis, centres = mesh.axes[side], positions[:, side, None]
        before, after = np.append(-np.inf, axis[:-1]), np.append(axis[1:], np.inf)
        return run.put((reach_m > 0) & (before < centres + reach_m) & (after > centres - reach_m), np.float32)

    northward = near(1).swapaxes(1, 2) * run.put(present, np.float32)[:, None, None]
    return (northward @ near(0) > 0).reshape(len(batch), -1)


def column_weights(
    run: Backend, feet_m: np.ndarray, scale_heights_m: np.ndarray, planes: np.ndarray
) -> tuple[Array, Array]:
    """Weights (epochs, stations, planes) that give ∫N dz and ∫(z − z₀) N dz, in millimetres, by Boole's rule."""
    xp, floors, ceilings, feet = run.xp, planes[:-1], planes[1:], feet_m[:, None]
    starts = np.clip(feet, floors, ceilings)
    heights = starts + _BOOLE_POINTS[:, None, None] * (ceilings - starts)  # (points, stations, layers)
    lengths = _BOOLE_WEIGHTS[:, None, None] * (ceilings - starts) / 1000
    upper_shares = (heights - floors) / (ceilings - floors)
    quadratures = np.array([lengths, lengths * (heights - feet)])[:, None]

    scale_heights = run.put(scale_heights_m)[:, None, None]
    decays = xp.exp(run.put(floors - heights) / scale_heights[..., None])
    weights = xp.zeros((2, len(scale_heights_m), len(feet), len(planes)))
    weights[..., :-1] = (run.put(quadratures * (1 - upper_shares)) * decays).sum(axis=2)
    growth = xp.exp(run.put(ceilings - floors) / scale_heights)
    weights[..., 1:] += (run.put(quadratures * upper_shares) * decays).sum(axis=2) * growth
    return weights[0], weights[1]
