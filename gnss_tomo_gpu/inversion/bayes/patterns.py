"""The combinations of a station's full SWDs that carry signal beyond its ZWD and gradients."""

from typing import NamedTuple

import numpy as np

from gnss_tomo_gpu.compute.arrays import Array, array_module, to_host
from gnss_tomo_gpu.compute.geometry.node_mesh import GridMesh
from gnss_tomo_gpu.compute.runtime.backend import Backend
from gnss_tomo_gpu.inversion.bayes.background_errors import BackgroundErrors

FAINTEST_SIGNAL = 0.015  # a pattern is kept if its prior variance is above this share of the noise's
_FIRST_GUESSES, _SPARE_GUESSES = 24, 8
_NEGLIGIBLE = 1e-12


class RoughPrior(NamedTuple):
    """It only chooses patterns, so one profile and one mix of scales will do. The arrays are on the host."""

    lengths_m: np.ndarray  # (terms,)
    shares: np.ndarray  # (epochs, terms)
    vertical: np.ndarray  # (epochs, planes, planes), over the variance of a ray's noise

    @classmethod
    def of(cls, errors: BackgroundErrors) -> "RoughPrior":
        usual = errors.expected.usual
        verticals = errors.by_term(usual) / usual[:, -1, None, None, None]
        sizes = verticals.trace(axis1=2, axis2=3)
        return cls(errors.lengths_m[:-1], sizes / sizes.sum(axis=1, keepdims=True), verticals.sum(axis=1))


def between_unknowns(run: Backend, prior: RoughPrior, mesh: GridMesh, epochs: np.ndarray, unknowns: Array) -> Array:
    """The covariance (station_epochs, width, width) in float32, for unknowns (station_epochs, width)."""
    xp, (east, north) = run.xp, mesh.axes
    y, northward = _in_box(run, north, unknowns // len(east) % len(north), prior.lengths_m)
    x, eastward = _in_box(run, east, unknowns % len(east), prior.lengths_m)
    (station_epochs, terms, rows, _), columns = northward.shape, eastward.shape[2]

    northward = (run.put(prior.shares[epochs, :, None]) * northward.reshape(station_epochs, terms, -1)).swapaxes(1, 2)
    pairs = (northward @ eastward.reshape(station_epochs, terms, -1)).astype(np.float32)
    first = xp.arange(station_epochs)[:, None] * (rows * columns) ** 2 + (y * rows * columns + x) * columns
    horizontal = pairs.take(first[:, :, None] + (y * columns**2 + x)[:, None])
    planes = unknowns // (len(east) * len(north))
    on_plane = (planes[:, :, None] == xp.arange(len(mesh.heights))).astype(np.float32)
    horizontal *= on_plane @ run.put(prior.vertical[epochs], np.float32) @ on_plane.swapaxes(1, 2)
    return horizontal


def _in_box(run: Backend, axis: np.ndarray, nodes: Array, lengths_m: np.ndarray) -> tuple[Array, Array]:
    """For s station-epochs: nodes (s, width) counted from each one's first, and their correlations (s, terms, n, n)."""
    xp, first = run.xp, nodes.min(axis=1, keepdims=True)
    box_m = run.put(axis).take(xp.minimum(first + xp.arange(int((nodes - first).max()) + 1), len(axis) - 1))
    distances = (box_m[:, None, :, None] - box_m[:, None, None]) / run.put(lengths_m)[:, None, None]
    return nodes - first, xp.maximum(xp.exp(-0.5 * distances * distances), _NEGLIGIBLE)


def patterns_of(rays: Array, covariance: Array) -> tuple[Array, np.ndarray]:
    """Orthonormal combinations (s, most, rays) of rows (s, rays, width), and how many each station-epoch has.

    They are the leading eigenvectors of A B Aᵀ, sought among its products with a few random vectors (Halko,
    Martinsson and Tropp 2011, algorithms 4.1 and 5.3).
    """
    xp, single, guesses = array_module(rays), rays.astype(np.float32), _FIRST_GUESSES
    while True:
        random = np.random.default_rng(0).standard_normal((rays.shape[1], guesses), np.float32)
        basis = _orthonormal(single @ (covariance @ (single.swapaxes(1, 2) @ xp.asarray(random))))
        reduced = basis.astype(np.float32) @ single
        signals, vectors = xp.linalg.eigh((reduced @ covariance @ reduced.swapaxes(1, 2)).astype(np.float64))
        counts = to_host((signals > FAINTEST_SIGNAL).sum(axis=1))
        if counts.max() + _SPARE_GUESSES <= guesses:
            return vectors.swapaxes(1, 2)[:, ::-1][:, : counts.max()] @ basis, counts
        guesses *= 2


def _orthonormal(columns: Array) -> Array:
    """Rows that span the same space. Those beyond its rank are all but zero."""
    xp, columns = array_module(columns), columns.astype(np.float64)
    squares, vectors = xp.linalg.eigh(columns.swapaxes(1, 2) @ columns)
    scales = (squares > _NEGLIGIBLE * squares[:, -1:]) / xp.sqrt(abs(squares) + 1e-300)
    return (columns @ (vectors * scales[:, None])).swapaxes(1, 2)
