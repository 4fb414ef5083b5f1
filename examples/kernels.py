"""
The kernels on NumPy or CuPy arrays
===================================

Rays, a design matrix and ART, on plain arrays. With ``--gpu`` they are CuPy's, and the results stay on the device.
"""

import sys

import numpy as np

import gnss_tomo_gpu as gt

if "--gpu" in sys.argv:
    import cupy as xp
else:
    xp = np

rng = np.random.default_rng(0)
origins = xp.asarray(rng.uniform([-2e4, -2e4, 0], [2e4, 2e4, 300], (400, 3)))  # east, north and height in metres
directions = xp.asarray(rng.uniform([-1, -1, 0.5], [1, 1, 1], (400, 3)))
axis = np.linspace(-4e4, 4e4, 9)
mesh = gt.GridMesh([0, 1000, 3000, 6000, 12000], axis, axis)

points, distances = gt.intersect_planes(origins, directions, mesh.heights)
neighbours, weights = gt.idw_weights(points[:, 2, :2], mesh.nodes[2], k=4)
matrix = gt.design_matrix(origins, directions, mesh)

# %%
# The delays of an exponential atmosphere are known in closed form. ART starts from air that is a fifth too dry.

rises = directions[:, 2] / xp.sqrt((directions**2).sum(axis=1))
delays = 100 * 2000 * (xp.exp(-origins[:, 2] / 2000) - np.exp(-12000 / 2000)) / rises
first_guess = xp.asarray(80 * np.exp(-mesh.node_heights / 2000))
solved = gt.art(matrix, delays, first_guess, sweeps=10, column_scale=xp.sqrt(first_guess))

misfit = float(xp.sqrt(((delays - matrix @ first_guess) ** 2).sum()))
print(f"{matrix.nnz:,} entries; on the {solved.backend}, the residual fell to {solved.residual_norm / misfit:.1%}")
