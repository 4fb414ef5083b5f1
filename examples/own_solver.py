"""
A solver of one's own
=====================

Damped least squares from SciPy, on the equations of the method ``nodes``, scored beside that method's own ART.
"""

import xarray as xr
from scipy.sparse import diags
from scipy.sparse.linalg import lsqr

import gnss_tomo_gpu as gt


def damped(system):
    """The first guess is taken to be good to a tenth."""
    spread = 0.1 * system.first_guess
    whitened = diags(1 / system.sigma) @ system.matrix @ diags(spread)
    innovations = (system.delays - system.matrix @ system.first_guess) / system.sigma
    return system.first_guess + spread * lsqr(whitened, innovations, damp=1.0)[0]


slants, truth = gt.simulate(start="2024-05-20T11:00", end="2024-05-20T13:00", window="10min")
mine = xr.concat([system.result(damped(system)) for system in gt.linear_systems(slants, "nodes")], "time")
comparison = gt.compare(slants, {"ART": "nodes", "LSQR": mine}, model=truth)
print(comparison)

# %%

gt.plot_errors(comparison.results, truth).savefig("own_solver.png")
