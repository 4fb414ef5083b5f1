"""What the order of the rows is worth, on the demo's simulated Hong Kong. It redraws docs/row_orders.png.

usage: python -m bench.row_orders

The slants are traced through the scene itself, with noise, and solved as the method `nodes` does.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.inversion.rays import CURVATURE, PPM
from gnss_tomo_gpu.io.formats.gtx import load_geoid
from gnss_tomo_gpu.mesh.domain import Domain
from gnss_tomo_gpu.mesh.node_basis import NodeBasis
from gnss_tomo_gpu.physics.bending import ray_directions
from gnss_tomo_gpu.simulation.demo import CENTRE_TIME, SCORED_BELOW_M, SETTINGS, Demo

PICTURE = Path(__file__).parents[1] / "docs" / "row_orders.png"
SWEEPS = [0, 1, 2, 3, 5, 10, 20, 50, 100, 200]
RELAXATIONS = 0.2, 1.0
ERROR_TICKS = 2, 3, 5, 10, 20
RANDOM_SEEDS = range(9)


class Case(NamedTuple):
    matrix: scipy.sparse.csr_matrix
    delays: np.ndarray
    guess: np.ndarray
    scale: np.ndarray
    sampling: scipy.sparse.csr_matrix  # from the nodes to the points that are scored
    truth: np.ndarray  # at those points


def hong_kong():
    """The rows are in the order of a slant table: by time, station and satellite."""
    demo, settings = Demo.simulate(), gt.Settings(method="nodes", **SETTINGS)
    slants, domain = demo.slants, Domain(demo.stations.set_index("station"), settings, load_geoid(0.0))
    result = gt.solve(slants, settings=settings)
    mesh = gt.GridMesh(domain.heights, *domain.axes(even=True))
    places = slants["latitude"].to_numpy(), slants["longitude"].to_numpy()
    origins = np.column_stack([domain.projection.to_map(*places), slants["height_m"]])
    azimuth_deg = slants["azimuth_deg"].to_numpy() + domain.projection.north_bearing_deg(*places)
    directions = ray_directions(azimuth_deg, slants["elevation_deg"].to_numpy())
    matrix = gt.design_matrix(
        origins, directions, mesh, scale_height=result["scale_height"].item(), radius=1 / CURVATURE
    )

    profile = result["wet_refractivity_first_guess"].mean(["time", "latitude", "longitude"])
    guess = np.exp(np.interp(mesh.node_heights, profile["height"], np.log(profile)))
    scale = np.sqrt((guess + 1e-3 * guess.max()) / NodeBasis(mesh, settings.neighbours).depths_m)
    return Case(matrix, PPM * slants["swd_m"].to_numpy(), guess, scale, *scoring(demo.scene, domain, mesh))


def scoring(scene, domain, mesh):
    """The field is scored on the result's grid, on the mesh's planes."""
    points, heights = domain.result_points, mesh.heights[(mesh.heights >= 0) & (mesh.heights <= SCORED_BELOW_M)]
    nodes, weights = gt.idw_weights(points, mesh.nodes[0])
    on_a_plane = scipy.sparse.csr_matrix((weights.ravel(), nodes.ravel(), np.arange(0, nodes.size + 1, 4)))
    on_a_plane.resize(len(points), len(mesh.nodes[0]))
    sampling = scipy.sparse.kron(heights[:, None] == mesh.heights, on_a_plane, "csr")
    return sampling, scene.refractivity(*domain.projection.to_degrees(points), heights[:, None], CENTRE_TIME).ravel()


def history(case, relaxation, order, seed=0):
    """The RMS residual in mm and the RMS error in ppm, (2, sweeps)."""
    options = {"relaxation": relaxation, "order": order, "seed": seed, "bounds": (0, None), "column_scale": case.scale}
    results = [gt.art(case.matrix, case.delays, case.guess, sweeps, **options) for sweeps in SWEEPS]
    residuals_mm = [1000 / PPM * result.residual_norm / np.sqrt(len(case.delays)) for result in results]
    errors_ppm = [np.sqrt(np.mean((case.sampling @ result.x - case.truth) ** 2)) for result in results]
    return np.array([residuals_mm, errors_ppm])


def main():
    case, figure = hong_kong(), Figure(figsize=(9, 6), layout="constrained")
    axes = figure.subplots(2, len(RELAXATIONS), sharex=True, sharey="row")
    print(f"{case.matrix.shape[0]} rays, {case.matrix.shape[1]} nodes; sweeps {SWEEPS}")
    for relaxation, column in zip(RELAXATIONS, axes.T, strict=True):
        random = np.array([history(case, relaxation, "random", seed) for seed in RANDOM_SEEDS])
        curves = {name: history(case, relaxation, name.lower()) for name in ("PND", "natural")}
        curves["random"] = np.median(random, axis=0)
        for name, curve in curves.items():
            print(f"λ = {relaxation}, {name}: residual {curve[0].round(2)}, error {curve[1].round(2)}")
        for quantity, plot in enumerate(column):
            spread = random[:, quantity, 1:]
            plot.fill_between(SWEEPS[1:], spread.min(axis=0), spread.max(axis=0), color="C2", alpha=0.2, linewidth=0)
            for name, curve in curves.items():
                plot.plot(SWEEPS[1:], curve[quantity, 1:], marker=".", label=name)
            plot.axhline(random[0, quantity, 0], color="grey", linestyle=":", label="first guess")
        column[0].set(title=f"λ = {relaxation:g}", xscale="log")
        column[1].set(xlabel="Sweeps")
    axes[0, 0].set_ylabel("RMS residual (mm)")
    axes[1, 0].set_ylabel("RMS error (ppm)")
    axes[1, 0].set_yscale("log")
    axes[1, 0].set_yticks(ERROR_TICKS, map(str, ERROR_TICKS))
    axes[1, 0].minorticks_off()
    axes[0, 0].legend()
    figure.suptitle(f"ART on simulated Hong Kong slants; the band spans {len(RANDOM_SEEDS)} random orders")
    figure.savefig(PICTURE, dpi=90)


if __name__ == "__main__":
    main()
